"""The shifted solve over held rows: argmin ‖A x − b‖² + shift·‖x − x₀‖².

With x₀ = 0 this is SR, minSR and damped Gauss-Newton; with x₀ = momentum × the last direction
it is SPRING. All routes give the same vector.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ngd_reblock import _trees as trees
from ngd_reblock._machine.devices import Devices
from ngd_reblock._rows.rows import Rows, centre
from ngd_reblock._rows.step import block_step
from ngd_reblock._rows.vectors import Vector, cast_like, flatten, unflatten
from ngd_reblock._solvers.cg import Iterate, Round, make_checked_passes
from ngd_reblock._solvers.cholesky import Exact, Factor, Mass
from ngd_reblock._solvers.nystrom import from_pivots
from ngd_reblock._solvers.plan import MOST_PASSES, Plan, Settings, choose_plan
from ngd_reblock._solvers.problem import Problem
from ngd_reblock._solvers.sketch import Folded
from ngd_reblock._status import SolveInfo, report
from ngd_reblock._tracing.terms import Term
from ngd_reblock._tracing.traced import TracedRows

_CLEAR = 100  # Of rounding, whose size is only known roughly.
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
    exact: Rows | None = None  # What judges an answer, if `rows` are rounded.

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
        rounding = self.rounding * self.trace
        if self.plan.makes_passes:
            # With no shift the dual values can grow without bound, and x is then their rounding.
            is_lost = shift < rounding / _CLEAR
            used = jnp.where(is_lost, _CLEAR * rounding, shift)
            return self.mass.factorise(used)._replace(raised=is_lost)
        factor = self.mass.factorise(shift)
        if not self._may_cancel:
            return factor
        # Then a raise is the doing of the Gram matrix alone, and passes will undo it.
        is_clear = shift > _CLEAR * rounding
        return Factor(
            factor.solve, jnp.where(is_clear, shift, factor.shift), factor.raised & ~is_clear
        )

    @property
    def rounding(self) -> float:
        return float(jnp.finfo(self.rows.dtype).eps)

    @property
    def _may_cancel(self) -> bool:
        """A Gram matrix from factors has the rounding of terms that may be far above their sum."""
        return self.plan.route == "one_block" and any(self.rows.factored)

    def solve(
        self, factor: Factor, rhs: jax.Array, x0: Vector, rtol: ArrayLike | None = None
    ) -> tuple[Vector, SolveInfo]:
        """`rhs` is ordered as `rows.residual`. The result may be non-finite: see the status."""
        return self.solve_with_image(factor, rhs, x0, rtol)[:2]

    def solve_with_image(
        self, factor: Factor, rhs: jax.Array, x0: Vector, rtol: ArrayLike | None = None
    ) -> tuple[Vector, SolveInfo, jax.Array]:
        """Also A x, which the check of a solve over rows has already formed."""
        start = cast_like(x0, self.rows.specs)
        solve = self._solve_columns if self.plan.route == "parameters" else self._solve_rows
        x, image, residual, passes, missed, is_harmful = solve(factor, rhs, start, rtol)
        x = cast_like(x, x0)
        # A direct solve can be sound and still leave this much, if the shift is near rounding.
        is_rough = not self.plan.makes_passes and residual > self.rounding**0.25
        verdict = (factor.raised | is_rough, missed, is_harmful)
        return x, report((x, self.trace), residual, passes, *verdict), image

    def _solve_columns(self, factor: Factor, rhs: jax.Array, x0: Vector, rtol: Any) -> tuple:
        assert isinstance(self.mass, Exact)
        gradient = flatten(self.rows.rmatvec(rhs), self.rows.dtype)
        target = gradient + factor.shift * flatten(x0, self.rows.dtype)
        x = factor.solve(target)
        left = target - trees.matmul(self.mass.matrix, x) - factor.shift * x
        answer, residual = unflatten(x, x0), trees.ratio(trees.norm(left), trees.norm(target))
        return answer, self.image(answer), residual, 1, False, False

    def _solve_rows(self, factor: Factor, rhs: jax.Array, x0: Vector, rtol: Any) -> tuple:
        rows, shift, plan = self.rows, factor.shift, self.plan
        misfit = rhs - rows.matvec(x0)
        size = trees.norm(rhs)
        reference = jnp.where(size > 0, size, trees.norm(misfit))
        rtol = plan.rtol if rtol is None else rtol
        if plan.makes_passes:
            first = Iterate(x0, jnp.zeros_like(rhs), misfit)
            if self.exact is not None:
                first = Iterate(trees.zeros_like(x0), first.dual, rhs)
            tolerance = reference * jnp.maximum(0 if rtol is None else rtol, self.rounding)
            most, enough = plan.passes, jnp.inf if rtol is None else tolerance
        else:
            change, dual, _ = block_step(rows, None, misfit, factor.solve)
            x = trees.add(x0, change)
            first = Iterate(x, dual, rhs - rows.matvec(x) - shift * dual)
            # What a Gram matrix that is right to rounding would leave.
            tolerance = self.rounding * (self.trace * trees.norm(dual) + _CLEAR * reference)
            tolerance += _CLEAR * self.rounding * trees.norm(misfit)
            most, enough = MOST_PASSES, jnp.maximum(_CLEAR * tolerance, self.rounding**0.5 * size)
        end = Round(first, trees.norm(first.residual), jnp.int32(0))
        if plan.makes_passes or self._may_cancel:
            limits: dict[str, Any] = dict(passes=most, tolerance=tolerance)
            end = make_checked_passes(
                rows, self.exact, factor.solve, shift, x0, rhs, first, **limits
            )
        x, dual, left = end.answer
        missed = end.size > enough
        if plan.makes_passes:  # Fresh products have rounding of their own.
            missed &= (end.passes >= most) | (end.size > self.rounding**0.5 * reference)
        cost = trees.norm(left + shift * dual) ** 2 + shift * trees.norm(trees.subtract(x, x0)) ** 2
        is_harmful = (cost > size**2 + shift * trees.norm(x0) ** 2) & (missed | (enough == jnp.inf))
        passes = end.passes + (not plan.makes_passes)
        image = rhs - left - shift * dual
        return x, image, trees.ratio(end.size, reference), passes, missed, is_harmful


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

    rows = rows_in(plan.rows)
    if plan.rows != "rounded":
        return ShiftedSystem.of(rows, plan)
    return ShiftedSystem.of(rows, plan, rows if settings.is_trial else rows_in("recomputed"))
