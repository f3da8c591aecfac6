"""Samples and local energies from the user's model in float32, while that is safe.

Each step decides afresh, from the state alone, so a run resumes exactly.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import netket as nk

from ngd_reblock import _trees as trees
from ngd_reblock._machine import profile
from ngd_reblock._machine.chunks import chunk_for, map_chunks
from ngd_reblock._machine.devices import Devices
from ngd_reblock._run.troubles import Troubles
from ngd_reblock._tracing.rewriting import in_single, multiplications, working_bytes
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import Batch
from ngd_reblock.netket._sampling.batches import BatchReader, evaluation_chunk
from ngd_reblock.netket._sampling.connections import can_skip_connections, local_energies
from ngd_reblock.netket._wavefunction import LogPsi

_CHECKED_SAMPLES = 8
_MOST_ROUNDING = 1e-2  # Of the local energies' spread: it adds 1e-4 to their variance.


@dataclass(frozen=True)
class SingleLogPsi:
    """log ψ by way of float32, and NaN where that has overflowed or underflowed."""

    log_psi: LogPsi

    def __call__(self, variables: Tree, samples: jax.Array) -> jax.Array:
        logs = in_single(partial(self.log_psi, variables))(samples)
        return jnp.where(jnp.isfinite(logs), logs, jnp.nan)


@dataclass(frozen=True)
class _Machine:
    """For a sampler: a cache's worth of chains at a time, on each device.

    It keys the sampler's compiled program, so it compares by value, as a bound method does not.
    """

    log_psi: SingleLogPsi
    most: int

    def __call__(self, variables: Tree, samples: jax.Array) -> jax.Array:
        def on_device(own: jax.Array, variables: Tree) -> jax.Array:
            function = partial(self.log_psi, variables)
            weights = sum(leaf.nbytes for leaf in jax.tree.leaves(variables["params"]))
            size = chunk_for(working_bytes(function, own[:1]), weights, self.most)
            return map_chunks(function, own, size)

        return Devices.holding(samples).run(on_device, samples, variables, keep=True)


class MixedReader:
    """`wanted` is the user's `mixed_precision`. `precision` is that of the last batch."""

    def __init__(self, reader: BatchReader, wanted: bool | None) -> None:
        self.reader, self._wanted = reader, wanted
        self._single = SingleLogPsi(reader.log_psi)
        self._troubles = Troubles()
        self.precision: str | None = None

    def read(self, *, resample: bool = False) -> Batch:
        """With `resample` the chains move on first, and the state is left with no samples."""
        self.precision = None
        if self._wanted is False or not self._is_suited:
            return self.reader.read()
        vstate = self.reader.vstate
        resample = resample and type(vstate.sampler) is nk.sampler.MetropolisSampler
        chains = vstate.sampler_state
        samples, chains = self._sample() if resample else (vstate.samples, chains)
        energies = self._energies(self._single, samples)
        exact = self._energies(self.reader.log_psi, _few(samples))
        if jax.device_get(_is_safe(energies, exact)):
            if resample:
                vstate.sampler_state = chains
            self.precision = "float32"
            return Batch(samples, None, energies)
        self._troubles.warn(
            "In float32 the local energies overflowed, or had rounding near their spread,",
            "such steps are taken again in float64. If that is now every step, "
            "mixed_precision=False saves the first try.",
            UserWarning,
        )
        return self.reader.read()

    @cached_property
    def _is_suited(self) -> bool:
        vstate = self.reader.vstate
        if not can_skip_connections(vstate, self.reader.operator):
            return False
        one = jax.ShapeDtypeStruct((1, vstate.hilbert.size), vstate.sampler.dtype)
        work = multiplications(partial(self.reader.log_psi, vstate.variables), one)
        return bool(self._wanted) or work >= profile.current().least_for_float32

    def _energies(self, log_psi: Any, samples: jax.Array) -> jax.Array:
        vstate = self.reader.vstate
        shared = (self.reader.operator, vstate.variables)
        return local_energies(log_psi, evaluation_chunk(vstate), *shared, samples)

    def _sample(self) -> tuple[jax.Array, Any]:
        vstate = self.reader.vstate
        model = (_Machine(self._single, evaluation_chunk(vstate)), vstate.variables)
        chains = vstate.sampler.reset(*model, vstate.sampler_state)
        for length in filter(None, (vstate.n_discard_per_chain, vstate.chain_length)):
            samples, chains = vstate.sampler.sample(*model, state=chains, chain_length=length)
        return samples, chains


@jax.jit
def _few(by_chain: jax.Array) -> jax.Array:
    """The first sample of some chains, as many on each device."""
    devices = Devices.holding(by_chain)
    count = -(-_CHECKED_SAMPLES // devices.count)
    return devices.run(lambda own, _: own[:count, :1], by_chain, None, keep=True)


@jax.jit
def _is_safe(energies: jax.Array, exact: jax.Array) -> jax.Array:
    rounding = jnp.sqrt(jnp.mean(jnp.abs(_few(energies) - exact) ** 2))
    # The mean deviation, since rounding may itself make an outlier.
    spread = jnp.mean(jnp.abs(energies - energies.mean()))
    return trees.all_finite(energies) & (rounding <= _MOST_ROUNDING * spread)
