"""The route "blocks": a preconditioner from one pivot block of the rows and many small ones.

Jacobian spectra fall fast, and their few huge eigenvalues stall plain sweeps over blocks. The
pivot block takes those out (Nyström): G ≈ F Fᴴ + blockdiag(G − F Fᴴ), in O(rows·k) memory.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock._machine import profile
from ngd_reblock._machine.chunks import map_chunks
from ngd_reblock._machine.devices import Devices
from ngd_reblock._rows.cholesky import factorise
from ngd_reblock._rows.gram import tile_edge
from ngd_reblock._rows.rows import Rows
from ngd_reblock._rows.stored import StoredPart
from ngd_reblock._solvers.cg import Iterative
from ngd_reblock._solvers.problem import MOST_ITERATIONS, Option, Plan, Problem
from ngd_reblock._solvers.system import Inverse
from ngd_reblock._trees import adjoint, matmul

SMALL_BLOCK_ROWS = 64
_BLOCKS_SIDE_BY_SIDE = 64
_ITERATIONS_TO_GAIN_E = 4.7  # Typically.


def cost(problem: Problem, rtol: float) -> Option:
    rows, product, points = problem.rows, problem.product("stored"), sum(problem.points)
    if (block_size := problem.settings.block_size) is None:
        # Setting up a pivot block of this size costs about as much as the iterations do.
        pivots = min(max(2 ** round(math.log2(25 * max(product, 1) / rows) / 2), 512), 4096)
        block_size = math.ceil(pivots * points / rows)
    block_size, most = min(block_size, points), problem.settings.passes or MOST_ITERATIONS
    pivots = math.ceil(rows * block_size / points)
    seconds = problem.seconds(2.5 * problem.gram * pivots / rows + 5 * rows * pivots**2)
    iterations = min(_ITERATIONS_TO_GAIN_E * math.log(2 / rtol), most)
    flops, moved = 4 * (product + rows * pivots), 2 * problem.itemsize * rows * pivots
    seconds += problem.storing("stored") + iterations * problem.iteration("stored", flops, moved)
    own = rows / problem.devices
    tile = min(own, _rows_at_once(problem.overlaps, pivots)) * pivots * problem.overlaps
    entries = own * (pivots + 3 * SMALL_BLOCK_ROWS) + max(own * pivots + 3 * pivots**2, tile)
    size = problem.itemsize * entries + problem.held("stored") * pivots / own
    return Option(
        "blocks", "stored", block_size, seconds, problem.bytes("stored", size), iterations
    )


@dataclass(frozen=True)
class Nystrom:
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
    ) -> "Nystrom":
        """From G's pivot block, and each part's pivot columns and diagonal blocks."""
        largest = jnp.max(jnp.diagonal(pivot_gram).real)
        jitter = 100 * math.sqrt(len(pivot_gram)) * jnp.finfo(largest.dtype).eps * largest
        inverse = factorise(pivot_gram, jitter).inverse()
        low_rank = [
            matmul(c, adjoint(inverse)).reshape(*b.shape[:2], -1) for c, b in zip(columns, blocks)
        ]
        remainders = [b - matmul(f, adjoint(f)) for b, f in zip(blocks, low_rank)]
        trace = devices.sum(sum(jnp.trace(b, axis1=1, axis2=2).real.sum() for b in blocks))
        return cls(low_rank, remainders, trace, tuple(sizes), devices)

    def inverse(self, shift: jax.Array) -> Inverse:
        # Below this the subtraction in Woodbury's identity would leave only rounding.
        safe = jnp.maximum(shift, 10 * jnp.finfo(self.trace.dtype).eps * self.trace)
        whiteners = [
            jax.vmap(lambda block: factorise(block, safe).inverse())(blocks)
            for blocks in self.remainders
        ]
        whitened = [matmul(w, f).reshape(-1, f.shape[-1]) for w, f in zip(whiteners, self.low_rank)]
        overlap = self.devices.sum(sum(matmul(adjoint(g), g) for g in whitened))
        core = factorise(overlap, 1).inverse()
        return partial(self._woodbury, whiteners, whitened, core)

    def _woodbury(self, whiteners: list, whitened: list, core: jax.Array, rhs: jax.Array) -> Any:
        white = []
        for piece, whitener in zip(self.devices.divide(rhs, self.sizes), whiteners):
            padded = jnp.pad(piece, (0, math.prod(whitener.shape[:2]) - len(piece)))
            white.append(matmul(whitener, padded.reshape(len(whitener), -1, 1)).reshape(-1))
        overlap = sum(matmul(w.conj(), g).conj() for w, g in zip(white, whitened))
        common = matmul(matmul(core, self.devices.sum(overlap)).conj(), core).conj()
        pieces = []
        for w, g, whitener, size in zip(white, whitened, whiteners, self.sizes):
            rest = (w - matmul(g, common)).reshape(len(whitener), 1, -1)
            pieces.append(matmul(rest.conj(), whitener).conj().reshape(-1)[:size])
        return self.devices.join(pieces)


def system(rows: Rows[StoredPart], plan: Plan) -> Iterative:
    """The pivot block has `block_size` points, shared out among the parts and the devices."""
    parts, devices, block_size = rows.corrected_parts(), rows.devices, plan.block_size
    total = sum(part.points for part in parts) * devices.count
    side_by_side = _BLOCKS_SIDE_BY_SIDE if profile.current().wide else 1
    padded, blocks, choices, pivots = [], [], [], []
    for part in parts:
        size = max(1, min(part.points, block_size, SMALL_BLOCK_ROWS // part.outputs))
        padded.append(part.padded(size))
        blocks.append(padded[-1].map_windows(lambda group: group.cross(group), size, side_by_side))
        norms = jnp.diagonal(blocks[-1], axis1=1, axis2=2).real.reshape(-1, part.outputs).sum(1)
        chosen = heavy_sample(norms[: part.points], math.ceil(block_size * part.points / total))
        choices.append(chosen)
        pivots.append(devices.gather(jax.tree.map(lambda x, index=chosen: x[index], part)))

    pivot_count = sum(pivot.residual.size for pivot in pivots)

    def against_pivots(part: StoredPart) -> jax.Array:
        found = jnp.concatenate([part.cross(pivot) for pivot in pivots], axis=1)
        return found.reshape(*part.residual.shape, -1)

    def columns_of(part: StoredPart) -> jax.Array:
        size = max(1, int(_rows_at_once(part.overlaps, pivot_count) / part.outputs))
        return jax.lax.collapse(map_chunks(against_pivots, part, size), 0, 2)

    columns = [columns_of(part) for part in padded]
    pivot_rows = [
        devices.gather(whole.reshape(*part.residual.shape, -1)[chosen])
        for whole, part, chosen in zip(columns, padded, choices)
    ]
    pivot_gram = jnp.concatenate([jax.lax.collapse(x, 0, 2) for x in pivot_rows])
    sizes = [part.residual.size for part in parts]
    nystrom = Nystrom.of(pivot_gram, columns, blocks, sizes, devices)
    return Iterative(rows, plan, nystrom.trace, nystrom.inverse)


def _rows_at_once(overlaps: float, pivots: int) -> float:
    """Rows that meet the pivots at a time: a few tiles' worth."""
    return min(tile_edge(0), 4 * tile_edge(overlaps) ** 2 / pivots)


def heavy_sample(weights: jax.Array, count: int) -> jax.Array:
    """Distinct indices in proportion to `weights`. The seed is fixed: pivots only set the speed."""
    noise = np.random.default_rng(0).gumbel(size=weights.shape).astype(weights.dtype)
    return jax.lax.top_k(jnp.log(weights) + noise, count)[1]
