"""Preconditioned conjugate gradients over the rows, for the Nyström and the sketch solvers.

Each row keeps a dual value y, which makes the shifted problem a consistent system:
A x + shift·y = b with x = x₀ + Aᴴy. An iteration is the block step on all rows at once, with an
approximate inverse of the Gram matrix as the preconditioner.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._rows.rows import Rows
from ngd_reblock._rows.step import Block, block_step
from ngd_reblock._rows.vectors import Vector
from ngd_reblock._solvers.system import CLEAR_OF_ROUNDING, Factored, Inverse, Outcome, Start, System
from ngd_reblock._trees import Tree

_GAIN_OF_A_ROUND = 1e-3  # About what float32 rows allow at the smallest shifts.
_HEADROOM = 0.9  # Iterations aim a little low, so that rounding seldom calls for a further round.


class Iterate(NamedTuple):
    x: Tree
    dual: jax.Array
    residual: jax.Array


class _State(NamedTuple):
    current: Iterate
    best: Iterate
    direction: Iterate
    curvature: jax.Array
    iterations: jax.Array


def conjugate_gradients(
    block: Block,
    precondition: Inverse,
    shift: Any,
    x: Tree,
    residual: jax.Array,
    most: Any,
    tolerance: Any,
) -> tuple[Iterate, jax.Array]:
    """Reduce x's `residual` to `tolerance`. Returns the best iterate and the iterations made.

    The plain residual of conjugate gradients can rise, so the iterates are blended to keep it
    falling (minimal residual smoothing). Stopping early is then always safe.
    """

    def unfinished(state: _State) -> jax.Array:
        return (state.iterations < most) & (trees.norm(state.best.residual) > tolerance)

    def iterate(state: _State) -> _State:
        residual = state.current.residual
        step = block_step(block, None, residual, precondition)
        # Made conjugate to the last direction explicitly, which a rounded preconditioner needs.
        memory = -trees.ratio(trees.vdot(state.direction.residual, step.dual), state.curvature)
        change, dual = trees.add_scaled((step.x, step.dual), memory, state.direction[:2])
        direction = Iterate(change, dual, -block.matvec(change) - shift * dual)
        curvature = trees.vdot(dual, direction.residual).real
        length = -trees.ratio(trees.vdot(dual, residual), curvature)
        current = trees.add_scaled(state.current, length, direction)
        gap = trees.subtract(current, state.best)
        blend = trees.ratio(
            -trees.vdot(gap.residual, state.best.residual).real, trees.norm(gap.residual) ** 2
        )
        best = trees.add_scaled(state.best, blend, gap)
        return _State(current, best, direction, curvature, state.iterations + 1)

    start = Iterate(x, jnp.zeros_like(residual), residual)
    no_direction = trees.zeros_like(start)
    state = _State(start, start, no_direction, jnp.zeros((), residual.real.dtype), jnp.int32(0))
    with jax.named_scope("iteration"):
        state = jax.lax.while_loop(unfinished, iterate, state)
    return state.best, state.iterations


class Round(NamedTuple):
    """An answer, the size of what it leaves unsolved, and the iterations that it took."""

    answer: Any
    size: jax.Array
    iterations: jax.Array


def refine(
    improve: Callable[[Round], Round], answer: Tree, size: jax.Array, most: int, tolerance: Any
) -> Round:
    """The best of rounds that go on for as long as each halves the size."""

    def unfinished(state: tuple[Round, jax.Array]) -> jax.Array:
        return state[1] & (state[0].iterations < most) & (state[0].size > tolerance)

    def once_more(state: tuple[Round, jax.Array]) -> tuple[Round, jax.Array]:
        old, new = state[0], improve(state[0])
        best = trees.where(new.size >= old.size, old, new)  # NaN is passed on, to be reported.
        return best._replace(iterations=old.iterations + new.iterations), new.size < old.size / 2

    first = (Round(answer, size, jnp.int32(0)), jnp.array(True))
    with jax.named_scope("refinement"):
        return jax.lax.while_loop(unfinished, once_more, first)[0]


def checked(
    factored: Factored,
    exact: Rows | None,
    x0: Vector,
    rhs: jax.Array,
    start: Iterate,
    most: int,
    tolerance: jax.Array,
) -> Round:
    """Rounds of iterations from `start`, each judged by a residual that is measured afresh.

    With `exact` rows, the system's are rounded, and x drifts from x₀ + Aᴴy. Forming that afresh
    would square the condition number, so the gap is carried as a second residual.
    """
    rows, shift = factored.system.rows.packed, factored.shift
    exact = exact and exact.packed

    def improve(state: Round) -> Round:
        current, gap = state.answer
        left, goal = current.residual, _HEADROOM * tolerance
        if exact is not None:
            left, goal = left - rows.matvec(gap), jnp.maximum(goal, _GAIN_OF_A_ROUND * state.size)
        first = trees.zeros_like(x0) if exact is None else gap
        limits = (most - state.iterations, goal)
        change, made = conjugate_gradients(rows, factored.inverse, shift, first, left, *limits)
        x, dual = trees.add(current[:2], change[:2])
        current = Iterate(x, dual, rhs - (exact or rows).matvec(x) - shift * dual)
        if exact is not None:
            gap = trees.add(trees.subtract(x0, x), exact.rmatvec(dual))
        return Round((current, gap), size_of(current, gap), made)

    def size_of(current: Iterate, gap: Tree) -> jax.Array:
        size = trees.norm(current.residual)
        return size if exact is None else jnp.hypot(size, jnp.sqrt(shift) * trees.norm(gap))

    gap = None if exact is None else trees.subtract(x0, start.x)
    end = refine(improve, (start, gap), size_of(start, gap), most, tolerance)
    return end._replace(answer=end.answer[0])


def reference_size(rhs: jax.Array, misfit: jax.Array) -> jax.Array:
    """What a residual is relative to."""
    return jnp.where((size := trees.norm(rhs)) > 0, size, trees.norm(misfit))


def outcome(
    end: Round, shift: Any, x0: Vector, rhs: jax.Array, reference: Any, missed: Any, is_unsure: Any
) -> Outcome:
    """An answer that `is_unsure` is also compared with x = 0."""
    x, dual, left = end.answer
    cost = trees.norm(left + shift * dual) ** 2 + shift * trees.norm(trees.subtract(x, x0)) ** 2
    is_harmful = is_unsure & (cost > trees.norm(rhs) ** 2 + shift * trees.norm(x0) ** 2)
    image, residual = rhs - left - shift * dual, trees.ratio(end.size, reference)
    return Outcome(x, image, residual, end.iterations, missed, is_harmful)


@dataclass(frozen=True)
class Iterative(System):
    preconditioner: Callable[[jax.Array], Inverse]  # For a given shift.
    exact: Rows | None = None  # What judges an answer, if `rows` are rounded.

    def factorise(self, shift: jax.Array) -> Factored:
        # With no shift the dual values can grow without bound, and x is then their rounding.
        is_lost = shift < self.eps * self.trace / CLEAR_OF_ROUNDING
        used = jnp.where(is_lost, CLEAR_OF_ROUNDING * self.eps * self.trace, shift)
        return Factored(self, self.preconditioner(used), used, is_lost)

    def solve(self, factored: Factored, rhs: jax.Array, start: Start, rtol: Any) -> Outcome:
        (x0, misfit), most = start, self.plan.passes
        rtol, reference = self.plan.rtol if rtol is None else rtol, reference_size(rhs, misfit)
        first = Iterate(x0, jnp.zeros_like(rhs), misfit)
        if self.exact is not None:
            first = Iterate(trees.zeros_like(x0), first.dual, rhs)
        tolerance = reference * jnp.maximum(0 if rtol is None else rtol, self.eps)
        end = checked(factored, self.exact, x0, rhs, first, most, tolerance)
        # Fresh products have rounding of their own, so an early stop just short of it is no miss.
        is_short = (end.iterations >= most) | (end.size > self.eps**0.5 * reference)
        missed = rtol is not None and (end.size > tolerance) & is_short
        return outcome(end, factored.shift, x0, rhs, reference, missed, rtol is None or missed)
