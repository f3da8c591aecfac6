"""Passes over held rows, accelerated by conjugate gradients.

Each row keeps a dual value y, which makes the shifted problem a consistent system:
A x + shift·y = b with x = x₀ + Aᴴy. A pass is the block step on all of its rows at once, with
the inverse of a sketch of the Gram matrix as the mass.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._rows.step import Block, block_step
from ngd_reblock._trees import Tree

_GAIN_OF_A_ROUND = 1e-3  # About what float32 rows allow at the smallest shifts.
_HEADROOM = 0.9  # Passes aim a little low, so that rounding seldom calls for a further round.


class Iterate(NamedTuple):
    x: Tree
    dual: jax.Array
    residual: jax.Array


class _State(NamedTuple):
    current: Iterate
    best: Iterate
    direction: Iterate
    curvature: jax.Array
    passes: jax.Array


def make_passes(
    block: Block,
    mass: Callable[[jax.Array], jax.Array],
    shift: Any,
    x: Tree,
    residual: jax.Array,
    *,
    passes: int | jax.Array,
    tolerance: jax.Array,
) -> tuple[Iterate, jax.Array]:
    """Reduce x's `residual` to `tolerance`. Returns the best iterate and the passes made.

    The plain residual of conjugate gradients can rise, so the iterates are blended to keep it
    falling (minimal residual smoothing). Stopping early is then always safe.
    """

    def unfinished(state: _State) -> jax.Array:
        return (state.passes < passes) & (trees.norm(state.best.residual) > tolerance)

    def iterate(state: _State) -> _State:
        residual = state.current.residual
        step = block_step(block, None, residual, mass)
        # Made conjugate to the last direction explicitly, which a rounded mass needs.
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
        return _State(current, best, direction, curvature, state.passes + 1)

    start = Iterate(x, jnp.zeros_like(residual), residual)
    no_direction = trees.zeros_like(start)
    state = _State(start, start, no_direction, jnp.zeros((), residual.real.dtype), jnp.int32(0))
    state = jax.lax.while_loop(unfinished, iterate, state)
    return state.best, state.passes


class Round(NamedTuple):
    """An answer, the size of what it leaves unsolved, and the passes that it took."""

    answer: Any
    size: jax.Array
    passes: jax.Array


def refine(
    improve: Callable[[Round], Round], answer: Tree, size: jax.Array, passes: int, tolerance: Any
) -> Round:
    """The best of rounds that go on for as long as each halves the size."""

    def unfinished(state: tuple[Round, jax.Array]) -> jax.Array:
        return state[1] & (state[0].passes < passes) & (state[0].size > tolerance)

    def once_more(state: tuple[Round, jax.Array]) -> tuple[Round, jax.Array]:
        old, new = state[0], improve(state[0])
        best = trees.where(new.size >= old.size, old, new)  # NaN is passed on, to be reported.
        return best._replace(passes=old.passes + new.passes), new.size < old.size / 2

    first = (Round(answer, size, jnp.int32(0)), jnp.array(True))
    return jax.lax.while_loop(unfinished, once_more, first)[0]


def make_checked_passes(
    rows: Block,
    exact: Block | None,
    mass: Callable[[jax.Array], jax.Array],
    shift: Any,
    x0: Tree,
    rhs: jax.Array,
    start: Iterate,
    *,
    passes: int,
    tolerance: jax.Array,
) -> Round:
    """Rounds of passes from `start`, each judged by a residual that is measured afresh.

    With `exact` rows, the others are rounded, and x drifts from x₀ + Aᴴy. Forming that afresh
    would square the condition number, so the gap is carried as a second residual.
    """

    def improve(state: Round) -> Round:
        current, gap = state.answer
        left, goal = current.residual, _HEADROOM * tolerance
        if exact is not None:
            left, goal = left - rows.matvec(gap), jnp.maximum(goal, _GAIN_OF_A_ROUND * state.size)
        first = trees.zeros_like(x0) if exact is None else gap
        limits: dict[str, Any] = dict(passes=passes - state.passes, tolerance=goal)
        change, made = make_passes(rows, mass, shift, first, left, **limits)
        x, dual = trees.add(current[:2], change[:2])
        current = Iterate(x, dual, rhs - (exact or rows).matvec(x) - shift * dual)
        if exact is not None:
            gap = trees.add(trees.subtract(x0, x), exact.rmatvec(dual))
        return Round((current, gap), size_of(current, gap), made)

    def size_of(current: Iterate, gap: Tree) -> jax.Array:
        size = trees.norm(current.residual)
        return size if exact is None else jnp.hypot(size, jnp.sqrt(shift) * trees.norm(gap))

    gap = None if exact is None else trees.subtract(x0, start.x)
    end = refine(improve, (start, gap), size_of(start, gap), passes, tolerance)
    return end._replace(answer=end.answer[0])
