"""Weights that change as training goes: of whole terms, and of single points."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock import _checks as checks
from ngd_reblock._pinn.step.floor import running_geometric_mean
from ngd_reblock._rows.rows import Rows
from ngd_reblock._tracing.terms import ResidualFns, Term, loss_terms
from ngd_reblock._trees import Tree

MOST_TERMS = 64  # `init` never sees the terms, so the state has room for this many.
_MEMORY = 0.9
_FARTHEST = 10.0  # No step changes the parameters by so much.
_STIFFENING = 0.9  # The data's share falls by this factor in each step.


@dataclass(frozen=True)
class Constrained:
    """As `weights`: balanced terms, of which some are data and the rest are constraints."""

    readings: tuple[tuple[int, float], ...]  # Each term's position, and its weight among them.


def is_automatic(weights: Any) -> bool:
    """Check `weights`, and say whether it asks for balanced terms."""
    if isinstance(weights, Constrained):
        return True
    if isinstance(weights, str):
        checks.choice("weights, as a string,", weights, ["auto"])
        return True
    for weight in jax.tree.leaves(weights):
        if callable(weight) or np.ndim(weight) > 0:
            raise TypeError(
                "weights must be numbers, one for each term. For single points pass "
                "point_weights=f, where f(params, points) gives a factor for each."
            )
        checks.number("weights", weight)
    return False


def balance(readings: tuple, count: jax.Array, old: jax.Array, rows: Rows) -> jax.Array:
    """Weights under which each term has an equal share of the Gauss-Newton matrix's trace.

    Their geometric mean is 1. This is after Wang, Yu and Perdikaris, arXiv 2007.14527.

    All `Constrained.readings` together start with one term's share. It falls until their noise can
    no longer bend the other terms, but stays far above the rounding of those terms' rows.
    """
    sizes = [part.residual.size * rows.devices.count for part in rows.parts]
    if len(sizes) > MOST_TERMS:
        raise ValueError(
            f'weights="auto" takes up to {MOST_TERMS} terms, but there are {len(sizes)}. Join '
            "some into one term that returns an array, or give the weights as numbers."
        )
    traces, losses = (
        jnp.stack([piece.sum() for piece in jnp.split(squares, np.cumsum(sizes)[:-1])])
        for squares in (rows.squared_norms(), jnp.abs(rows.residual) ** 2)
    )
    # A condition that the network meets by construction has rows of rounding errors alone.
    eps = jnp.finfo(traces.dtype).eps
    alive = traces > jnp.minimum(eps**1.5 * traces.max(), eps)
    # A residual that no step can remove, as when a constant is far off, would wreck the network.
    traces = jnp.maximum(traces, losses / _FARTHEST**2)
    if readings:
        positions, own = map(np.array, zip(*readings))
        share = jnp.maximum(_STIFFENING**count, eps ** (1 / 3))
        together = traces[positions] @ own / share
        traces = traces.at[positions].set((together / own).astype(traces.dtype))
        alive = alive.at[positions].set(together > 0)
    logs = jnp.log(jnp.where(alive, traces, jnp.where(traces.max() > 0, traces.max(), 1)))
    weights = running_geometric_mean(old[: len(sizes)], jnp.exp(logs.mean() - logs), _MEMORY)
    return jnp.pad(weights, (0, MOST_TERMS - len(sizes)))


def weighted_terms(
    residual_fn: ResidualFns, batch: Tree, weights: Any, point_weights: Any, params: Tree
) -> list[Term]:
    """The terms, with each point's factor taken at `params` and fixed from then on."""
    terms = loss_terms(residual_fn, batch, weights)
    if point_weights is None:
        return terms
    if callable(residual_fn):
        return [_with_factors(terms[0], point_weights, params, "")]
    names = sorted(residual_fn)
    if not isinstance(point_weights, Mapping) or not set(point_weights) <= set(names):
        raise ValueError(
            f"point_weights must be a dict with keys among {names}, but is {point_weights!r}."
        )
    return [
        _with_factors(term, point_weights[n], params, f"[{n!r}]") if n in point_weights else term
        for n, term in zip(names, terms)
    ]


def _with_factors(term: Term, function: Any, params: Tree, label: str) -> Term:
    if not callable(function):
        raise TypeError(
            f"point_weights{label} must be a function f(params, points), but is {function!r}. "
            "Stored weights can be a part of the batch, for f to pick out."
        )
    factors = jnp.asarray(function(params, term.points))
    if factors.shape != (term.size,) or jnp.iscomplexobj(factors):
        raise ValueError(
            f"point_weights{label} gets all {term.size} points at once and must give a real "
            f"number for each, but gave {factors.dtype}{list(factors.shape)}."
        )
    return replace(term, weights=term.weights * jax.lax.stop_gradient(factors))
