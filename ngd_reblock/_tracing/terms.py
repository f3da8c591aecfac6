"""Loss terms: a residual function with its points and their weights."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp

from ngd_reblock import _checks as checks
from ngd_reblock import _trees as trees
from ngd_reblock._machine.chunks import map_points
from ngd_reblock._machine.devices import Devices
from ngd_reblock._trees import Tree

ResidualFn = Callable[[Tree, Tree], Any]
ResidualFns = ResidualFn | Mapping[str, ResidualFn]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Term:
    function: ResidualFn = field(metadata=dict(static=True))
    points: Tree
    weights: jax.Array

    @property
    def size(self) -> int:
        return self.weights.shape[0]

    def padded(self, multiple: int) -> "Term":
        """Repeat the last point, with weight zero, up to a multiple of `multiple` points."""
        extra = -self.size % multiple
        if not extra:
            return self
        index = jnp.minimum(jnp.arange(self.size + extra), self.size - 1)
        points = jax.tree.map(lambda leaf: leaf[index], self.points)
        return replace(self, points=points, weights=jnp.pad(self.weights, (0, extra)))


def loss_terms(residual_fn: ResidualFns, batch: Tree, weights: Any = None) -> list[Term]:
    """The terms of ½ Σ_terms weight · mean_points |r|², in sorted order of their names."""
    check_terms(residual_fn, batch)
    if callable(residual_fn):
        if isinstance(weights, Mapping):
            raise ValueError("weights is a dict but residual_fn is one function. Pass a number.")
        return [_term(residual_fn, batch, 1.0 if weights is None else weights, "")]
    names, weights = sorted(residual_fn), {} if weights is None else weights
    if not isinstance(weights, Mapping) or not set(weights) <= set(names):
        raise ValueError(f"weights must be a dict with keys among {names}, but is {weights!r}.")
    return [_term(residual_fn[n], batch[n], weights.get(n, 1.0), f"[{n!r}]") for n in names]


def check_terms(residual_fn: ResidualFns, batch: Tree) -> None:
    if callable(residual_fn):
        point_count(batch, "batch")
        return
    if not isinstance(residual_fn, Mapping) or not residual_fn:
        raise TypeError(
            "residual_fn must be a function residual_fn(params, point), or a dict of them, "
            f"but is {residual_fn!r}."
        )
    names = sorted(residual_fn)
    if not isinstance(batch, Mapping) or sorted(batch) != names:
        found = f"has {sorted(batch)}" if isinstance(batch, Mapping) else "is not a dict"
        raise ValueError(f"batch must have residual_fn's keys, {names}, but {found}.")
    for name in names:
        point_count(batch[name], f"batch[{name!r}]")


def _term(function: ResidualFn, points: Tree, weight: Any, label: str) -> Term:
    checks.number(f"weights{label}", weight)
    size = point_count(points, f"batch{label}")
    return Term(function, jax.tree.map(jnp.asarray, points), jnp.full(size, weight / size))


def point_count(points: Tree, name: str) -> int:
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(points)]
    sizes = {shape[0] if shape else 0 for shape in shapes}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            f"Every array in {name} needs the same, non-empty leading axis, one entry for each "
            f"point, but the shapes are {shapes[:6]}."
        )
    return sizes.pop()


def flat_residual(value: Any, holomorphic: bool = False) -> jax.Array:
    """One point's residual as a vector. A complex entry becomes its real and imaginary parts."""
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(value)]
    flat = jnp.concatenate(leaves) if leaves else jnp.zeros(0)
    if flat.size == 0 or not jnp.issubdtype(flat.dtype, jnp.inexact):
        raise TypeError(
            f"residual_fn must return a floating-point scalar or array, but returned {value!r}."
        )
    if jnp.iscomplexobj(flat) and not holomorphic:
        return jnp.stack([flat.real, flat.imag], axis=-1).reshape(-1)
    return flat


def residuals(term: Term, params: Tree, chunk_size: int | None) -> jax.Array:
    """The unweighted residuals, as (point, output)."""
    return map_points(lambda at: flat_residual(term.function(params, at)), term.points, chunk_size)


def weighted(term: Term, values: jax.Array) -> jax.Array:
    return trees.cast(jnp.sqrt(term.weights), values.dtype)[:, None] * values


def divisible(term: Term, devices: Devices) -> Term:
    """The term, padded so that each device gets as many points."""
    return (
        term if term.size % devices.count == 0 else devices.replicated(term).padded(devices.count)
    )
