"""Rows that are computed when they are asked for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax

from ngd_reblock import _checks as checks
from ngd_reblock._rows.rows import Rows
from ngd_reblock._tracing.columns import Columns
from ngd_reblock._tracing.linearize import JacobianBlock, jacobian_block
from ngd_reblock._tracing.terms import ResidualFns, loss_terms
from ngd_reblock._tracing.traced import RowSettings
from ngd_reblock._trees import Tree

RowFn = Callable[[Any], tuple[jax.Array, jax.Array]]
Draw = Callable[[jax.Array, int], Tree]


_LONG_ROW = 2**18


def _map_rows(row_fn: RowFn, points: Tree) -> tuple[jax.Array, jax.Array]:
    """Long rows are made one by one, lest each of `row_fn`'s temporaries be as large as a block."""
    shapes = jax.eval_shape(jax.vmap(row_fn), points)
    if any(leaf.size >= _LONG_ROW * len(leaf) for leaf in jax.tree.leaves(shapes)):
        return jax.lax.map(row_fn, points)
    return jax.vmap(row_fn)(points)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Generated:
    """`size` rows, where `row_fn(i)` gives `(a_i, b_i)`. Beyond 2³¹ rows needs 64-bit mode."""

    row_fn: RowFn
    size: int

    def __post_init__(self) -> None:
        checks.count("size", self.size)

    def rows(self, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _map_rows(self.row_fn, index)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Continuous:
    """Rows `(a, b) = row_fn(point)` at the points that `draw(key, count)` gives."""

    row_fn: RowFn
    draw: Draw
    size = None

    def rows(self, points: Tree) -> tuple[jax.Array, jax.Array]:
        return _map_rows(self.row_fn, points)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Jacobian:
    """J x ≈ r for `residual_fn(params, point)`, at fresh points from `draw(key, count)`.

    The rows are factored as in `linearize`, and x is shaped like `params`. For a loss of several
    terms, `residual_fn`, `weights` and the result of `draw` are dicts with the same keys.
    `dense=True` factors nothing.
    """

    residual_fn: ResidualFns
    params: Tree
    draw: Draw = field(metadata=dict(static=True))
    weights: Any = field(default=None, kw_only=True)
    dense: bool = field(default=False, kw_only=True, metadata=dict(static=True))
    size = None

    def rows(self, points: Tree) -> JacobianBlock:
        terms = loss_terms(self.residual_fn, points, self.weights)
        columns = Columns.of(self.params)
        terms, trained = [columns.bind(t, self.params) for t in terms], columns.select(self.params)
        settings = RowSettings(dense=self.dense)
        return jacobian_block(terms, trained, columns, settings, Rows.weighted, 1.0)

    def terms(self) -> Mapping[str, "Jacobian"]:
        """A source for each loss term, or none if there is only the one."""
        if callable(self.residual_fn):
            return {}
        weights = self.weights or {}
        return {
            name: replace(self, residual_fn=function, weights=weights.get(name))
            for name, function in self.residual_fn.items()
        }
