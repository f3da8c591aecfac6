"""The K lowest states as the ground state of one larger wavefunction (Pfau et al., Science 385).

A sample is K configurations x_1 … x_K, and its amplitude is det Ψ, with Ψ_ij = ψ_j(x_i). Its local
energy is the trace of the matrix Ψ⁻¹(HΨ), whose mean has the levels as its eigenvalues.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._machine.compiling import sized_jit
from ngd_reblock._machine.devices import Devices
from ngd_reblock._tracing.rewriting import with_patches
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import Batch
from ngd_reblock.netket._sampling import blurring, connections, precision
from ngd_reblock.netket._sampling.batches import evaluation_chunk
from ngd_reblock.netket._sampling.precision import Chunked, SingleLogPsi
from ngd_reblock.netket._sampling.walkers import Walkers
from ngd_reblock.netket._wavefunction import LogPsi, Wavefunction


@dataclass(frozen=True)
class Networks:
    """log ψ_j of each network, along a last axis. Their variables are joined as in `joined`."""

    log_psis: tuple[LogPsi, ...]

    @staticmethod
    def joined(vstates: Sequence[Any]) -> Tree:
        return {
            "params": {str(j): vstate.parameters for j, vstate in enumerate(vstates)},
            "others": {str(j): dict(vstate.model_state or {}) for j, vstate in enumerate(vstates)},
        }

    @staticmethod
    def split(variables: Tree) -> list[Tree]:
        names = map(str, range(len(variables["params"])))
        return [{**variables["others"][j], "params": variables["params"][j]} for j in names]

    @property
    def size(self) -> int:
        return sum(log_psi.size for log_psi in self.log_psis)

    def for_evaluation(self, variables: Tree) -> Callable[[jax.Array], jax.Array]:
        return with_patches(partial(self, variables))

    def __call__(self, variables: Tree, samples: jax.Array) -> jax.Array:
        pairs = zip(self.log_psis, self.split(variables))
        logs = jnp.stack([log_psi(own, samples).reshape(-1) for log_psi, own in pairs], axis=-1)
        return logs.astype(jnp.result_type(logs, float))


@dataclass(frozen=True)
class Determinant:
    """log det Ψ. A sample has its K configurations one after another."""

    networks: Networks

    @property
    def size(self) -> int:
        return len(self.networks.log_psis) * self.networks.size

    def __call__(self, variables: Tree, samples: jax.Array) -> jax.Array:
        count = len(self.networks.log_psis)
        logs = self.networks(variables, samples.reshape(len(samples) * count, -1))
        logs = logs.reshape(len(samples), count, count)
        scales = jax.lax.stop_gradient(sum(_scales(logs)))
        sign, size = jnp.linalg.slogdet(jnp.exp(logs - scales))
        size += jnp.trace(scales, axis1=1, axis2=2)
        return size + jnp.log(sign) if jnp.iscomplexobj(logs) else size


class LocalMatrices(NamedTuple):
    """For each sample. The norms of the ψ_j may differ vastly, so each column of Ψ has a scale."""

    energies: jax.Array  # Ψ⁻¹(HΨ), for the columns ψ_j / exp(scales_j).
    amplitudes: jax.Array  # Ψ for those columns, with a scale for each row as well.
    scales: jax.Array
    surplus: jax.Array  # The mean over rows of Σ (|det' / det|² − 1), over the row's connections.


class Levels:
    """The objective of `excited_states`. Each state's walkers give one row of Ψ."""

    def __init__(
        self, operator: Any, vstates: Sequence[Any], mode: str | None, mixed: bool | None
    ) -> None:
        first, log_psis = vstates[0], tuple(map(LogPsi, vstates))
        modes = {Wavefunction.of(*pair, mode, None).mode for pair in zip(log_psis, vstates)}
        self.operator, self.networks = operator, Networks(log_psis)
        mode = modes.pop() if len(modes) == 1 else "complex"
        self.wavefunction = Wavefunction(Determinant(self.networks), mode)  # type: ignore[arg-type]
        self.walkers = [Walkers(vstate, operator, first.n_samples) for vstate in vstates]
        for row, own in enumerate(self.walkers):  # States are often made with one seed.
            chains = own.state.sampler_state
            own.state.sampler_state = chains.replace(rng=jax.random.fold_in(chains.rng, row))
        self.may_use_float32 = precision.wants_float32(log_psis[0], first, mixed)
        self._chunk_size = min(map(evaluation_chunk, vstates))

    def settle(self, variables: Tree) -> None:
        self.sweep(variables, self.walkers[0].settling_sweeps)

    def sweep(self, variables: Tree, count: int) -> None:
        """Whole sweeps of the user's sampler."""
        for _ in range(count * self.walkers[0].calls_in_a_sweep):
            self._move(self.networks, variables)

    def draw(self, variables: Tree, seed: tuple[int, ...], in_float32: bool) -> Batch | None:
        networks = SingleLogPsi(self.networks) if in_float32 else self.networks
        self._move(networks, variables)
        batch = self.blurred(variables, seed, networks)[0]
        if not in_float32:
            return blurring.without_nodes(batch, None)
        batch = blurring.without_nodes(batch, "float32")
        exact = self.probe(variables, precision.first_samples(batch.samples))
        return batch if jax.device_get(precision.has_small_rounding(batch, exact)) else None

    def blurred(
        self, variables: Tree, seed: tuple[int, ...], networks: Any = None
    ) -> tuple[Batch, LocalMatrices]:
        """Rows are interchangeable, so blurring the first is as good as blurring a random one."""
        first, *others = (own.state.sampler_state.σ[:, None] for own in self.walkers)
        first, chance, _ = blurring.moved(self.operator, first, blurring.Blur(blurring.SHARE, seed))
        samples = jnp.concatenate([first, *others], axis=-1)
        found = self._matrices(networks or self.networks, variables, samples)
        return Batch(samples, *_weights_and_energies(found, chance)), found

    def values_at(self, variables: Tree, batch: Batch) -> jax.Array:
        return self.probe(variables, batch.samples)

    def probe(self, variables: Tree, samples: Any) -> jax.Array:
        return _weights_and_energies(self._matrices(self.networks, variables, samples), 1.0)[1]

    def hand_back(self, variables: Tree) -> None:
        for own, its_variables in zip(self.walkers, Networks.split(variables)):
            own.state.variables = its_variables
            own.hand_back()

    def _matrices(self, networks: Any, variables: Tree, samples: Any) -> LocalMatrices:
        shared = (networks, self._chunk_size, self.operator, variables)
        return connections.local_energies(*shared, samples, kernel=_local_matrices)

    def _move(self, networks: Any, variables: Tree) -> None:
        """Gibbs sampling: each row in turn makes its state's own moves, while the others rest."""
        chunked, states = Chunked(networks, self._chunk_size), [own.state for own in self.walkers]
        for row, state in enumerate(states):
            others = [other.sampler_state.σ for other in states[:row] + states[row + 1 :]]
            compiled = sized_jit(_given_rows, len(others[0]) * networks.size, static=1)
            given = compiled(chunked, variables, others) | {"networks": variables}
            sampler = state.sampler.replace(chunk_size=None)  # Ours makes the chunks.
            chains = sampler.reset(_OneRow(chunked), given, state.sampler_state)
            state.sampler_state = sampler.sample(_OneRow(chunked), given, state=chains)[1]


@dataclass(frozen=True)
class _OneRow:
    """log |det Ψ| as a function of one row: a sum of the ψ_j, with each chain's own cofactors."""

    networks: Chunked

    def __call__(self, variables: Tree, samples: jax.Array) -> jax.Array:
        logs = self.networks(variables["networks"], samples) - variables["scales"]
        highest = _highest(logs, axis=1)
        sums = jnp.sum(variables["cofactors"] * jnp.exp(logs - highest), axis=1)
        return jnp.log(jnp.abs(sums)) + highest[:, 0]


def _given_rows(networks: Chunked, variables: Tree, others: list) -> dict[str, jax.Array]:
    def cofactors(logs: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        # Up to a factor they are the null vector of the other rows, which exists for any rows.
        rows, columns = _scales(logs)
        basis = jnp.linalg.qr(trees.adjoint(jnp.exp(logs - rows - columns)), mode="complete")[0]
        return basis[..., -1], columns[:, 0]

    resting = jnp.stack(others, axis=1)
    logs = networks(variables, jax.lax.collapse(resting, 0, 2)).reshape(*resting.shape[:2], -1)
    found = Devices.holding(resting).run(cofactors, logs, None, keep=True)
    return dict(zip(("cofactors", "scales"), found))


def _highest(logs: jax.Array, axis: int) -> jax.Array:
    return jnp.nan_to_num(logs.real.max(axis, keepdims=True), neginf=0)


def _scales(logs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Logarithms for the rows and columns of Ψ, which leave each with a largest entry of one."""
    columns = _highest(logs, axis=1)
    return _highest(logs - columns, axis=2), columns


def _local_matrices(
    networks: Any, chunk_size: int, shared: tuple, samples: jax.Array, _: None
) -> LocalMatrices:
    operator, variables = shared
    flat = samples.reshape(-1, operator.hilbert.size)
    connected, elements, moves = connections.listed(operator, flat)
    function = networks.for_evaluation(variables)
    logs = connections.connected_logs(function, chunk_size, flat, connected, moves)
    # The axes are (sample, row, connection, network).
    logs, elements, moves = (
        x.reshape(len(samples), -1, *x.shape[1:]) for x in (logs, elements, moves[..., None])
    )
    logs = logs.astype(jnp.result_type(logs, float))
    rows, columns = _scales(logs[:, :, 0])
    values = jnp.exp(logs - (rows + columns)[:, :, None])
    own, others = values[:, :, 0], jnp.where(moves, values[:, :, 1:], values[:, :, :1])
    inverse = jnp.linalg.inv(own)
    energies = trees.matmul(inverse, jnp.sum(elements[..., None] * others, axis=2))
    ratios = jnp.sum(others * inverse.swapaxes(1, 2)[:, :, None], axis=3)
    surplus = jnp.sum(jnp.abs(ratios) ** 2 - 1, axis=2, where=moves[..., 0]).mean(1)
    # Blurring can make two rows equal. Such a sample has no weight.
    is_node = jnp.isfinite(own).all((1, 2)) & ~jnp.isfinite(inverse).all((1, 2))
    energies = jnp.where(is_node[:, None, None], 0, energies)
    return LocalMatrices(energies, own, columns[:, 0], jnp.where(is_node, jnp.inf, surplus))


@jax.jit
def _weights_and_energies(found: LocalMatrices, chance: Any) -> tuple[jax.Array, jax.Array]:
    return 1 / (1 + chance * found.surplus), jnp.trace(found.energies, axis1=-2, axis2=-1)
