"""(AᴴA + shift·I) x = g for any g, including one outside the span of the rows.

By Woodbury's identity this is the shifted least-squares solve with b = 0 and x₀ = g / shift. That
subtracts large numbers when the shift is small, so the answer is refined against the true residual.
"""

import math

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._rows.vectors import Vector, cast_like, flatten, unflatten
from ngd_reblock._solvers.cg import Round, refine
from ngd_reblock._solvers.problem import MOST_ITERATIONS
from ngd_reblock._solvers.system import System
from ngd_reblock._status import SolveInfo, report


def solve_normal(
    system: System, shift: jax.Array, gradient: Vector, rtol: float | None
) -> tuple[Vector, SolveInfo]:
    """Solve to the relative residual `rtol`; by default, to half of the digits."""
    rows, eps = system.rows, system.eps
    rtol = math.sqrt(eps) if rtol is None else rtol
    exact = getattr(system, "exact", None) or rows
    given, gradient = gradient, cast_like(gradient, rows.specs)
    size = trees.norm(gradient)
    lost = shift <= 4 * eps * system.trace
    safe_shift = jnp.where(system.trace > 0, math.sqrt(eps) * system.trace, 1)
    factored = system.factorise(jnp.where(lost, safe_shift, shift))
    used = factored.shift
    # Further digits of an exact route are nearly free, and iterations stop at what was asked for.
    goal = size * (rtol if system.plan.makes_passes else min(rtol, 1e3 * eps))

    def correction(left: Vector) -> tuple[Vector, jax.Array]:
        if system.plan.route == "parameters":
            return unflatten(factored.inverse(flatten(left, rows.dtype)), left), jnp.int32(1)
        # The dual residual starts below ‖A‖·‖left‖/shift, and reaches x multiplied by ‖A‖.
        inner_rtol = trees.ratio(goal * used, 2 * system.trace * trees.norm(left))
        start = trees.scale(1 / used, left)
        x, info, _ = factored.solve(jnp.zeros_like(rows.residual), start, inner_rtol)
        return x, info.passes

    def improve(state: Round) -> Round:
        change, iterations = correction(state.answer[1])
        x = trees.add(state.answer[0], change)
        left = trees.subtract(gradient, trees.add_scaled(exact.rmatvec(exact.matvec(x)), shift, x))
        return Round((x, left), trees.norm(left), iterations)

    most = system.plan.passes if system.plan.makes_passes else MOST_ITERATIONS
    end = refine(improve, (trees.zeros_like(gradient), gradient), size, most, goal)
    (x, left), residual = end.answer, trees.ratio(end.size, size)
    # What x adds to the quadratic that is minimised.
    is_harmful = trees.vdot(x, trees.add(gradient, left)).real < 0
    verdict = (lost | factored.raised, residual > rtol, is_harmful)
    x = cast_like(x, given)
    return x, report((x, system.trace), residual, end.iterations, *verdict)
