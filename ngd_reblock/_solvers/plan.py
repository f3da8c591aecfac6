"""Choose how to solve over held rows, from their sizes and the memory."""

from dataclasses import dataclass, replace

import jax

from ngd_reblock import _checks as checks
from ngd_reblock._machine import memory
from ngd_reblock._solvers import problem as routes
from ngd_reblock._solvers.problem import Option, Problem
from ngd_reblock._tracing.traced import RowSettings

MOST_PASSES = 500
_DEFAULT_RTOL = 1e-2
_DIRECT_RTOL = 1e-6  # For passes that stand in for a direct route which lacks the memory.
_EVERY_DIGIT = 1e-14
_COMFORTABLE = 0.5  # The share of the memory that a route may take while a leaner one exists.
_AS_QUICK = 1.1  # Work is counted no better than this, so among such sketches the leanest wins.


@dataclass(frozen=True)
class Settings(RowSettings):
    """What the user asked for. None leaves the choice open."""

    block_size: int | None = None
    passes: int | None = None
    rtol: float | None = None
    route: str | None = None
    rows: str | None = None
    mixed_precision: bool | None = None
    direct: bool = False  # The shift may be near rounding, where passes are slow and rough.
    from_gradient: bool = False  # With no residual to start from, passes must gain every digit.
    is_trial: bool = False  # Rounded rows judge their own answer, and the caller may solve again.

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
    def wants_digits(self) -> bool:
        """Whether the user has asked for more than the default accuracy."""
        return self.passes is not None or (self.rtol is not None and self.rtol < _DEFAULT_RTOL)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Plan:
    """How a solve is done.

    Attributes:
        route: "one_block" factors the Gram matrix of all rows, and "parameters" the small system
            over the parameters. "blocks" makes passes with a pivot block as their mass, and
            "folded" with the Gram matrix of folded rows. A solve on fresh blocks is "streamed".
        block_size: points or samples in the largest block that is factored.
        passes: the most passes that are made.
        rtol: passes stop at this relative residual. None runs them all.
        rows: what is held. "stored" is factors or dense rows, leaf by leaf, and "dense" the whole
            Jacobian. "layers" is each layer's input and cotangent, "rounded" the same in float32,
            and "recomputed" nothing.
        width: columns that the rows are folded into.
        mass_dtype: the precision of the folded rows.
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
        return self.route in ("blocks", "folded")


def choose_plan(problem: Problem, settings: Settings) -> Plan:
    """The route with the least work among those that fit well, or else the leanest."""
    options = _options(problem, settings)
    room = max(_COMFORTABLE * memory.device_memory(), min(option.bytes for option in options))
    best = min((option for option in options if option.bytes <= room), key=lambda o: o.work)
    widths = [o for o in options if (o.route, o.rows) == (best.route, best.rows)]
    best = min((o for o in widths if o.work <= _AS_QUICK * best.work), key=lambda o: o.bytes)
    mend = "Use fewer points or samples, a lower chunk size, more devices, or stream_steps=."
    if settings.block_size is not None or settings.dense:
        mend = (
            f"Lower block_size, or leave it and dense= out so that a leaner route is found. {mend}"
        )
    memory.fits(
        f"Solving for {problem.rows:,} rows of {problem.layout.columns:,}", best.bytes, mend
    )

    plan = Plan(best.route, best.block_size, 1, None, best.rows, best.width, best.mass_dtype)
    plan = replace(plan, gigabytes=float(f"{best.bytes / 1e9:.3g}"))
    if not plan.makes_passes:
        return plan
    return replace(plan, passes=settings.passes or MOST_PASSES, rtol=_rtol(problem, settings))


def _rtol(problem: Problem, settings: Settings) -> float | None:
    if settings.rtol is not None or settings.passes is not None:
        return settings.rtol
    is_promised = settings.direct and settings.block_size is None and routes.exact(problem, None)
    return _DIRECT_RTOL if is_promised and settings.route is None else _DEFAULT_RTOL


def _options(problem: Problem, settings: Settings) -> list[Option]:
    size, chunk, points = settings.block_size, settings.chunk_size, sum(problem.points)
    # Each route is priced at the accuracy that it would run to.
    rtol = _EVERY_DIGIT if settings.from_gradient else _rtol(problem, settings)
    goal = routes.Goal(max(rtol or 0, _EVERY_DIGIT), settings.passes or MOST_PASSES)
    blocks = routes.blocks(problem, chunk, size and min(size, points), goal)
    is_named = settings.route is not None or settings.rows is not None
    if size is not None and not is_named:
        return [routes.one_block(problem, chunk) if size >= points else blocks]
    may_round = problem.is_wavefunction and settings.mixed_precision is not False
    may_round = (may_round or settings.rows == "rounded") and not settings.from_gradient
    flags = dict(may_round=may_round, is_trial=settings.is_trial, is_named=is_named)
    folded = list(routes.folded(problem, chunk, goal, **flags))
    if not is_named:
        exact = routes.exact(problem, chunk)
        if not any(option.bytes <= _COMFORTABLE * memory.device_memory() for option in exact):
            return [*exact, blocks, *folded]
        if settings.direct and settings.rtol is None:
            return exact
        is_small = 3 * blocks.block_size <= points and not settings.from_gradient
        return [*exact, *[blocks] * (is_small and not settings.direct), *folded]
    every = [routes.one_block(problem, chunk), routes.parameters(problem, chunk), blocks, *folded]
    named = [
        o for o in every if settings.route in (None, o.route) and settings.rows in (None, o.rows)
    ]
    if not named:
        raise ValueError(
            f"route={settings.route!r} with rows={settings.rows!r} cannot serve this model. "
            f"The pairs that can are {sorted({(o.route, o.rows) for o in every})}."
        )
    return named
