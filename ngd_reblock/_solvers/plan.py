"""Choose how to solve over held rows, from their sizes alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from ngd_reblock import _checks as checks
from ngd_reblock._blocks.tracing import Costs

ROUTES = ("one_block", "blocks", "parameters")

_BLOCK_ROWS = 256
_TYPICAL_PASSES = 12
_MOST_PASSES = 100
_DEFAULT_RTOL = 1e-2
_LARGEST_FACTORISATION = 12_000  # Three float64 copies of this size take 3.5 GB.


@dataclass(frozen=True)
class Settings:
    """What the user asked for. None leaves the choice open."""

    block_size: int | None = None
    passes: int | None = None
    rtol: float | None = None
    chunk_size: int | None = None
    dense: bool = False
    holomorphic: bool = False
    prefer_exact: bool = False  # Passes converge too slowly at a shift near rounding level.

    def __post_init__(self) -> None:
        checks.count("block_size", self.block_size, optional=True)
        checks.count("passes", self.passes, optional=True)
        checks.count("chunk_size", self.chunk_size, optional=True)
        checks.number("rtol", self.rtol, below=1, optional=True)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Plan:
    """How a solve is done.

    Attributes:
        route: "one_block" factors the Gram matrix of all rows, "parameters" the small system
            over the parameters, and "blocks" makes passes over `blocks` blocks.
        block_size: points or samples in a block.
        passes: the most passes that are made.
        rtol: passes stop at this relative residual. None runs them all.
    """

    route: str
    blocks: int
    block_size: int
    passes: int
    rtol: float | None


def choose_plan(costs: Costs, points: Sequence[int], devices: int, settings: Settings) -> Plan:
    """The cheapest route for terms with these numbers of points, over all devices."""
    counts = [size * cost.outputs for size, cost in zip(points, costs.terms)]
    total, rows, columns = sum(points), sum(counts), costs.columns
    gram = sum(count * math.sqrt(cost.gram) for count, cost in zip(counts, costs.terms)) ** 2
    product = sum(count * cost.product for count, cost in zip(counts, costs.terms))

    if settings.block_size is not None:
        blocks = math.ceil(total / settings.block_size)
        route = "one_block" if blocks == 1 else "blocks"
    else:
        blocks = math.ceil(rows / max(_BLOCK_ROWS, min(rows // 16, 4 * _BLOCK_ROWS)))
        # Flops, weighted: a Cholesky factorisation runs at about a third of a product's rate.
        work = {}
        if rows <= _LARGEST_FACTORISATION:
            work["one_block"] = gram + rows**3
        if columns <= _LARGEST_FACTORISATION:
            work["parameters"] = 2 * rows * columns**2 + columns**3
        if not work or (blocks > 2 and not settings.prefer_exact):
            passes = settings.passes or _TYPICAL_PASSES
            # Doubled, since an exact route is worth that much.
            work["blocks"] = 2 * (2 * gram / blocks + rows**3 / blocks**2 + 10 * passes * product)
        route = min(work, key=work.__getitem__)

    blocks = min(blocks, math.ceil(max(points) / devices)) if route == "blocks" else 1
    size = sum(math.ceil(count / (blocks * devices)) * devices for count in points)
    _check_memory(costs, route, counts, blocks, devices)
    if route != "blocks":
        return Plan(route, 1, size, 1, None)
    rtol = _DEFAULT_RTOL if settings.rtol is None and settings.passes is None else settings.rtol
    return Plan(route, blocks, size, settings.passes or _MOST_PASSES, rtol)


def _check_memory(
    costs: Costs, route: str, counts: Sequence[int], blocks: int, devices: int
) -> None:
    itemsize, rows = jnp.dtype(costs.dtype).itemsize, sum(counts)
    if route == "parameters":
        stored = rows * costs.columns
    else:
        stored = sum(count * cost.stored for count, cost in zip(counts, costs.terms))
        checks.fits(
            f"Factoring {blocks} block(s) of {rows // blocks:,} rows",
            2 * itemsize * rows**2 / blocks,
            "Lower block_size, or leave it as None.",
        )
    checks.fits(
        f"Holding {rows:,} rows",
        itemsize * stored / devices,
        "Use fewer points or samples, more devices, or streamed rows (stream_steps=).",
    )
