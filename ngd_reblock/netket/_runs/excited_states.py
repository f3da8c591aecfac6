"""`excited_states`: the lowest levels of a Hamiltonian, from as many networks trained together."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import optax

from ngd_reblock import _checks as checks
from ngd_reblock import _trees as trees
from ngd_reblock._status import Status
from ngd_reblock._storage.leaves import to_host
from ngd_reblock._trees import Tree
from ngd_reblock.netket._runs.arguments import check_operator, check_trainable
from ngd_reblock.netket._runs.descent import Descent, Tuning, solver_for
from ngd_reblock.netket._runs.result import final_batches, judged, report
from ngd_reblock.netket._sampling import blurring, space
from ngd_reblock.netket._sampling.batches import place_chains
from ngd_reblock.netket._sampling.determinant import Levels, Networks
from ngd_reblock.netket._sampling.estimates import Estimate, are_apart, weighted_mean
from ngd_reblock.netket._sampling.measurement import Measurement
from ngd_reblock.netket._sampling.precision import Chunked
from ngd_reblock.netket._sampling.spectrum import are_dependent, spectrum
from ngd_reblock.netket._sampling.walkers import Walkers
from ngd_reblock.netket._wavefunction import random_samples

_NOISE = 0.01  # For the parameters of states that start equal. NetKet's models start with as much.
_DEPENDENT = (
    "The networks' states are linearly dependent, so they do not determine as many levels. Ask for "
    "fewer levels, or use larger networks."
)


@dataclass(frozen=True, repr=False)
class ExcitedStates:
    """The result of `excited_states`. Print it for a short report.

    Attributes:
        energies: the levels in rising order, from fresh samples.
        errors: their standard errors. They cover the sampling noise, and not the variational error.
        states: an `MCState` for each level, for observables. Each is a sum of the trained networks.
        variance: the variance of the local energy, summed over the levels. It is zero when all the
            states are exact.
        falling: whether the energies or the variance were still falling at the end of the run.
        status: `NONFINITE` if the run gave up. `NOT_CONVERGED` if the sampling is at fault, the
            states are linearly dependent, or the run levelled off far from any eigenstates.
        message: why the status is not `OK`.
        steps: the steps taken, including those before a resume.
        history: arrays with an entry for each step, under the same names as in `GroundState`.
            "energy" is the sum of the levels.
    """

    energies: np.ndarray
    errors: np.ndarray
    states: list[Any]
    variance: float
    falling: bool
    status: Status
    message: str
    steps: int
    history: dict[str, np.ndarray]

    def __repr__(self) -> str:
        pairs = enumerate(zip(self.energies, self.errors))
        return report(
            f"{len(self.energies)} levels after {self.steps} steps (variance {self.variance:.1e}):",
            *(f"  E{level} = {energy:.9g} ± {error:.1e}" for level, (energy, error) in pairs),
            "The error bars cover only the sampling noise. The true levels lie lower.",
            "The energies or the variance were still falling at the end." * self.falling,
            self.message and f"{self.status.name}: {self.message}",
        )


def excited_states(
    hamiltonian: Any,
    vstates: Sequence[Any],
    steps: int,
    *,
    progress: bool = True,
    checkpoint: str | Path | None = None,
    save_every: int = 50,
    learning_rate: optax.ScalarOrSchedule | None = None,
    diag_shift: optax.ScalarOrSchedule | None = None,
    momentum: optax.ScalarOrSchedule | None = None,
    mode: str | None = None,
    mixed_precision: bool | None = None,
) -> ExcitedStates:
    """Find as many of the lowest levels as there are states, by the determinant method.

    The networks are trained in place until together they span the lowest eigenstates. A single
    network is then not an eigenstate: use `result.states` for observables.

    Args:
        hamiltonian: one of NetKet's discrete Hermitian operators.
        vstates: two or more `MCState`s with Metropolis samplers. Their models may differ. Each step
            takes the first one's `n_samples`. If they start equal, noise is added to part them.
        steps: the length of the run, including the steps before a resume.
        progress: show a progress bar.
        checkpoint: a folder to save in. If it has a checkpoint, the run goes on from there.
        save_every: the steps between checkpoints.
        learning_rate: a number or a schedule. None is the automatic rate.
        diag_shift: a number or a schedule. None is automatic, or 0.01 with a given rate.
        momentum: a number or a schedule. None is 0.8, or 0 with a given rate.
        mode: as in `ReBlocK`. "real" halves the work for networks that have signs but no phase.
        mixed_precision: as in `ReBlocK`.

    Returns:
        The levels with their error bars, a state for each, and a status.

    Raises:
        ValueError: if the states are on different Hilbert spaces, a sampler is not a Metropolis
            sampler, or the models cannot give that many independent states.

    Examples:
        >>> states = [nk.vqs.MCState(sampler, model, n_samples=64, seed=seed) for seed in (0, 1)]
        >>> levels = excited_states(H, states, steps=50, progress=False)
        >>> gap = levels.energies[1] - levels.energies[0]
    """
    checks.count("steps", steps)
    tuning = Tuning(learning_rate, diag_shift, momentum).checked()
    levels = Levels(_checked_operator(hamiltonian, vstates), vstates, mode, mixed_precision)
    variables = _independent(levels.networks, Networks.joined(vstates), vstates[0])
    solver = solver_for(
        levels.wavefunction, vstates[0], variables["params"], mixed_precision=mixed_precision
    )
    run = Descent(levels, solver, tuning).run(variables, steps, progress, checkpoint, save_every)

    def one_batch(number: int) -> tuple:
        levels.sweep(run.variables, 1)
        batch, found = levels.blurred(run.variables, (0, number, 1))
        visited = levels.walkers[0].state.sampler_state.σ[:, None]
        return jax.tree.map(to_host, (visited, blurring.without_nodes(batch, None), found))

    levels.settle(run.variables)
    batches = map(one_batch, range(final_batches(steps)))
    visited, batch, matrices = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *batches)
    with np.errstate(all="ignore"):  # NaN is reported as a status.
        found = spectrum(matrices, batch.weights)
        mean, error, variance = weighted_mean(batch.energies, batch.weights)
        is_stuck = are_apart(batch.energies, batch.weights)
    has_left = not space.lie_in(vstates[0].hilbert, visited)
    is_confined = not has_left and not space.can_cross(levels.walkers[0], visited)
    average = Estimate.of(*(x / len(vstates) for x in (mean.real, error, variance)))
    measured = Measurement(average, math.nan, math.nan, {}, is_stuck, has_left, is_confined)
    verdict = judged(levels.operator, measured, run.history, run.undone, run.has_given_up)
    status, message = verdict.status, verdict.message
    if found.is_dependent and status != Status.NONFINITE:
        status, message = Status.NOT_CONVERGED, _DEPENDENT
    if status != Status.OK:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    states = [_state_of(levels, run.variables, column, found.scales) for column in found.vectors.T]
    judgement = (verdict.falling, status, message, verdict.steps, verdict.history)
    return ExcitedStates(found.energies, found.errors, states, float(variance), *judgement)


def _checked_operator(hamiltonian: Any, vstates: Any) -> Any:
    if not isinstance(vstates, list | tuple) or len(set(map(id, vstates))) < max(len(vstates), 2):
        raise ValueError(
            "excited_states needs a list of two or more separate MCStates, one for each level. "
            "For the lowest level alone, use ground_state."
        )
    hilbert = None
    for index, vstate in enumerate(vstates):
        hilbert = check_trainable(f"vstates[{index}]", vstate, hilbert)
        sampler: Any = getattr(vstate, "sampler", None)
        if type(sampler) is not nk.sampler.MetropolisSampler or sampler.reset_chains:
            raise ValueError(
                f"The determinant is sampled with each state's own moves, so vstates[{index}] must "
                "be an MCState with a Metropolis sampler, such as nk.sampler.MetropolisLocal, and "
                "without reset_chains."
            )
    check_operator("The Hamiltonian", hamiltonian, hilbert)
    if (operator := blurring.blurring_operator(vstates[0], hamiltonian)) is None:
        raise TypeError("excited_states needs one of NetKet's discrete Hermitian operators.")
    return operator


def _independent(networks: Networks, variables: Tree, vstate: Any) -> Tree:
    """The determinant of dependent states is zero everywhere, so noise is added to such a start."""
    count = 64 * len(networks.log_psis) * jax.device_count()
    samples, chunked = random_samples(vstate, count), Chunked(networks, count)
    if not are_dependent(to_host(chunked.compiled(variables, samples))):
        return variables
    noise = optax.tree.random_like(jax.random.key(0), params := variables["params"])
    variables = variables | {"params": trees.add_scaled(params, _NOISE, noise) | {"0": params["0"]}}
    if are_dependent(to_host(chunked.compiled(variables, samples))):
        raise ValueError(_DEPENDENT)
    return variables


@dataclass(frozen=True)
class _Superposition:
    networks: Networks

    def __call__(self, variables: Tree, samples: jax.Array) -> jax.Array:
        flat = samples.reshape(-1, samples.shape[-1])
        logs = self.networks(variables, flat) + variables["mixing"]["logs"]
        highest = jax.lax.stop_gradient(jnp.nan_to_num(logs.real.max(1), neginf=0))
        sums = jnp.exp(logs - highest[:, None]).sum(1)
        return (jnp.log(sums) + highest).reshape(samples.shape[:-1])


def _state_of(levels: Levels, variables: Tree, vector: np.ndarray, scales: np.ndarray) -> Any:
    """Σ_j vector_j ψ_j / exp(scales_j), with the first state's sampler and with settled chains."""
    vstate = levels.walkers[0].vstate
    with np.errstate(divide="ignore"):
        mixing = {"logs": np.log(vector + 0j) - scales}
    state = nk.vqs.MCState(
        vstate.sampler,
        apply_fun=_Superposition(levels.networks),
        variables=variables | {"mixing": mixing},
        n_samples=vstate.n_samples,
        n_discard_per_chain=vstate.n_discard_per_chain,
        chunk_size=vstate.chunk_size,
        sampler_seed=0,
    )
    place_chains(state, vstate.sampler_state.σ)
    walkers = Walkers(state, None, vstate.sampler.n_chains)
    walkers.settle()
    walkers.hand_back()
    return state
