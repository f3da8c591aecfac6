"""The final measurement of a trained state, from fresh samples in full precision."""

import math
from typing import Any, NamedTuple

import jax
import netket as nk
import numpy as np

from ngd_reblock._storage.leaves import to_host
from ngd_reblock._trees import Tree
from ngd_reblock.netket._sampling import blurring, excess, space
from ngd_reblock.netket._sampling.batches import BatchReader, has_local_energies, statistics
from ngd_reblock.netket._sampling.estimates import Estimate, are_apart, weighted_mean
from ngd_reblock.netket._sampling.walkers import Walkers


class Measurement(NamedTuple):
    energy: Estimate
    excess: float
    excess_error: float
    observables: Tree
    is_stuck: bool = False
    has_left: bool = False  # The Hilbert space.
    is_confined: bool = False  # To a part of it.


def measure(
    walkers: Walkers, hamiltonian: Any, batches: int, blur: float, obs: Tree
) -> Measurement:
    """Each batch is a whole sweep of the user's sampler after the last."""
    state, reader = walkers.state, BatchReader(walkers.state, hamiltonian)
    operators, structure = jax.tree.flatten(obs, is_leaf=lambda node: hasattr(node, "hilbert"))
    if not hasattr(state, "sampler"):
        exact = jax.device_get(statistics((batch := reader.read()).energies, batch.weights))
        bound = excess.summed(hamiltonian.to_sparse().tocsr(), to_host(state.to_array()))
        observed = jax.tree.unflatten(structure, map(state.expect, operators))
        return Measurement(Estimate.of(exact.mean.real, 0, exact.variance), bound, 0.0, observed)

    def one_batch(number: int) -> tuple:
        walkers.sweep(1)
        values = [_local_values(state, operator) for operator in operators]
        if reader.blurring_operator is None:
            return (
                state.samples,
                (energies := reader.read().energies),
                np.ones(np.shape(energies)),
                None,
                values,
            )
        # Training's seeds have two numbers, so these differ from all of them.
        batch, here = reader.blurred(
            reader.log_psi, state.samples, blurring.Blur(blur, (0, number, 1))
        )
        there = reader.connections(reader.log_psi, state.variables, here.neighbour)
        both = [x._replace(neighbour=None) for x in (here, there)]  # type: ignore[arg-type]
        return state.samples, batch.energies, batch.weights, both, values

    def by_chain(*pieces: np.ndarray) -> np.ndarray:
        joined = np.concatenate(pieces, axis=1)
        is_one_stream = state.sampler.is_exact or len(joined) == 1
        return joined.reshape(-1, 1, *joined.shape[2:]) if is_one_stream else joined

    early = jax.tree.map(
        to_host, one_batch(batches)
    )  # Long before the rest, to tell stuck from slow.
    walkers.settle()
    found = [jax.tree.map(to_host, one_batch(number)) for number in range(batches)]
    visited, energies, weights, both, values = jax.tree.map(by_chain, *found)
    with np.errstate(invalid="ignore", over="ignore"):  # NaN is reported as a status.
        mean, error, _ = weighted_mean(energies.real, weights)
        energy = Estimate.of(mean, error, weighted_mean(energies, weights)[2])
        bounds = excess.sampled(weights, *both) if both else (math.nan, math.nan)
        longer = jax.tree.map(by_chain, *(batch[1:3] for batch in (early, *found)))
        is_stuck = are_apart(*longer) or _are_frozen(visited, bool(both and blur))
    observed = jax.tree.unflatten(structure, [nk.stats.Stats(*weighted_mean(x)) for x in values])
    has_left = not space.lie_in(state.hilbert, visited)
    is_confined = not has_left and not space.can_cross(walkers, visited)
    return Measurement(energy, *bounds, observed, is_stuck, has_left, is_confined)


def _local_values(state: Any, operator: Any) -> jax.Array:
    """An observable that is no mean of local values has one value for each batch."""
    if not has_local_energies(operator):
        return np.reshape(state.expect(operator).mean, (1, 1))  # type: ignore[return-value]
    values: Any = BatchReader(state, operator).read().energies
    return values.real if operator.is_hermitian else values


def _are_frozen(visited: np.ndarray, is_blurred: bool) -> bool:
    """Whether most walkers never moved. On a single peak they may, if blurring looks around it."""
    resting = visited[(visited == visited[:, :1]).all(axis=(1, 2)), 0]
    if visited.shape[1] == 1 or len(resting) <= len(visited) / 2:
        return False
    return not (is_blurred and (resting == resting[0]).all())
