"""What is asked of a solve, the sizes that decide its cost, and the plan that results."""

import enum
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from ngd_reblock import _checks as checks
from ngd_reblock._machine import profile
from ngd_reblock._tracing.form import Layout, TermCost
from ngd_reblock._tracing.traced import RowSettings

MOST_ITERATIONS = 500
DEFAULT_RTOL = 1e-2
_PASSES_TO_STORE = 8  # Rows are made, transposed, joined and scaled. Each stage reads and writes.
_KERNELS_OF_AN_ITERATION = 25  # For its vectors and its preconditioner.


class Accuracy(enum.IntEnum):
    """How accurate a solve must be. Each level rules out some short cuts of the one before.

    Attributes:
        ROUGH: rows in float32 may measure their own residual, since the caller can solve again.
        CHECKED: the rows may be in float32, but the residual is measured in full precision.
        FULL: iterations must gain every digit, as they must when only a gradient is given. Only
            the preconditioner may be in float32.
        DIRECT: the shift may be near rounding, where iterations are slow and inexact. A direct
            route is taken if one fits in memory, and nothing is in float32.
    """

    ROUGH = 0
    CHECKED = 1
    FULL = 2
    DIRECT = 3


@dataclass(frozen=True)
class Settings(RowSettings):
    """What the user asked for. None leaves the choice open."""

    block_size: int | None = None
    passes: int | None = None
    rtol: float | None = None
    route: str | None = None
    rows: str | None = None
    mixed_precision: bool | None = None
    accuracy: Accuracy = Accuracy.CHECKED

    def __post_init__(self) -> None:
        checks.count("block_size", self.block_size, optional=True)
        checks.count("passes", self.passes, optional=True)
        checks.count("chunk_size", self.chunk_size, optional=True)
        checks.number("rtol", self.rtol, below=1, optional=True)
        checks.choice("route", self.route, (None, "one_block", "parameters", "blocks", "folded"))
        checks.choice(
            "rows", self.rows, (None, "stored", "dense", "layers", "rounded", "recomputed")
        )
        checks.choice("mixed_precision", self.mixed_precision, (None, True, False))

    @property
    def is_named(self) -> bool:
        return self.route is not None or self.rows is not None

    @property
    def wants_digits(self) -> bool:
        """Whether the user has asked for more than the default accuracy."""
        return self.passes is not None or (self.rtol is not None and self.rtol < DEFAULT_RTOL)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Plan:
    """How a solve is done.

    Attributes:
        route: "one_block" factors the Gram matrix of all rows, and "parameters" the small system
            over the parameters. "blocks" is conjugate gradients with a Nyström preconditioner, and
            "folded" with a sketch of the rows. A solve on fresh blocks is "streamed".
        block_size: points or samples in the largest block that is factored.
        passes: the most iterations that are made.
        rtol: iterations stop at this relative residual. None runs them all.
        rows: what is held. "stored" is factors or dense rows, leaf by leaf, and "dense" the whole
            Jacobian. "layers" is each layer's input and cotangent, "rounded" the same in float32,
            and "recomputed" nothing.
        width: the number of columns in the sketch.
        mass_dtype: the precision of the sketch.
        gigabytes: the memory that the solve is expected to take on each device.
        precision: "float32" if the samples and local energies came from the model narrowed to
            that, and None if from the model as it is.
    """

    route: str
    block_size: int
    passes: int
    rtol: float | None
    rows: str = "stored"
    width: int | None = None
    mass_dtype: str | None = None
    gigabytes: float | None = None
    precision: str | None = None

    @property
    def makes_passes(self) -> bool:
        """Whether the route is iterative."""
        return self.route in ("blocks", "folded")


@dataclass(frozen=True)
class Problem:
    """Sizes over all devices."""

    costs: Mapping[str, Sequence[TermCost]]  # For each form of rows, each term's.
    points: Sequence[int]  # In each term.
    layout: Layout
    devices: int
    settings: Settings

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

    def seconds(
        self, flops: float, moved: float = 0, kernels: float = 0, dtype: Any = None
    ) -> float:
        """For products in `dtype`, or else the rows', and bytes, both shared among the devices."""
        shares = (flops / self.devices, dtype or self.layout.dtype, moved / self.devices)
        return profile.current().seconds(*shares, kernels)

    def iteration(self, form: str, flops: float, moved: float = 0) -> float:
        """Seconds for `flops`, and for what else both products with the rows take."""
        costs = self.costs[form]
        moved += 2 * self.itemsize * sum(n * cost.moved for n, cost in zip(self.counts, costs))
        kernels = _KERNELS_OF_AN_ITERATION + 2 * sum(cost.kernels for cost in costs)
        return self.seconds(flops, moved, kernels, "float32" if form == "rounded" else None)

    def storing(self, form: str) -> float:
        """Seconds of memory traffic, for rows that are held as they are made."""
        return self.seconds(0, _PASSES_TO_STORE * self.devices * self.held(form))

    def held(self, form: str) -> float:
        entries = sum(count * cost.stored for count, cost in zip(self.counts, self.costs[form]))
        return self.itemsize * entries / self.devices

    def bytes(self, form: str, matrices: float) -> float:
        """On each device. The rows' working memory is free again before `matrices` are factored."""
        working = max(
            min(chunk, points / self.devices) * cost.outputs * size
            for points, cost in zip(self.points, self.costs[form])
            for chunk, size in zip(
                self.layout.chunks(cost, self.settings.chunk_size), (cost.working, cost.written)
            )
        )
        vectors = 6 * self.itemsize * self.layout.columns
        return self.held(form) + max(working, matrices) + vectors


class Option(NamedTuple):
    """One way to solve, with estimates of its time and its memory on the device at hand."""

    route: str
    rows: str
    block_size: int
    seconds: float
    bytes: float
    iterations: float = 0  # As expected.
    width: int | None = None
    sketch_dtype: str | None = None
