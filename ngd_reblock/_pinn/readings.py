"""Terms that `fit` is told are noisy data, and the weights that their noise gives them."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ngd_reblock._pinn.held_out import Points, all_points
from ngd_reblock._pinn.step.weighting import Constrained
from ngd_reblock._storage.leaves import to_host
from ngd_reblock._tracing.terms import ResidualFns
from ngd_reblock._trees import Tree

_BATCHES_SEARCHED = 64  # For all the data points, where each batch has only some of them.


def term_names(residual_fn: ResidualFns) -> list[str]:
    return ["residual"] if callable(residual_fn) else sorted(residual_fn)


def deviations(noise: Any, residual_fn: ResidualFns) -> dict[int, np.ndarray]:
    """The checked standard deviations, by the term's position."""
    names = term_names(residual_fn)
    if noise is None:
        return {}
    noise = {names[0]: noise} if callable(residual_fn) and not isinstance(noise, Mapping) else noise
    if not isinstance(noise, Mapping) or not set(noise) <= set(names):
        raise ValueError(
            f"noise must be a dict of standard deviations with keys among {names}, not {noise!r}."
        )
    found = {i: np.squeeze(noise[name]) for i, name in enumerate(names) if name in noise}
    for position, sigma in found.items():
        is_real = sigma.dtype.kind in "fiu" and sigma.ndim <= 1
        if not is_real or not np.all((sigma > 0) & (sigma < np.inf)):
            raise ValueError(
                f"noise[{names[position]!r}] must be a positive number, or one for each point, "
                f"but is {sigma!r}. Outputs that differ in their noise need a term each."
            )
    return {position: sigma.astype(float) for position, sigma in found.items()}


class Readings(NamedTuple):
    names: list[str]  # Of all terms.
    precisions: dict[int, np.ndarray]  # 1/σ² of each data point, by the term's position.
    batch: Tree  # It has every data point once, and is on the host.

    @classmethod
    def of(
        cls, sigmas: dict[int, np.ndarray], residual_fn: ResidualFns, points: Points, key: jax.Array
    ) -> "Readings":
        names, precisions = term_names(residual_fn), {}

        def by_name(batch: Tree) -> dict[str, Tree]:
            return {names[0]: batch} if callable(residual_fn) else dict(batch)

        batch, unseen = by_name(jax.tree.map(to_host, points.batch)), points.unseen(residual_fn)
        for position, sigma in sigmas.items():
            name = names[position]
            if unseen[position] and points.are_fresh:
                others = all_points(points.others(key, _BATCHES_SEARCHED))
                batch[name] = _distinct(by_name(others)[name])
            count = len(jax.tree.leaves(batch[name])[0])
            if sigma.ndim and (len(sigma) != count or unseen[position]):
                raise ValueError(
                    f"noise[{name!r}] has {len(sigma)} entries, so every batch, and held_out, must "
                    f"have those same data points in that order. They have {count} points, or "
                    "differ from each other. Otherwise divide the residual by σ, and pass 1."
                )
            precisions[position] = np.broadcast_to(sigma**-2, count)
        return cls(names, precisions, batch[names[0]] if callable(residual_fn) else batch)

    def settings(self, given: dict[str, Any], is_lone: bool) -> dict[str, Any]:
        """`reblock`'s keywords, with the weights of the data points and of their terms."""
        if not isinstance(given.get("weights", "auto"), str):
            raise ValueError("noise= sets the weights of all terms, so leave out weights=.")
        sums = {position: own.sum() for position, own in self.precisions.items()}
        weights = Constrained(tuple((i, float(x / max(sums.values()))) for i, x in sums.items()))
        factors = given.get("point_weights")
        for position, own in self.precisions.items():
            if np.ptp(own) > 0:
                name, weigh = self.names[position], partial(_factors, own / own.mean())
                others = {name: factors} if is_lone else dict(factors or {})
                others[name] = partial(weigh, others.get(name))
                factors = others[name] if is_lone else others
        return given | {"weights": weights, "point_weights": factors}


def _factors(own: np.ndarray, given: Any, params: Tree, points: Tree) -> Any:
    return own if given is None else own * given(params, points)


def _distinct(points: Tree) -> Tree:
    rows = np.hstack([x.reshape(len(x), -1).view(np.uint8) for x in jax.tree.leaves(points)])
    first = np.unique(rows, axis=0, return_index=True)[1]
    return jax.tree.map(lambda x: x[first], points)
