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
_STRATA = 24  # Of |r|², each a factor of two wide, down from the largest.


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
            out noisy data that are drawn at random, since their hard points are the outliers.
        chunk_size: evaluate this many points at a time.

    Returns:
        A batch with the structure and shapes that `draw` gives.

    Examples:
        >>> rb.resample(key, terms, params, draw=draw)["ode"].shape
        (50,)
    """
    return weighted_resample(key, residual_fn, params, draw, batch, terms, chunk_size)[0]


def weighted_resample(
    key: jax.Array,
    residual_fn: ResidualFns,
    params: Tree,
    draw: Callable[[jax.Array], Tree],
    batch: Tree,
    terms: Collection[str] | None,
    chunk_size: int | None,
) -> tuple[Tree, Tree]:
    """`resample`, and a factor for each point under which the batch stands for `draw`'s."""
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
) -> tuple[Tree, Tree]:
    chosen, chunk_size = settings
    # One split serves all, since each use of the generator is slow to compile.
    term_count = 1 if callable(residual_fn) else len(residual_fn)
    keys = jax.random.split(key, term_count + 1 + _CANDIDATE_BATCHES)
    drawn = draw_several(draw, keys[term_count:])
    devices = Devices.holding((drawn, batch))
    batch = devices.replicated(batch)
    fresh = loss_terms(residual_fn, jax.tree.map(lambda x: x[0], drawn))
    last = [None] * len(fresh) if batch is None else loss_terms(residual_fn, batch)

    def of_term(position: int, own: Tree, is_chosen: bool) -> tuple[Tree, jax.Array]:
        term, old = fresh[position], last[position]
        hard, plain = term.size // _POINTS_PER_HARD_POINT, (term.points, jnp.ones(term.size))
        if hard == 0 or not is_chosen:
            return plain
        pool = joined(own)
        if old is not None:
            pool = jax.tree.map(lambda a, b: jnp.concatenate([a, b[:hard]]), pool, old.points)

        def mixed() -> tuple[Tree, jax.Array]:
            (candidates,) = loss_terms(term.function, pool)
            squares = squared_residuals(candidates, params, devices, chunk_size)
            picked = _pick(keys[position], squares, term.size, hard)
            factors = _factors(squares[picked], squares[: (1 + _CANDIDATE_BATCHES) * term.size])
            return jax.tree.map(lambda x: x[picked], pool), factors

        return jax.lax.cond(varies(own), mixed, lambda: plain)

    if callable(residual_fn):
        return of_term(0, drawn, chosen is None)
    names = sorted(residual_fn)
    found = [of_term(i, drawn[n], chosen is None or n in chosen) for i, n in enumerate(names)]
    points, factors = (dict(zip(names, side)) for side in zip(*found))
    return points, factors


def _pick(key: jax.Array, squares: jax.Array, size: int, hard: int) -> jax.Array:
    """Positions of `hard` points from beyond the first `size`, and then of the rest from those."""
    noise = jax.random.gumbel(key, squares.shape, jnp.float32)
    # The largest logarithms, after Gumbel noise, are a sample without replacement.
    scores = jnp.log(squares[size:] + jnp.finfo(squares.dtype).tiny)
    scores = jnp.where(jnp.isfinite(scores), scores + noise[size:], -jnp.inf).astype(jnp.float32)
    # The fresh points may be in some order, such as side by side, so those kept are random too.
    kept = jax.lax.top_k(noise[:size], size - hard)[1]
    return jnp.concatenate([size + jax.lax.top_k(scores, hard)[1], kept])


def _factors(picked: jax.Array, drawn: jax.Array) -> jax.Array:
    """Give each size of residual the share of the batch that it has among the points drawn."""
    top = jnp.max(jnp.where(jnp.isfinite(picked), picked, 0))

    def strata(squares: jax.Array) -> jax.Array:
        depth = jnp.nan_to_num(jnp.log2(top / squares), nan=_STRATA)
        return jnp.clip(depth, 0, _STRATA - 1).astype(int)

    own = strata(picked)
    ours, theirs = (jnp.bincount(s, length=_STRATA) for s in (own, strata(drawn)))
    # A front that only the old hard points have found counts as one point.
    return jnp.maximum(theirs[own], 1) / ours[own].astype(float) * len(picked) / len(drawn)


def draw_several(draw: Callable[[jax.Array], Tree], keys: jax.Array) -> Tree:
    """Batches, stacked along a new first axis."""
    drawn = jax.lax.map(draw, keys)
    return Devices.holding(drawn).replicated(drawn)


def joined(stacked: Tree) -> Tree:
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), stacked)


def varies(stacked: Tree) -> jax.Array:
    """Whether the batches differ. NaN, which may mark a missing value, equals itself."""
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
