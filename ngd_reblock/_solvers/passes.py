"""Block Kaczmarz passes over held rows, accelerated by conjugate gradients.

Each row keeps a dual value y, which makes the shifted problem a consistent system:
A x + shift·y = b with x = x₀ + Aᴴy. A forward and a backward sweep of the block step is a
symmetric Gauss-Seidel preconditioner for it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._blocks.step import Block, Cholesky, block_step
from ngd_reblock._trees import Tree


class _Iterate(NamedTuple):
    x: Tree
    residual: jax.Array


class _State(NamedTuple):
    current: _Iterate
    best: _Iterate
    direction: tuple[Tree, jax.Array]
    alignment: jax.Array
    passes: jax.Array


def sweep(
    piece: Callable[[Any], Block], factors: Cholesky, shift: jax.Array, rhs: jax.Array, zero: Tree
) -> tuple[Tree, jax.Array]:
    """x and y after the block step has visited each block, there and back, from zero."""
    blocks = len(rhs)

    def visit(turn: jax.Array, state: tuple[Tree, jax.Array]) -> tuple[Tree, jax.Array]:
        x, y = state
        index = jnp.minimum(turn, 2 * blocks - 2 - turn)
        factor = jax.tree.map(lambda leaf: leaf[index], factors)
        step = block_step(piece(index), x, rhs[index] - shift * y[index], factor.solve)
        return step.x, y.at[index].add(step.dual)

    return jax.lax.fori_loop(0, 2 * blocks - 1, visit, (zero, jnp.zeros_like(rhs)))


def conjugate_gradients(
    precondition: Callable[[jax.Array], tuple[Tree, jax.Array]],
    apply: Callable[[Tree, jax.Array], jax.Array],
    x: Tree,
    residual: jax.Array,
    *,
    passes: int,
    tolerance: jax.Array,
) -> tuple[Tree, jax.Array, jax.Array]:
    """Reduce `residual` to `tolerance`. Returns x, its residual's norm and the passes made.

    `precondition(r)` gives a step as (change of x, change of y), and `apply` that step's effect
    on the residual. The plain residual can rise, so the iterates are blended to keep it falling
    (minimal residual smoothing): stopping early is then always safe.
    """

    def unfinished(state: _State) -> jax.Array:
        return (state.passes < passes) & (trees.norm(state.best.residual) > tolerance)

    def iterate(state: _State) -> _State:
        x, residual = state.current
        proposal = precondition(residual)
        alignment = trees.vdot(residual, proposal[1]).real
        direction = trees.add_scaled(proposal, trees.ratio(alignment, state.alignment), state.direction)
        image = apply(*direction)
        length = trees.ratio(alignment, trees.vdot(direction[1], image).real)
        current = _Iterate(trees.add_scaled(x, length, direction[0]), residual - length * image)
        gap = trees.subtract(current, state.best)
        blend = trees.ratio(
            -trees.vdot(gap.residual, state.best.residual).real, trees.norm(gap.residual) ** 2
        )
        best = trees.add_scaled(state.best, blend, gap)
        return _State(current, best, direction, alignment, state.passes + 1)

    start = _Iterate(x, residual)
    state = _State(
        start, start, trees.zeros_like(tuple(start)), jnp.zeros((), residual.real.dtype), jnp.int32(0)
    )
    state = jax.lax.while_loop(unfinished, iterate, state)
    return state.best.x, trees.norm(state.best.residual), state.passes
