"""The overlap of a state ψ with a target φ, from samples of both.

Samples of |ψ|² alone miss the places where only φ is large. So half of the samples come from each
state, and are weighted as samples of the mixture. The ratio of the two norms that this needs comes
from the same samples, by Bennett's acceptance ratio (J. Comput. Phys. 22, 245). The result is two
unit vectors a ∝ ψ and b ∝ φ over the samples, whose product o = Σ a*·b estimates the overlap.

The local value is −(b/a)·o*/|o|. Its mean is −|o|, and its variance is the infidelity 1 − |o|².
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import netket as nk

from ngd_reblock import _trees as trees
from ngd_reblock._machine.devices import Devices
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import Batch
from ngd_reblock.netket._sampling import precision
from ngd_reblock.netket._sampling.batches import evaluation_chunk
from ngd_reblock.netket._sampling.precision import Chunked, SingleLogPsi
from ngd_reblock.netket._sampling.walkers import Walkers
from ngd_reblock.netket._wavefunction import LogPsi, Wavefunction

_WIDEST = 300.0  # For log |φ/ψ|² about its median, so that its exponential stays finite.
_BISECTIONS = 60


class Overlap:
    """The objective of `fit_state`. For a `FullSumState` the samples are the whole basis."""

    def __init__(self, target: Any, vstate: Any, mode: str | None, mixed: bool | None) -> None:
        self._log_psis = (LogPsi(vstate), LogPsi(target))
        self._target, self._chunk_sizes = target, tuple(map(evaluation_chunk, (vstate, target)))
        self.wavefunction = Wavefunction.of(self._log_psis[0], vstate, mode, None)
        self.is_sampled = hasattr(vstate, "sampler")
        self.walkers, self.may_use_float32 = [Walkers(vstate, None)], False
        if self.is_sampled:
            half = jax.device_count() * math.ceil(vstate.n_samples / 2 / jax.device_count())
            self.walkers = [Walkers(state, None, half) for state in (vstate, target)]
            self.may_use_float32 = precision.wants_float32(self._log_psis[0], vstate, mixed)

    @property
    def own_samples(self) -> int | None:
        """How many of a batch's samples are those of ψ. They come first."""
        return self.walkers[0].state.n_samples if self.is_sampled else None

    def settle(self, variables: Tree) -> None:
        for _ in range(max(own.settling_sweeps for own in self.walkers)):
            self.samples(variables)

    def samples(self, variables: Tree, in_float32: bool = False) -> jax.Array:
        self.walkers[0].state.variables = variables
        if not self.is_sampled:
            return self._target.hilbert.all_states()
        found = []
        for log_psi, state in zip(self._log_psis, (own.state for own in self.walkers)):
            if type(state.sampler) is nk.sampler.MetropolisSampler:
                machine = SingleLogPsi(log_psi) if in_float32 else log_psi
                samples, state.sampler_state = precision.sampled(machine, state)
            else:
                samples = state.sample()
            found.append(samples)
        return _joined(*found)

    def logs(self, variables: Tree, samples: jax.Array) -> tuple[jax.Array, ...]:
        """log ψ and log φ, in full precision."""
        parts = zip(self._log_psis, self._chunk_sizes, (variables, self._target.variables))
        count, spare = len(samples), -len(samples) % jax.device_count()
        padded = jnp.pad(samples, [(0, spare), (0, 0)], mode="edge") if spare else samples
        return tuple(Chunked(f, size).compiled(own, padded)[:count] for f, size, own in parts)

    def draw(self, variables: Tree, seed: tuple[int, ...], in_float32: bool) -> Batch | None:
        """Only the sampling is in float32, since it takes most of the evaluations."""
        samples = self.samples(variables, in_float32)
        logs = self.logs(variables, samples)
        if in_float32:
            lasting = [own.state.sampler_state if own.are_lasting else None for own in self.walkers]
            if not jax.device_get(_agree(logs, lasting)):
                return None
        batch = _batch(samples, logs, self.own_samples)
        # NetKet's statistics take samples chain by chain.
        return jax.tree.map(lambda x: x[:, None], batch) if self.is_sampled else batch

    def values_at(self, variables: Tree, batch: Batch) -> jax.Array:
        samples = batch.samples.reshape(-1, batch.samples.shape[-1])
        values = _batch(samples, self.logs(variables, samples), self.own_samples).energies
        return values.reshape(batch.samples.shape[:-1])

    def probe(self, variables: Tree, samples: Any) -> jax.Array:
        own, target = self.logs(variables, samples[:, 0])
        return target - own

    def hand_back(self, variables: Tree) -> None:
        self.walkers[0].state.variables = variables
        self.walkers[0].hand_back()


@jax.jit
def _joined(own: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.concatenate([jax.lax.collapse(x, 0, 2).astype(own.dtype) for x in (own, target)])


@jax.jit
def _agree(logs: tuple, chains: list) -> jax.Array:
    """Whether the walkers' densities in float32 are the true ones."""
    gaps = [jnp.zeros(1)]
    if chains[0] is not None:
        gaps.append(2 * logs[0][: len(chains[0].σ)].real - chains[0].log_prob)
    if chains[1] is not None:
        gaps.append(2 * logs[1][-len(chains[1].σ) :].real - chains[1].log_prob)
    return jnp.abs(jnp.concatenate(gaps)).max() <= precision.MOST_ROUNDING


def _unit_vectors(logs: tuple, own_samples: int | None) -> tuple[jax.Array, jax.Array]:
    own, target = (x.astype(jnp.result_type(x, float)) for x in Devices.holding(logs).whole(logs))
    if own_samples is None:
        a, b = (jnp.exp(x - x.real.max()) for x in (own, target))
        return a / trees.norm(a), b / trees.norm(b)
    gaps = jnp.where(own.real == target.real, 0, 2 * (target.real - own.real))
    middle = jnp.nan_to_num(jnp.nanmedian(jnp.where(jnp.isfinite(gaps), gaps, jnp.nan)))
    gaps, others = jnp.clip(gaps - middle, -_WIDEST, _WIDEST), len(own) - own_samples

    # sigmoid(gap − c) is the chance that a sample came from φ. These add up to their number.
    def bisect(_: Any, ends: jax.Array) -> jax.Array:
        is_low = jax.nn.sigmoid(gaps - ends.mean()).sum() > others
        return ends.at[jnp.where(is_low, 0, 1)].set(ends.mean())

    gaps -= jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.array([-_WIDEST, _WIDEST])).mean()
    a, b = (jnp.sqrt(jax.nn.sigmoid(x)) for x in (-gaps, gaps))
    phases = jnp.exp(1j * (target.imag - own.imag)) if jnp.iscomplexobj(target - own) else 1
    return a / trees.norm(a), b / trees.norm(b) * phases


@partial(jax.jit, static_argnums=2)
def _batch(samples: jax.Array, logs: tuple, own_samples: int | None) -> Batch:
    a, b = _unit_vectors(logs, own_samples)
    overlap, weights = trees.vdot(a, b), jnp.abs(a) ** 2
    phase = jnp.where(overlap == 0, 1, jnp.sign(overlap))
    # At a node log ψ has no gradient.
    weights = jnp.where(jnp.isneginf(logs[0].real), 0, weights)
    return Batch(samples, weights, -trees.ratio(b, a) / phase)


@partial(jax.jit, static_argnums=1)
def infidelity(logs: tuple, own_samples: int | None) -> jax.Array:
    """A sum of squares, so it is never negative, and its noise shrinks with it."""
    a, b = _unit_vectors(logs, own_samples)
    return trees.norm(b - trees.vdot(a, b) * a) ** 2
