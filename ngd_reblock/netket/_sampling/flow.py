"""Schrödinger's equation on a variational state: its samples, and how well a velocity solves it."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import netket as nk

from ngd_reblock._machine.compiling import sized_jit
from ngd_reblock._rows.vectors import Vector, unpack
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import Batch, LocalEnergies
from ngd_reblock.netket._sampling import blurring, connections
from ngd_reblock.netket._sampling.batches import (
    BatchReader,
    evaluation_chunk,
    has_local_energies,
    statistics,
)
from ngd_reblock.netket._sampling.precision import MixedReader
from ngd_reblock.netket._sampling.walkers import Walkers
from ngd_reblock.netket._wavefunction import LogPsi, flat


class Point(NamedTuple):
    """The state at one time, with a fresh batch of samples and local energies."""

    variables: Tree
    batch: Batch
    has_nodes: bool  # Whether some samples lie so close to a node of ψ that they had to be dropped.


class Flow:
    def __init__(
        self, hamiltonian: Callable[[float], Any], vstate: Any, mixed: bool | None
    ) -> None:
        self.hamiltonian, self.walkers = hamiltonian, Walkers(vstate, None)
        self.log_psi = LogPsi(vstate)
        self._mixed = MixedReader(self.reader(hamiltonian(0.0)), mixed)

    def reader(self, operator: Any) -> BatchReader:
        return BatchReader(self.walkers.state, operator, self.log_psi)

    def point(self, time: float, variables: Tree, seed: tuple[int, ...]) -> Point:
        mixed, self.walkers.state.variables = self._mixed, variables
        if (operator := self.hamiltonian(time)) is not mixed.reader.operator:
            mixed.reader = self.reader(operator)
        can_blur = mixed.reader.blurring_operator is not None
        blur = blurring.Blur(blurring.SHARE, seed) if can_blur else None
        for batch, is_safe in mixed.attempts(resample=True, blur=blur):
            has_nodes = batch.weights is not None and _has_nodes(batch.weights, mixed.precision)
            is_safe, has_nodes = jax.device_get((is_safe, has_nodes))
            # The state grows fastest at its nodes, and float64 comes much closer to them.
            if is_safe and not has_nodes:
                break
        batch = blurring.without_nodes(batch, None) if can_blur else batch
        return Point(variables, batch, bool(has_nodes))

    def norms(self, point: Point, velocity: Vector) -> tuple[float, float]:
        """The Fubini-Study norms of dψ/dt along a packed velocity, and of dψ/dt + iHψ."""
        entries = self.log_psi.size * point.batch.energies.size  # type: ignore[union-attr]
        static = (self.log_psi, evaluation_chunk(self.walkers.state))
        found = sized_jit(_norms, entries, static=2)(
            *static, point.variables, point.batch, velocity
        )
        return tuple(map(float, jax.device_get(found)))  # type: ignore[return-value]

    def expect(self, point: Point, operator: Any) -> nk.stats.Stats:
        if has_local_energies(operator):
            values = self.reader(operator).energies_at(point.variables, point.batch.samples)
            return statistics(values.real if operator.is_hermitian else values, point.batch.weights)
        twin = copy.copy(self.walkers.state)
        twin.variables = point.variables
        return twin.expect(operator)


def _has_nodes(weights: jax.Array, precision: str | None) -> jax.Array:
    return ~(weights.min() >= jnp.finfo(precision or weights.dtype).eps)


def _norms(log_psi: LogPsi, most: int, variables: Tree, batch: Batch, velocity: Vector) -> tuple:
    def slopes(shared: tuple, samples: jax.Array) -> jax.Array:
        variables, tangent = shared

        def logs(params: Tree) -> jax.Array:
            return log_psi({**variables, "params": params}, samples).reshape(-1)

        return jax.jvp(logs, (variables["params"],), (tangent,))[1]

    batch, shared = flat(batch), (variables, unpack(velocity, variables["params"]))
    spare = -len(batch.samples) % jax.device_count()  # A full sum's basis may have any size.
    samples = jnp.pad(batch.samples, [(0, spare), (0, 0)], mode="edge")
    size = connections.model_chunk(log_psi, variables, samples, most)
    found = connections.map_samples(slopes, (samples,), shared, size)[: len(batch.samples)]
    both = (batch._replace(energies=x) for x in (found, found + 1j * batch.energies))  # type: ignore
    return tuple(jnp.sqrt(LocalEnergies.of(values).variance) for values in both)
