"""The Gauss-Newton model of a loss at the current parameters, from a batch or streamed rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._kaczmarz.lstsq import solve_streamed
from ngd_reblock._machine.devices import Devices
from ngd_reblock._rows.cholesky import factorise
from ngd_reblock._rows.rows import Rows
from ngd_reblock._rows.step import Block, block_step
from ngd_reblock._rows.vectors import Vector
from ngd_reblock._solvers.plan import planned_system
from ngd_reblock._solvers.problem import Settings
from ngd_reblock._sources.functions import Jacobian
from ngd_reblock._status import SolveInfo
from ngd_reblock._tracing.terms import Term, loss_terms, residuals, weighted


class Solved(NamedTuple):
    direction: Vector
    info: SolveInfo
    damping: jax.Array
    for_other_rhs: Callable[[jax.Array], Vector]


@dataclass(frozen=True)
class LinearModel:
    block: Block
    trace: jax.Array
    block_size: int
    solve: Callable[[jax.Array, Vector], Solved]  # From the damping and the warm start.
    residual_after: Callable[[Vector], jax.Array]  # The true residual after a change.
    weights: jax.Array | None = None  # The terms' weights, if they were balanced.


def batch_model(
    terms: Sequence[Term],
    params: Vector,
    settings: Settings,
    devices: Devices,
    balance: Callable[[Rows], jax.Array] | None,
) -> LinearModel:
    """`balance(rows)` gives a weight for each term."""
    weights = None

    def weigh(rows: Rows, given: list[jax.Array]) -> Rows:
        nonlocal weights
        rows = rows.weighted(given)
        if balance is None:
            return rows
        weights = balance(rows)
        return rows.weighted([jnp.full(term.size, w) for term, w in zip(terms, weights)])

    system = planned_system(terms, params, settings, devices, weigh)
    if weights is not None:
        terms = [replace(t, weights=t.weights * weight) for t, weight in zip(terms, weights)]

    def solve(damping: jax.Array, x0: Vector) -> Solved:
        factored, zero = system.factorise(damping), trees.zeros_like(x0)
        direction, info, _ = factored.solve(system.rows.residual, x0)

        def for_other_rhs(rhs: jax.Array) -> Vector:
            return factored.solve(rhs, zero, image=jnp.zeros_like(rhs))[0]

        return Solved(direction, info, factored.shift, for_other_rhs)

    after = _residual_after(terms, params, settings, devices, system.rows.dtype)
    return LinearModel(system.rows, system.trace, system.plan.block_size, solve, after, weights)


def streamed_model(
    source: Jacobian, key: jax.Array, settings: Settings, steps: int, sampler: Any
) -> LinearModel:
    """The direction comes from fresh blocks, and is judged on one more that it did not fit."""
    assert settings.block_size is not None
    block_size = settings.block_size
    judge_key, stream_key = jax.random.split(key)
    points = source.draw(judge_key, block_size)
    block = source.rows(points)
    gram = block.gram()

    def solve(damping: jax.Array, x0: Vector) -> Solved:
        direction, info = solve_streamed(
            source, stream_key, x0, damping, block_size, steps, sampler
        )
        factor = factorise(gram, damping)
        return Solved(
            direction, info, damping, lambda r: block_step(block, None, r, factor.solve).x
        )

    terms = loss_terms(source.residual_fn, points, source.weights)
    after = _residual_after(terms, source.params, settings, Devices(), gram.dtype)
    return LinearModel(block, jnp.trace(gram), block_size, solve, after)


def _residual_after(
    terms: Sequence[Term], params: Vector, settings: Settings, devices: Devices, dtype: Any
) -> Callable[[Vector], jax.Array]:
    @jax.jit  # Traced once, though a step calls it twice.
    def residual_after(change: Vector) -> jax.Array:
        moved = trees.add(params, change)
        values = [residuals(term, moved, settings.chunk_size).astype(dtype) for term in terms]
        return devices.join([weighted(term, value) for term, value in zip(terms, values)])

    return residual_after
