"""The work and the memory that each route would take.

Work is in flops of a large matrix product, with everything else weighted to match.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from ngd_reblock._machine import profile
from ngd_reblock._rows.gram import tile_edge
from ngd_reblock._solvers.nystrom import SMALL_BLOCK_ROWS, rows_at_once
from ngd_reblock._tracing.form import Layout, TermCost

_PASSES_TO_GAIN_E = 4.7  # Over blocks, typically.
_WIDENINGS = (2, 4, 8)  # Folded columns for each row.
_NARROW_WIDTHS = (1024, 2048, 4096, 8192, 12_288, 16_384)  # Where rows are too many for that.
_TYPICAL_RANK = 25_000  # Eigenvalues above the shift, for a large network.
_RANK_FOR_A_ROW = 3.5  # Many rows take as many passes as this rank would.
_CHECK = 1.5  # Recomputed passes that rounded rows take for each three digits.


@dataclass(frozen=True)
class Problem:
    """Sizes over all devices."""

    costs: Mapping[str, Sequence[TermCost]]  # For each form of rows, each term's.
    points: Sequence[int]  # In each term.
    layout: Layout
    devices: int
    is_wavefunction: bool = False  # Its shift is far above rounding, so a float32 mass will do.

    @property
    def counts(self) -> list[int]:
        return [size * cost.outputs for size, cost in zip(self.points, self.costs["stored"])]

    @property
    def rows(self) -> int:
        return sum(self.counts)

    @property
    def itemsize(self) -> int:
        return self.layout.dtype.itemsize

    @property
    def gram(self) -> float:
        costs = self.costs["stored"]
        return sum(count * math.sqrt(cost.gram) for count, cost in zip(self.counts, costs)) ** 2

    @property
    def overlaps(self) -> float:
        return max(cost.overlaps for cost in self.costs["stored"])

    def product(self, form: str) -> float:
        return sum(count * cost.product for count, cost in zip(self.counts, self.costs[form]))

    def held(self, form: str) -> float:
        entries = sum(count * cost.stored for count, cost in zip(self.counts, self.costs[form]))
        return self.itemsize * entries / self.devices

    def bytes(self, form: str, chunk_size: int | None, mass: float) -> float:
        """On each device. The rows' working memory is free again before a mass is factored."""
        working = max(
            min(chunk, points / self.devices) * cost.outputs * size
            for points, cost in zip(self.points, self.costs[form])
            for chunk, size in zip(
                self.layout.chunks(cost, chunk_size), (cost.working, cost.written)
            )
        )
        vectors = 6 * self.itemsize * self.layout.columns
        return self.held(form) + max(working, mass) + vectors


class Option(NamedTuple):
    route: str
    rows: str
    block_size: int
    work: float
    bytes: float
    width: int | None = None
    mass_dtype: str | None = None


class Goal(NamedTuple):
    """Where passes stop."""

    rtol: float
    most: int

    def passes(self, to_gain_e: float) -> float:
        return min(to_gain_e * math.log(2 / self.rtol), self.most)


def exact(problem: Problem, chunk_size: int | None) -> list[Option]:
    """The direct routes whose factorisation is not too large."""
    sizes = {one_block: problem.rows, parameters: problem.layout.columns}
    most = profile.current().largest_factorisation
    return [route(problem, chunk_size) for route, size in sizes.items() if size <= most]


def one_block(problem: Problem, chunk_size: int | None) -> Option:
    rows = problem.rows
    tile = min(rows, tile_edge(problem.overlaps)) ** 2 * (1 + problem.overlaps)
    mass = problem.itemsize * (rows**2 + max(2 * rows**2, tile))
    mass += problem.held("stored") * (problem.devices > 1)  # Rows are traded for columns.
    work = problem.gram + profile.current().cholesky * rows**3
    return Option(
        "one_block", "stored", sum(problem.points), work, problem.bytes("stored", chunk_size, mass)
    )


def parameters(problem: Problem, chunk_size: int | None) -> Option:
    columns = problem.layout.columns
    work = 2 * problem.rows * columns**2 + profile.current().cholesky * columns**3
    size = problem.bytes("dense", chunk_size, 3 * problem.itemsize * columns**2)
    return Option("parameters", "dense", sum(problem.points), work, size)


def blocks(problem: Problem, chunk_size: int | None, block_size: int | None, goal: Goal) -> Option:
    rows, product, points = problem.rows, problem.product("stored"), sum(problem.points)
    if block_size is None:
        # Setting up a pivot block of this size costs about as much as the passes do.
        pivots = min(max(2 ** round(math.log2(25 * max(product, 1) / rows) / 2), 512), 4096)
        block_size = min(math.ceil(pivots * points / rows), points)
    pivots = math.ceil(rows * block_size / points)
    work = 2.5 * problem.gram * pivots / rows + 5 * rows * pivots**2
    work += 4 * goal.passes(_PASSES_TO_GAIN_E) * (product + rows * pivots)
    own = rows / problem.devices
    tile = min(own, rows_at_once(problem.overlaps, pivots)) * pivots * problem.overlaps
    entries = own * (pivots + 3 * SMALL_BLOCK_ROWS) + max(own * pivots + 3 * pivots**2, tile)
    mass = problem.itemsize * entries + problem.held("stored") * pivots / own
    return Option("blocks", "stored", block_size, work, problem.bytes("stored", chunk_size, mass))


def folded(
    problem: Problem,
    chunk_size: int | None,
    goal: Goal,
    *,
    may_round: bool,
    is_trial: bool,
    is_named: bool,
) -> Iterator[Option]:
    forms = [form for form in ("layers", "recomputed") if form in problem.costs]
    if may_round and "rounded" in problem.costs:
        forms.append("rounded")
    rows, columns, machine = problem.rows, problem.layout.columns, profile.current()
    precision = jnp.finfo(jnp.float32 if problem.is_wavefunction else problem.layout.dtype).dtype
    share = precision.itemsize / jnp.finfo(problem.layout.dtype).dtype.itemsize
    most = machine.largest_factorisation / math.sqrt(share)
    # A pass divides the error by √(width / rows). With few columns it goes by the spectrum's
    # tail, which is taken to fall as an inverse square.
    passes_to_gain_e = {64 * math.ceil(w * rows / 64): 2 / math.log(w) for w in _WIDENINGS}
    rank = max(_TYPICAL_RANK, _RANK_FOR_A_ROW * rows)
    passes_to_gain_e |= {w: rank / w for w in _NARROW_WIDTHS if 2 * w <= rows}
    for width, rate in passes_to_gain_e.items():
        size, passes = min(rows, width), rate * math.log(2 / goal.rtol)
        if (2 * width > columns and not is_named) or size > most:
            continue
        setup = share * (
            rows * (machine.writing * columns + width * size) + machine.cholesky * size**3
        )
        copies = 1 + (width < rows or problem.devices > 1)
        mass = share * problem.itemsize * (copies * rows * width / problem.devices + 2 * size**2)
        block_size = math.ceil(size * sum(problem.points) / rows)
        for form in forms:
            work = setup + machine.iteration * (passes + 3) * problem.product(form)
            needed = problem.bytes(form, chunk_size, mass)
            if form == "rounded":
                checks = 0 if is_trial else math.ceil(math.log10(1 / goal.rtol) / 3)
                work += machine.iteration * _CHECK * checks * problem.product("recomputed")
                work += machine.rounding
            yield Option("folded", form, block_size, work, needed, width, precision.name)
