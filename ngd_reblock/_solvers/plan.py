"""Choose a solver from the sizes and the memory, and set it up."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ngd_reblock._machine import memory, profile
from ngd_reblock._machine.devices import Devices
from ngd_reblock._rows.rows import Rows
from ngd_reblock._rows.vectors import Vector
from ngd_reblock._solvers import nystrom, sketch
from ngd_reblock._solvers.cholesky import OverParameters, OverRows
from ngd_reblock._solvers.problem import (
    DEFAULT_RTOL,
    MOST_ITERATIONS,
    Accuracy,
    Option,
    Plan,
    Problem,
    Settings,
)
from ngd_reblock._solvers.system import System
from ngd_reblock._tracing.linearize import Finish
from ngd_reblock._tracing.terms import Term
from ngd_reblock._tracing.traced import TracedRows

_DIRECT_RTOL = 1e-6  # For iterations that stand in for a direct route which lacks the memory.
_EVERY_DIGIT = 1e-14
_COMFORTABLE = 0.5  # The share of the memory that a route may take while a leaner one exists.
_AS_QUICK = 1.1  # Time is estimated no better than this, so among such sketches the leanest wins.


def planned_system(
    terms: Sequence[Term],
    params: Vector,
    settings: Settings,
    devices: Devices,
    finish: Finish,
    precision: Any = None,
) -> System:
    """Evaluate this device's rows in the form that the plan chooses, in at least `precision`."""
    traced = TracedRows(terms, params, settings, precision)
    forms, points = traced.forms(), [term.size * devices.count for term in terms]
    costs = {name: form.costs for name, form in forms.items()}
    plan = choose_plan(Problem(costs, points, traced.layout, devices.count, settings))

    def rows_in(form: str) -> Rows:
        return finish(traced.rows(forms[form], devices), [term.weights for term in terms])

    rows = rows_in(plan.rows)
    if plan.rows != "rounded":
        return set_up(rows, plan)
    is_checked = settings.accuracy > Accuracy.ROUGH
    return sketch.system(rows, plan, rows_in("recomputed") if is_checked else rows)


def set_up(rows: Rows, plan: Plan) -> System:
    solvers: Any = dict(
        one_block=OverRows.of,
        parameters=OverParameters.of,
        blocks=nystrom.system,
        folded=sketch.system,
    )
    return solvers[plan.route](rows, plan)


def cheapest(problem: Problem) -> Option:
    """The route with the least time among those that fit well, or else the leanest."""
    options = _options(problem)
    room = max(_COMFORTABLE * memory.device_memory(), min(option.bytes for option in options))
    best = min((option for option in options if option.bytes <= room), key=lambda o: o.seconds)
    widths = [o for o in options if (o.route, o.rows) == (best.route, best.rows)]
    return min((o for o in widths if o.seconds <= _AS_QUICK * best.seconds), key=lambda o: o.bytes)


def choose_plan(problem: Problem) -> Plan:
    best, settings = cheapest(problem), problem.settings
    mend = "Use fewer points or samples, a lower chunk size, more devices, or stream_steps=."
    if settings.block_size is not None or settings.dense:
        mend = (
            f"Lower block_size, or leave it and dense= out so that a leaner route is found. {mend}"
        )
    memory.fits(
        f"Solving for {problem.rows:,} rows of {problem.layout.columns:,}", best.bytes, mend
    )

    plan = Plan(best.route, best.block_size, 1, None, best.rows, best.width, best.sketch_dtype)
    plan = replace(plan, gigabytes=float(f"{best.bytes / 1e9:.3g}"))
    if not plan.makes_passes:
        return plan
    return replace(plan, passes=settings.passes or MOST_ITERATIONS, rtol=_rtol(problem))


def _rtol(problem: Problem) -> float | None:
    settings = problem.settings
    if settings.rtol is not None or settings.passes is not None:
        return settings.rtol
    is_open = settings.block_size is None and settings.route is None
    is_promised = settings.accuracy == Accuracy.DIRECT and is_open and _direct(problem)
    return _DIRECT_RTOL if is_promised else DEFAULT_RTOL


def _direct(problem: Problem) -> list[Option]:
    """The direct routes whose factorisation is not too large."""
    sizes = {OverRows.cost: problem.rows, OverParameters.cost: problem.layout.columns}
    most = profile.current().largest_factorisation
    return [cost(problem) for cost, size in sizes.items() if size <= most]


def _options(problem: Problem) -> list[Option]:
    settings, points = problem.settings, sum(problem.points)
    # Each route is priced at the accuracy that it would run to.
    rtol = (
        _EVERY_DIGIT
        if settings.accuracy == Accuracy.FULL
        else max(_rtol(problem) or 0, _EVERY_DIGIT)
    )
    blocks, sketches = nystrom.cost(problem, rtol), list(sketch.costs(problem, rtol))
    if settings.is_named:
        every = [OverRows.cost(problem), OverParameters.cost(problem), blocks, *sketches]
        named = [
            o
            for o in every
            if settings.route in (None, o.route) and settings.rows in (None, o.rows)
        ]
        if not named:
            raise ValueError(
                f"route={settings.route!r} with rows={settings.rows!r} cannot serve this model. "
                f"The pairs that can are {sorted({(o.route, o.rows) for o in every})}."
            )
        return named
    if settings.block_size is not None:
        return [OverRows.cost(problem) if settings.block_size >= points else blocks]
    direct = _direct(problem)
    if not any(option.bytes <= _COMFORTABLE * memory.device_memory() for option in direct):
        return [*direct, blocks, *sketches]
    if settings.accuracy == Accuracy.DIRECT and settings.rtol is None:
        return direct
    may_pay = 3 * blocks.block_size <= points and settings.accuracy <= Accuracy.CHECKED
    return [*direct, *[blocks] * may_pay, *sketches]
