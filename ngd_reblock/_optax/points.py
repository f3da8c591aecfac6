"""The loss point by point, and batches that favour the points where it is large."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp

from ngd_reblock import _checks as checks
from ngd_reblock._machine.compiling import Frozen, call_compiled, can_freeze
from ngd_reblock._machine.devices import Devices
from ngd_reblock._rows.vectors import Vector
from ngd_reblock._tracing.columns import Columns
from ngd_reblock._tracing.terms import (
    ResidualFns,
    Term,
    check_terms,
    divisible,
    loss_terms,
    residuals,
)
from ngd_reblock._trees import Tree

_CANDIDATE_BATCHES = 4
_POINTS_PER_HARD_POINT = 4


def resample(
    key: jax.Array,
    residual_fn: ResidualFns,
    params: Tree,
    *,
    draw: Callable[[jax.Array], Tree],
    batch: Tree = None,
    terms: Collection[str] | None = None,
    chunk_size: int | None = None,
) -> Tree:
    """A fresh batch, in which the first quarter of each term's points are hard ones.

    They are picked without replacement, in proportion to |r|², from four more batches and the
    hard points of the last one. A term that `draw` returns unchanged is left as it is.

    Args:
        key: a new random key for each call.
        residual_fn: as for `reblock`.
        params: the present parameters.
        draw: `draw(key)` gives a batch. It must work under `jax.jit`.
        batch: the last result, whose hard points may stay. None at the start.
        terms: the names of the terms that get hard points. None is all that `draw` varies. Leave
            out noisy readings that are drawn at random, since their hard points are the outliers.
        chunk_size: evaluate this many points at a time.
    """
    if not callable(draw):
        raise TypeError(f"draw must be a function draw(key) that gives a batch, but is {draw!r}.")
    checks.count("chunk_size", chunk_size, optional=True)
    if terms is not None:
        terms = (terms,) if isinstance(terms, str) else tuple(terms)
        names = [] if callable(residual_fn) else sorted(residual_fn)
        if not set(terms) <= set(names):
            raise ValueError(f"The terms to resample must be among {names}, but are {terms}.")
    columns, drawn = Columns.of(params), None
    if can_freeze((key, params, batch)):
        draw = Frozen.of(draw, key)
        drawn = draw.shapes
        check_terms(residual_fn, drawn)
    residual_fn, trained = columns.of_trained(residual_fn, params, drawn), columns.leaves(params)
    return call_compiled(_resample, (terms, chunk_size), key, residual_fn, trained, draw, batch)


def _resample(
    settings: tuple[tuple[str, ...] | None, int | None],
    key: jax.Array,
    residual_fn: ResidualFns,
    params: Vector,
    draw: Callable[[jax.Array], Tree],
    batch: Tree,
) -> Tree:
    chosen, chunk_size = settings
    draw_key, pick_key = jax.random.split(key)
    drawn = draw_several(draw, draw_key, 1 + _CANDIDATE_BATCHES)
    devices = Devices.holding((drawn, batch))
    batch = devices.replicated(batch)
    fresh = loss_terms(residual_fn, jax.tree.map(lambda x: x[0], drawn))
    last = [None] * len(fresh) if batch is None else loss_terms(residual_fn, batch)

    def of_term(position: int, own: Tree) -> Tree:
        term, old = fresh[position], last[position]
        hard = term.size // _POINTS_PER_HARD_POINT
        if hard == 0:
            return term.points
        pool = joined(jax.tree.map(lambda x: x[1:], own))
        if old is not None:
            pool = jax.tree.map(lambda a, b: jnp.concatenate([a, b[:hard]]), pool, old.points)
        key = jax.random.fold_in(pick_key, position)

        def mixed() -> Tree:
            (candidates,) = loss_terms(term.function, pool)
            squares = squared_residuals(candidates, params, devices, chunk_size)
            return _mix(key, term.points, pool, squares, hard)

        return jax.lax.cond(varies(own), mixed, lambda: term.points)

    if callable(residual_fn):
        return fresh[0].points if chosen is not None else of_term(0, drawn)
    return {
        name: of_term(i, drawn[name]) if chosen is None or name in chosen else fresh[i].points
        for i, name in enumerate(sorted(residual_fn))
    }


def _mix(key: jax.Array, fresh: Tree, pool: Tree, squares: jax.Array, hard: int) -> Tree:
    pick_key, keep_key = jax.random.split(key)
    # The largest logarithms, after Gumbel noise, are a sample without replacement.
    scores = jnp.log(squares + jnp.finfo(squares.dtype).tiny)
    scores += jax.random.gumbel(pick_key, scores.shape, scores.dtype)
    scores = jnp.where(jnp.isfinite(scores), scores, -jnp.inf).astype(jnp.float32)
    picked = jax.lax.top_k(scores, hard)[1]
    # The fresh points may be in some order, such as side by side, so those kept are random too.
    kept = jax.random.permutation(keep_key, len(jax.tree.leaves(fresh)[0]))[hard:]
    return jax.tree.map(lambda a, b: jnp.concatenate([a[picked], b[kept]]), pool, fresh)


def draw_several(draw: Callable[[jax.Array], Tree], key: jax.Array, count: int) -> Tree:
    """Batches, stacked along a new first axis."""
    drawn = jax.lax.map(draw, jax.random.split(key, count))
    return Devices.holding(drawn).replicated(drawn)


def joined(stacked: Tree) -> Tree:
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), stacked)


def varies(stacked: Tree) -> jax.Array:
    """Whether the batches differ. NaN, which may mark a missing reading, equals itself."""
    changes = [(x != x[:1]) & (x == x) for x in jax.tree.leaves(stacked)]
    return jnp.any(jnp.array([jnp.any(change) for change in changes]))


def squared_residuals(
    term: Term, params: Tree, devices: Devices, chunk_size: int | None
) -> jax.Array:
    """|r|² at each point, with the work divided among the devices."""
    columns = Columns.of(params)

    def on_device(own: Term, trained: Vector) -> Any:
        return devices.gather(jnp.sum(residuals(own, trained, chunk_size) ** 2, axis=1))

    bound = divisible(columns.bind(term, params), devices)
    return devices.run(on_device, bound, columns.select(params))[: term.size]
