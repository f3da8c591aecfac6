"""The shifted solve over held rows: argmin ‖A x − b‖² + shift·‖x − x₀‖².

With x₀ = 0 this is SR, minSR and damped Gauss-Newton; with x₀ = momentum × the last direction
it is SPRING. All routes give the same vector.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ngd_reblock import _trees as trees
from ngd_reblock._held.folded import Folded
from ngd_reblock._held.mass import Exact, Factor, Mass
from ngd_reblock._held.nystrom import from_pivots
from ngd_reblock._held.passes import make_checked_passes, make_passes
from ngd_reblock._held.plan import Plan, Settings, choose_plan
from ngd_reblock._held.routes import Problem
from ngd_reblock._machine.devices import Devices
from ngd_reblock._rows.rows import Rows, centre
from ngd_reblock._rows.step import block_step
from ngd_reblock._rows.vectors import Vector, cast_like, flatten, unflatten
from ngd_reblock._status import SolveInfo, report
from ngd_reblock._tracing.terms import Term
from ngd_reblock._tracing.traced import TracedRows

_MASSES: dict[str, Callable[[Rows, Plan], Mass]] = {
    "one_block": lambda rows, plan: Exact.over_rows(rows),
    "parameters": lambda rows, plan: Exact.over_columns(rows),
    "blocks": lambda rows, plan: from_pivots(rows, plan.block_size),
    "folded": Folded.of,
}


@dataclass(frozen=True)
class ShiftedSystem:
    """Weighted rows with the mass of their route, which serve any shift and right-hand side."""

    rows: Rows
    plan: Plan
    mass: Mass
    exact: Rows | None = None  # If `rows` are rounded.

    @classmethod
    def of(cls, rows: Rows, plan: Plan, exact: Rows | None = None) -> "ShiftedSystem":
        return cls(rows, plan, _MASSES[plan.route](rows, plan), exact)

    @property
    def trace(self) -> jax.Array:
        """Σ‖row‖², the trace of both the Gram matrix and the Gauss-Newton matrix."""
        return self.mass.trace

    def image(self, x: Vector) -> jax.Array:
        return self.rows.matvec(cast_like(x, self.rows.specs))

    def factorise(self, shift: jax.Array) -> Factor:
        return self.mass.factorise(shift)

    @property
    def rounding(self) -> float:
        return float(jnp.finfo(self.rows.dtype).eps)

    def solve(
        self, factor: Factor, rhs: jax.Array, x0: Vector, rtol: ArrayLike | None = None
    ) -> tuple[Vector, SolveInfo]:
        """`rhs` is ordered as `rows.residual`. The result may be non-finite: see the status."""
        rtol = self.plan.rtol if rtol is None else rtol
        stop_at = jnp.maximum(0 if rtol is None else rtol, self.rounding)
        start = cast_like(x0, self.rows.specs)
        if self.plan.makes_passes:
            x, residual, passes, missed = self._solve_by_passes(factor, rhs, start, stop_at)
        else:
            exact = self._solve_one_block if self.plan.route == "one_block" else self._solve_columns
            x, residual = exact(factor, rhs, start)
            passes, missed = 1, residual > stop_at
        x = cast_like(x, x0)
        return x, report(
            (x, self.trace), residual, passes, factor.raised, rtol is not None and missed
        )

    def _solve_one_block(self, factor: Factor, rhs: jax.Array, x0: Vector) -> tuple:
        x, y, start = block_step(self.rows, x0, rhs, factor.solve)
        left = rhs - self.rows.matvec(x) - factor.shift * y
        return x, trees.ratio(trees.norm(left), _reference(rhs, start))

    def _solve_columns(self, factor: Factor, rhs: jax.Array, x0: Vector) -> tuple:
        assert isinstance(self.mass, Exact)
        gradient = flatten(self.rows.rmatvec(rhs), self.rows.dtype)
        target = gradient + factor.shift * flatten(x0, self.rows.dtype)
        x = factor.solve(target)
        left = target - trees.matmul(self.mass.matrix, x) - factor.shift * x
        return unflatten(x, x0), trees.ratio(trees.norm(left), trees.norm(target))

    def _solve_by_passes(
        self, factor: Factor, rhs: jax.Array, x0: Vector, rtol: jax.Array
    ) -> tuple:
        start = rhs - self.rows.matvec(x0)
        reference = _reference(rhs, start)
        limits: dict[str, Any] = dict(passes=self.plan.passes, tolerance=rtol * reference)
        if self.exact is not None:
            x, size, passes = make_checked_passes(
                self.rows, self.exact, factor.solve, factor.shift, x0, rhs, **limits
            )
            return x, trees.ratio(size, reference), passes, size > rtol * reference
        best, passes = make_passes(self.rows, factor.solve, factor.shift, x0, start, **limits)
        # Measured afresh, since the recurrence's own residual drifts below the true one.
        left = rhs - self.rows.matvec(best.x) - factor.shift * best.dual
        residual = trees.ratio(trees.norm(left), reference)
        has_drifted = residual > 2 * rtol + math.sqrt(self.rounding)
        return (
            best.x,
            residual,
            passes,
            has_drifted | (trees.norm(best.residual) > rtol * reference),
        )


def _reference(rhs: jax.Array, start: jax.Array) -> jax.Array:
    size = trees.norm(rhs)
    return jnp.where(size > 0, size, trees.norm(start))


def hold(
    terms: Sequence[Term],
    params: Vector,
    settings: Settings,
    devices: Devices,
    *,
    is_wavefunction: bool = False,
    reweigh: Callable[[Rows], list[jax.Array]] | None = None,
) -> ShiftedSystem:
    """Plan a solve and evaluate this device's rows. A wavefunction's are centred.

    `reweigh` sees the weighted rows, and gives a further weight for each point of each term.
    """
    # A wavefunction's rows lose digits in centring, and NetKet solves in its default precision.
    precision = jnp.result_type(float) if is_wavefunction else None
    traced = TracedRows(terms, params, settings, precision)
    forms = traced.forms()
    problem = Problem(
        {name: form.costs for name, form in forms.items()},
        [term.size * devices.count for term in terms],
        traced.layout,
        devices.count,
        is_wavefunction=is_wavefunction,
    )
    plan = choose_plan(problem, settings)
    weights = [term.weights for term in terms]

    def rows_in(form: str) -> Rows:
        rows = traced.rows(forms[form], devices)
        if is_wavefunction:
            return centre(rows, weights)
        rows = rows.weighted(weights)
        return rows.weighted(reweigh(rows)) if reweigh else rows

    exact = rows_in("recomputed") if plan.rows == "rounded" else None
    return ShiftedSystem.of(rows_in(plan.rows), plan, exact)
