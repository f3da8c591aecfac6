"""Points that training never sees, and what their loss says of a fit."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ngd_reblock._machine.compiling import call_compiled
from ngd_reblock._machine.devices import Devices
from ngd_reblock._optax.points import draw_several, joined, squared_residuals, varies
from ngd_reblock._tracing.terms import ResidualFns, loss_terms
from ngd_reblock._trees import Tree

_HELD_OUT_BATCHES = 8
_POINTS_PER_HELD_OUT_POINT = 10
_FEWEST_TO_SPLIT = 50
_WIDEST_GAP = 1e3  # The held-out loss over the training loss.
_SOLVED = 1e-9  # The held-out loss over its first value.

Draw = Callable[[jax.Array], Tree]


class Points(NamedTuple):
    """Where a fit's points come from. With no `draw`, `batch` serves every step."""

    draw: Draw | None
    batch: Tree
    held_out: Tree

    @classmethod
    def of(
        cls, residual_fn: ResidualFns, draw: Any, batch: Tree, held_out: Tree, key: jax.Array
    ) -> "Points":
        if (draw is None) == (batch is None) or not (draw is None or callable(draw)):
            raise ValueError(
                "fit needs either draw=, a function draw(key) that gives a fresh batch, or else "
                "batch=, for fixed points. Points to judge the fit by go in held_out=."
            )
        if draw is not None:
            batch, several, is_fresh = jax.jit(partial(_first_draws, draw))(key)
            if is_fresh:
                return cls(draw, batch, several if held_out is None else held_out)
        if held_out is None:
            batch, held_out = call_compiled(_split, None, residual_fn, batch, key)
        return cls(None, batch, held_out)


def _first_draws(draw: Draw, key: jax.Array) -> tuple[Tree, Tree, jax.Array]:
    """One batch, several more as one, and whether they differ at all."""
    drawn = draw_several(draw, key, 1 + _HELD_OUT_BATCHES)
    first, others = (jax.tree.map(lambda x, i=i: x[i], drawn) for i in (0, slice(1, None)))
    return first, joined(others), varies(drawn)


def _split(
    settings: None, residual_fn: ResidualFns, batch: Tree, key: jax.Array
) -> tuple[Tree, Tree]:
    """The points to train on and those to hold out. A small term is whole in both."""
    devices, halves = Devices.holding(batch), []
    for position, term in enumerate(loss_terms(residual_fn, devices.replicated(batch))):
        order = jax.random.permutation(jax.random.fold_in(key, position), term.size)
        held = term.size // _POINTS_PER_HELD_OUT_POINT
        parts = (order[held:], order[:held]) if term.size >= _FEWEST_TO_SPLIT else (order, order)
        halves.append([jax.tree.map(lambda x, i=i: x[jnp.sort(i)], term.points) for i in parts])
    kept, out = (
        side[0] if callable(residual_fn) else dict(zip(sorted(residual_fn), side))
        for side in zip(*halves)
    )
    return kept, out


def loss_on(
    residual_fn: ResidualFns, params: Tree, batch: Tree, weights: Any, chunk_size: int | None
) -> jax.Array:
    devices, terms = Devices.holding(batch), loss_terms(residual_fn, batch, weights)
    sums = [jnp.sum(t.weights * squared_residuals(t, params, devices, chunk_size)) for t in terms]
    return jnp.asarray(sum(sums)) / 2


def holds_only_on_its_points(trained: float, held_out: float, first: float) -> bool:
    """A gap alone is no fault: a good fit on fixed points is also far better on them."""
    if held_out <= _WIDEST_GAP * trained or held_out <= _SOLVED * first:
        return False
    warnings.warn(
        f"The fit holds only on its own points: the loss is {trained:.1e} on them and "
        f"{held_out:.1e} on held-out points, so the solution may be wrong between them. Pass "
        "draw=, a function that gives fresh points for each key, or use many more points.",
        RuntimeWarning,
        stacklevel=5,
    )
    return True
