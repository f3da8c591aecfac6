"""Tail averages in O(n) memory, and a stopping rule built on them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._trees import Tree

_FIRST_CHECK = 32


class Average(NamedTuple):
    """Unused fields are None.

    The anytime form keeps the mean of the iterates since the last power of two, and the mean of
    the window before. `changes` has the relative gaps between the last three whole windows.
    """

    recent: Tree
    earlier: Tree
    changes: jax.Array | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Averaging:
    """After `burn_in` steps, or anytime, or with neither the last iterate."""

    burn_in: Any
    anytime: bool = field(metadata=dict(static=True))

    def init(self, x: Tree, dtype: Any) -> Average:
        if self.anytime:
            return Average(x, x, jnp.full(2, jnp.finfo(dtype).max, dtype))
        return Average(None if self.burn_in is None else x, None, None)

    def update(self, average: Average, x: Tree, steps: jax.Array, counts: jax.Array) -> Average:
        """Take in x, the iterate after `steps` steps, unless `counts` is False."""
        if average.recent is None:
            return average
        start = _last_power_of_two(steps - 1) if self.anytime else self.burn_in
        share = jnp.where(counts, 1 / jnp.maximum(steps - start, 1).astype(float), 0)
        recent = _blend(average.recent, x, share)
        changes = average.changes
        if changes is None:
            return Average(recent, None, None)

        def close_window() -> tuple[Tree, jax.Array]:
            gap = trees.norm(trees.subtract(recent, average.earlier))
            change = trees.ratio(gap, trees.norm(recent))
            return recent, jnp.roll(changes, 1).at[0].set(change.astype(changes.dtype))

        closes = counts & (steps == _last_power_of_two(steps))
        return Average(recent, *jax.lax.cond(closes, close_window, lambda: tuple(average[1:])))

    def value(self, average: Average, x: Tree, steps: jax.Array) -> Tree:
        if not self.anytime:
            return x if average.recent is None else average.recent
        start = _last_power_of_two(steps)
        share = (steps - start) / jnp.maximum(steps - start // 2, 1).astype(float)
        return _blend(average.earlier, average.recent, share)


def has_settled(average: Average, steps: jax.Array, tol: Any) -> jax.Array:
    """Whether the means of successive windows agree to `tol`, twice running, ever more closely.

    The residual cannot tell, since on an inconsistent system it never vanishes. A gap that is
    small because the iteration is slow doubles with the window, while Monte Carlo noise shrinks.
    """
    assert average.changes is not None
    latest, before = average.changes
    shrinking = (latest <= before) | (latest <= 10 * jnp.finfo(latest.dtype).eps)
    return (steps >= _FIRST_CHECK) & (jnp.maximum(latest, before) <= tol) & shrinking


def _blend(mean: Tree, x: Tree, share: jax.Array) -> Tree:
    def leafwise(old: jax.Array, new: jax.Array) -> jax.Array:
        return jnp.where(share == 1, new, old + share.astype(old.real.dtype) * (new - old))

    return jax.tree.map(leafwise, mean, x)


def _last_power_of_two(n: jax.Array) -> jax.Array:
    n = n.astype(jnp.int32)
    return jnp.where(n > 0, 1 << jnp.maximum(31 - jax.lax.clz(n), 0), 0)
