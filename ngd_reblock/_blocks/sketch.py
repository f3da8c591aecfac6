"""An approximation of a large Gram matrix from one pivot block and many small ones.

Jacobian spectra fall fast, and their few huge eigenvalues stall plain passes over blocks. The
pivot block takes those out (Nyström): G ≈ F Fᴴ + blockdiag(G − F Fᴴ), in O(rows·k) memory.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from ngd_reblock._blocks.cholesky import factorise
from ngd_reblock._blocks.devices import Devices
from ngd_reblock._blocks.part import Part
from ngd_reblock._trees import matmul

SMALL_BLOCK_ROWS = 64
_ROWS_AT_ONCE = 512


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SketchFactor:
    """Solves with sketch + shift·I by Woodbury's identity."""

    whiteners: list[jax.Array]
    whitened: list[jax.Array]
    core: jax.Array
    shift: jax.Array
    sizes: tuple[int, ...] = field(metadata=dict(static=True))
    devices: Devices = field(metadata=dict(static=True))
    raised = False  # It only preconditions, so its own shift never reaches the answer.

    def solve(self, rhs: jax.Array) -> jax.Array:
        white = []
        for piece, whitener in zip(self.devices.divide(rhs, self.sizes), self.whiteners):
            padded = jnp.pad(piece, (0, math.prod(whitener.shape[:2]) - len(piece)))
            white.append(matmul(whitener, padded.reshape(len(whitener), -1, 1)).reshape(-1))
        overlap = sum(matmul(w.conj(), g).conj() for w, g in zip(white, self.whitened))
        common = matmul(matmul(self.core, self.devices.sum(overlap)).conj(), self.core).conj()
        pieces = []
        for w, g, whitener, size in zip(white, self.whitened, self.whiteners, self.sizes):
            rest = (w - matmul(g, common)).reshape(len(whitener), 1, -1)
            pieces.append(matmul(rest.conj(), whitener).conj().reshape(-1)[:size])
        return self.devices.join(pieces)


@dataclass(frozen=True)
class Sketch:
    """For each part, this device's rows of F and its blocks of G − F Fᴴ, block by block."""

    low_rank: list[jax.Array]
    remainders: list[jax.Array]
    trace: jax.Array
    sizes: tuple[int, ...]
    devices: Devices

    @classmethod
    def of(
        cls,
        pivot_gram: jax.Array,
        columns: Sequence[jax.Array],
        blocks: Sequence[jax.Array],
        sizes: Sequence[int],
        devices: Devices,
    ) -> "Sketch":
        """From G's pivot block, and each part's pivot columns and diagonal blocks."""
        largest = jnp.max(jnp.diagonal(pivot_gram).real)
        jitter = 100 * math.sqrt(len(pivot_gram)) * jnp.finfo(largest.dtype).eps * largest
        inverse = factorise(pivot_gram, jitter).inverse()
        low_rank = [
            matmul(c, _adjoint(inverse)).reshape(*b.shape[:2], -1) for c, b in zip(columns, blocks)
        ]
        remainders = [b - matmul(f, _adjoint(f)) for b, f in zip(blocks, low_rank)]
        trace = devices.sum(sum(jnp.trace(b, axis1=1, axis2=2).real.sum() for b in blocks))
        return cls(low_rank, remainders, trace, tuple(sizes), devices)

    def factorise(self, shift: jax.Array) -> SketchFactor:
        # Below this the subtraction in Woodbury's identity would leave only rounding.
        safe = jnp.maximum(shift, 10 * jnp.finfo(self.trace.dtype).eps * self.trace)
        whiteners = [
            jax.vmap(lambda block: factorise(block, safe).inverse())(blocks)
            for blocks in self.remainders
        ]
        whitened = [matmul(w, f).reshape(-1, f.shape[-1]) for w, f in zip(whiteners, self.low_rank)]
        overlap = self.devices.sum(sum(matmul(_adjoint(g), g) for g in whitened))
        core = factorise(overlap, 1).inverse()
        return SketchFactor(whiteners, whitened, core, shift, self.sizes, self.devices)


def sketch_rows(parts: Sequence[Part], devices: Devices, block_size: int) -> Sketch:
    """The pivot block has `block_size` points, shared out among the parts and the devices."""
    total = sum(part.points for part in parts) * devices.count
    grouped, blocks, pivots = [], [], []
    for part in parts:
        size = max(1, min(part.points, block_size, SMALL_BLOCK_ROWS // part.outputs))
        grouped.append(part.grouped(size))
        blocks.append(jax.vmap(lambda group: group.cross(group))(grouped[-1]))
        norms = jnp.diagonal(blocks[-1], axis1=1, axis2=2).real.reshape(-1, part.outputs).sum(1)
        chosen = heavy_sample(norms[: part.points], math.ceil(block_size * part.points / total))
        pivots.append(devices.gather(jax.tree.map(lambda x, index=chosen: x[index], part)))

    def against_pivots(part: Part) -> jax.Array:
        return jnp.concatenate([part.cross(pivot) for pivot in pivots], axis=1)

    def columns(groups: Part) -> jax.Array:
        count, points, outputs = groups.residual.shape
        flat = jax.tree.map(lambda x: x.reshape(count * points, *x.shape[2:]), groups)
        pieces = jax.lax.map(
            against_pivots, flat.grouped(min(flat.points, max(1, _ROWS_AT_ONCE // outputs)))
        )
        return pieces.reshape(-1, pieces.shape[-1])[: flat.residual.size]

    pivot_gram = jnp.concatenate([against_pivots(pivot) for pivot in pivots])
    sizes = [part.residual.size for part in parts]
    return Sketch.of(pivot_gram, [columns(groups) for groups in grouped], blocks, sizes, devices)


def heavy_sample(weights: jax.Array, count: int) -> jax.Array:
    """Distinct indices in proportion to `weights`. The key is fixed: pivots only set the speed."""
    noise = jax.random.gumbel(jax.random.key(0), weights.shape, weights.dtype)
    return jax.lax.top_k(jnp.log(weights) + noise, count)[1]


def _adjoint(x: jax.Array) -> jax.Array:
    return x.conj().swapaxes(-1, -2)
