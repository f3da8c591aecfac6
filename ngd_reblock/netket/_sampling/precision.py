"""Samples and local energies from the user's model in float32, while that is safe.

Each step decides afresh, from the state alone, so a run resumes exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import netket as nk

from ngd_reblock import _trees as trees
from ngd_reblock._machine import profile
from ngd_reblock._machine.chunks import map_chunks
from ngd_reblock._machine.compiling import sized_jit
from ngd_reblock._machine.devices import Devices
from ngd_reblock._run.troubles import Troubles
from ngd_reblock._tracing.rewriting import in_single, multiplications
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import Batch, LocalEnergies
from ngd_reblock.netket._sampling.batches import BatchReader, evaluation_chunk
from ngd_reblock.netket._sampling.blurring import Blur
from ngd_reblock.netket._sampling.connections import (
    can_skip_connections,
    local_energies,
    model_chunk,
)
from ngd_reblock.netket._wavefunction import LogPsi

_CHECKED_SAMPLES = 8
MOST_ROUNDING = 1e-2  # Of the local energies' spread: it adds 1e-4 to their variance.


@dataclass(frozen=True)
class SingleLogPsi:
    """log ψ by way of float32, and NaN where that has overflowed or underflowed."""

    log_psi: Any

    @property
    def size(self) -> int:
        return self.log_psi.size

    def for_evaluation(self, variables: Tree) -> Any:
        return partial(self, variables)

    def __call__(self, variables: Tree, samples: jax.Array) -> jax.Array:
        logs = in_single(partial(self.log_psi, variables))(samples)
        return jnp.where(jnp.isfinite(logs), logs, jnp.nan)


@dataclass(frozen=True)
class Chunked:
    """log ψ of as many samples at a time as fit in the cache, on each device.

    It keys a sampler's compiled program, so it compares by value, as a bound method does not.
    """

    log_psi: Any
    most: int

    def __call__(self, variables: Tree, samples: jax.Array) -> jax.Array:
        def on_device(own: jax.Array, variables: Tree) -> jax.Array:
            size = model_chunk(self.log_psi, variables, own, self.most)
            return map_chunks(self.log_psi.for_evaluation(variables), own, size)

        return Devices.holding(samples).run(on_device, samples, variables, keep=True)

    def compiled(self, variables: Tree, samples: jax.Array) -> jax.Array:
        entries = len(samples) * self.log_psi.size
        return sized_jit(Chunked.__call__, entries, static=1)(self, variables, samples)


class MixedReader:
    """`wanted` is the user's `mixed_precision`. `precision` is that of the last batch."""

    def __init__(self, reader: BatchReader, wanted: bool | None) -> None:
        self.reader, self._wanted = reader, wanted
        self._single = SingleLogPsi(reader.log_psi)
        self._troubles, self._was_unsafe = Troubles(), False
        self.precision: str | None = None

    def read(self) -> Batch:
        return next(batch for batch, is_safe in self.attempts() if jax.device_get(is_safe))

    def attempts(
        self, *, resample: bool = False, blur: Blur | None = None
    ) -> Iterator[tuple[Batch, Any]]:
        """Batches, each with whether it is safe. Ask for another only if it was not.

        The flag stays on the device, so the caller can start its solve without waiting for it.
        With `resample` the chains move on first, and the state is left with no samples.
        """
        if self._is_suited:
            yield from self._in_float32(resample, blur)
        self.precision = None
        yield self.reader.read(blur=blur), True

    def _in_float32(self, resample: bool, blur: Blur | None) -> Iterator[tuple[Batch, Any]]:
        vstate = self.reader.vstate
        resample = resample and type(vstate.sampler) is nk.sampler.MetropolisSampler
        before = vstate.sampler_state
        samples, chains = sampled(self._single, vstate) if resample else (vstate.samples, None)
        batch, is_safe = self._checked(samples, blur)
        # Trouble tends to last, and then waiting for the flag costs less than a wasted solve.
        if not self._was_unsafe or jax.device_get(is_safe):
            self.precision, self._was_unsafe = "float32", False
            if resample:
                vstate.sampler_state = chains
            yield batch, is_safe
            if resample:
                vstate.sampler_state = before
        self._was_unsafe = True
        warn_of_float32(self._troubles)

    @cached_property
    def _is_suited(self) -> bool:
        reader = self.reader
        is_possible = can_skip_connections(reader.vstate, reader.operator)
        return is_possible and wants_float32(reader.log_psi, reader.vstate, self._wanted)

    def energies_at(self, variables: Tree, batch: Batch) -> jax.Array:
        """Of the last batch under other variables, by the program that was compiled for it."""
        log_psi, reader = self._single if self.precision else self.reader.log_psi, self.reader
        if batch.weights is not None and reader.blurring_operator is not None:
            return reader.connections(log_psi, variables, batch.samples).energy
        if not self.precision:
            return reader.energies_at(variables, batch.samples)
        chunk_size = evaluation_chunk(reader.vstate)
        return local_energies(log_psi, chunk_size, reader.operator, variables, batch.samples)

    def _checked(self, samples: jax.Array, blur: Blur | None) -> tuple[Batch, jax.Array]:
        """A batch from the model in float32, and whether a few energies in float64 bear it out."""
        reader, variables = self.reader, self.reader.vstate.variables
        if blur is None:
            shared = (evaluation_chunk(reader.vstate), reader.operator, variables)
            batch = Batch(samples, None, local_energies(self._single, *shared, samples))
        else:
            batch = reader.blurred(self._single, samples, blur)[0]
        return batch, has_small_rounding(
            batch, reader.energies_at(variables, first_samples(batch.samples))
        )


def wants_float32(log_psi: LogPsi, vstate: Any, wanted: bool | None) -> bool:
    """`wanted` is the user's `mixed_precision`. With None, only a large model gains."""
    if wanted is not None:
        return wanted
    one = jax.ShapeDtypeStruct((1, vstate.hilbert.size), vstate.sampler.dtype)
    work = multiplications(partial(log_psi, vstate.variables), one)
    return work >= profile.current().least_for_float32


def warn_of_float32(troubles: Troubles) -> None:
    troubles.warn(
        "In float32 the local energies overflowed, or had rounding near their spread,",
        "such steps are taken again in float64. If that is now every step, "
        "mixed_precision=False saves the first try.",
        UserWarning,
    )


def sampled(log_psi: Any, vstate: Any) -> tuple[jax.Array, Any]:
    """The next samples and chains of a state's `MetropolisSampler`, with `log_psi` as its model."""
    # Ours makes the chunks. NetKet's own would call it inside another `shard_map`.
    sampler, most = vstate.sampler.replace(chunk_size=None), evaluation_chunk(vstate)
    machine = Chunked(log_psi, min(most, vstate.sampler.chunk_size or most))
    chains = sampler.reset(machine, vstate.variables, vstate.sampler_state)
    for length in filter(None, (vstate.n_discard_per_chain, vstate.chain_length)):
        samples, chains = sampler.sample(
            machine, vstate.variables, state=chains, chain_length=length
        )
    return samples, chains


@jax.jit
def first_samples(by_chain: jax.Array) -> jax.Array:
    """The first sample of some chains, as many on each device."""
    devices = Devices.holding(by_chain)
    count = -(-_CHECKED_SAMPLES // devices.count)
    return devices.run(lambda own, _: own[:count, :1], by_chain, None, keep=True)


@jax.jit
def has_small_rounding(batch: Batch, exact: jax.Array) -> jax.Array:
    assert batch.energies is not None
    weights = jnp.ones(batch.energies.shape) if batch.weights is None else batch.weights
    errors = first_samples(batch.energies) - exact
    rounding = jnp.sqrt(jnp.mean(first_samples(weights) * jnp.abs(errors) ** 2))
    # The mean deviation, since rounding may itself make an outlier.
    mean = LocalEnergies(batch.energies, weights / weights.sum()).mean
    spread = jnp.mean(jnp.sqrt(weights) * jnp.abs(batch.energies - mean))
    return trees.all_finite(batch.energies) & (rounding <= MOST_ROUNDING * spread)
