"""Units for physical constants, whose sizes can differ from the weights' by many powers of ten.

One damping serves all parameters, so a constant near 1e3 would never move, and the huge column of
one near 1e-7 would leave the others below rounding. So the step is solved in units that are 1 for
an ordinary parameter, its own size for a large one, less for one whose column stands far above the
rest, and more for one whose column starts far below. Units are powers of two, which round nothing.
Any entry of a small leaf may be a constant; a network's large leaves are left alone, and keep their
factored rows.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock import _trees as trees
from ngd_reblock._rows.step import Block
from ngd_reblock._rows.vectors import Vector

SMALL_LEAF = 16
_LARGE_VALUE = 10.0
_TALLEST_COLUMN = 100.0  # In units of the median column.
_WIDEST_RANGE = 1e6  # From the tallest column to the shortest. Its square is still above rounding.
_PROBES = 8
_STEPS_BETWEEN_PROBES = 16
_UPHEAVAL = 30.0


def constant_count(params: Vector) -> int:
    return sum(leaf.size for leaf in params if leaf.size <= SMALL_LEAF)


def _natural_unit(value: jax.Array) -> jax.Array:
    return jnp.where(jnp.abs(value) > _LARGE_VALUE, jnp.abs(value), 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Units:
    """One array for each small leaf, and None for the others."""

    leaves: list[Any]

    @classmethod
    def of(cls, params: Vector, reach: jax.Array | None) -> "Units":
        """A `reach` of None gives no units at all, and a zero in it is not yet measured."""
        leaves: list[Any] = [None] * len(params)
        start = 0
        for position, leaf in enumerate(params):
            if reach is None or leaf.size > SMALL_LEAF:
                continue
            own, size = reach[start : start + leaf.size].reshape(leaf.shape), jnp.abs(leaf)
            most = jnp.maximum(_natural_unit(leaf), own / _WIDEST_RANGE)
            least = jnp.clip(size, jnp.finfo(size.dtype).tiny ** 0.5, 1)
            unit = jnp.clip(jnp.where(own > 0, own, most), least, most)
            power = jnp.round(jnp.log2(unit)).astype(jnp.int32)
            leaves[position] = jnp.ldexp(jnp.ones_like(size), power)
            start += leaf.size
        return cls(leaves)

    def times(self, x: Vector) -> Vector:
        return [a if unit is None else a * unit for a, unit in zip(x, self.leaves)]

    def into(self, x: Vector) -> Vector:
        return [a if unit is None else a / unit for a, unit in zip(x, self.leaves)]

    def far_above(self, other: "Units") -> jax.Array:
        """Whether what was learnt in these units is useless in the other's."""
        pairs = zip(jax.tree.leaves(self), jax.tree.leaves(other))
        return jnp.any(jnp.array([jnp.any(ours > _UPHEAVAL * theirs) for ours, theirs in pairs]))


def next_reach(
    block: Block, params: Vector, units: Units, reach: jax.Array, count: jax.Array
) -> jax.Array:
    """Now and then, estimate the columns' norms from products with random vectors."""

    def measure() -> jax.Array:
        residual = block.residual
        probes = np.random.default_rng(0).standard_normal((_PROBES, len(residual)), np.float32)
        products = jax.lax.map(lambda probe: block.rmatvec(probe.astype(residual.dtype)), probes)
        columns = units.into([jnp.sqrt(jnp.mean(jnp.abs(p) ** 2, axis=0)) for p in products])
        # A constant counts by its effect in proportion to its size, which has no unit.
        effects = jnp.concatenate(
            [
                jnp.ravel(column if unit is None else column * jnp.abs(leaf))
                for column, unit, leaf in zip(columns, units.leaves, params)
            ]
        )
        median = jnp.sort(effects)[-1 - jnp.sum(effects > 0) // 2]  # Of those that are not zero.
        own = [jnp.ravel(c) for c, unit in zip(columns, units.leaves) if unit is not None]
        found = trees.ratio(_TALLEST_COLUMN * median, jnp.concatenate(own))
        # A column that shrinks later is a saturated neuron's, and long steps in it would do harm.
        small = [jnp.ravel(leaf) for leaf in params if leaf.size <= SMALL_LEAF]
        bound = _WIDEST_RANGE * _natural_unit(jnp.concatenate(small))
        found = jnp.where((reach == 0) | (reach > _UPHEAVAL * bound), found, jnp.fmin(found, bound))
        return jnp.where(jnp.isfinite(found), found, 0).astype(reach.dtype)

    return jax.lax.cond(count % _STEPS_BETWEEN_PROBES == 0, measure, lambda: reach)
