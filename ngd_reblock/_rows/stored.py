"""Rows with an exact Gram matrix: a dense matrix for some leaves, and factors for the rest."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._machine import profile
from ngd_reblock._machine.chunks import map_points, window
from ngd_reblock._rows.factors import Factors
from ngd_reblock._rows.vectors import Vector, flatten, sum_of_rows, unflatten

_LARGE_BYTES = 2**24


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StoredPart:
    """One term's rows on one device. Every array starts with the axes (point, output)."""

    residual: jax.Array
    dense: jax.Array
    factors: tuple[Factors | None, ...] = ()  # None where this term does not use the leaf.
    factored: tuple[bool, ...] = field(default=(False,), metadata=dict(static=True))  # By leaf.
    # (U, V), each with one more axis, where the Gram matrix is to lose U Vᴴ + V Uᴴ.
    correction: tuple[jax.Array, jax.Array] | None = None

    @property
    def points(self) -> int:
        return self.residual.shape[0]

    @property
    def outputs(self) -> int:
        return self.residual.shape[1]

    @property
    def overlaps(self) -> int:
        """Inner products of factors for one entry of the Gram matrix. A bias adds none."""
        return sum(2 * leaf.terms**2 for leaf in self.factors if leaf and leaf.left.shape[-1] > 1)

    def matvec(self, x: Vector) -> jax.Array:
        dtype = self.dense.dtype
        shares = [leaf.matvec(w) for leaf, w in zip(self.factors, self._pick(x, True)) if leaf]
        dense = trees.matmul(self.dense, flatten(self._pick(x, False), dtype))
        return dense + sum(trees.cast(share, dtype) for share in shares)

    def rmatvec(self, y: jax.Array, specs: Sequence[jax.ShapeDtypeStruct]) -> Vector:
        flat = sum_of_rows(y.conj(), self.dense).conj()
        weights = [
            trees.cast(leaf.rmatvec(y), spec.dtype).reshape(spec.shape)
            if leaf
            else trees.zeros_like(spec)
            for leaf, spec in zip(self.factors, self._pick(specs, True))
        ]
        return self._interleave(unflatten(flat, self._pick(specs, False)), weights)

    def squared_norms(self) -> jax.Array:
        shares = [leaf.squared_norms() for leaf in self.factors if leaf]
        return jnp.sum(jnp.abs(self.dense) ** 2, axis=-1) + sum(shares)

    def matrix(self, specs: Sequence[jax.ShapeDtypeStruct]) -> jax.Array:
        """The rows written out, with columns as in `flatten`."""
        dense = self.dense.reshape(self.residual.size, -1)
        if not self.factors:
            return dense
        weights = []
        for leaf, spec in zip(self.factors, self._pick(specs, True)):
            rows = leaf.expand() if leaf else jnp.zeros((len(dense), spec.size), spec.dtype)
            rows = rows if jnp.iscomplexobj(dense) else rows.conj()
            weights.append(trees.cast(rows, spec.dtype).reshape(len(dense), -1))

        def one_row(flat: jax.Array, weights: Vector) -> jax.Array:
            leaves = unflatten(flat, self._pick(specs, False))
            return flatten(self._interleave(leaves, weights), dense.dtype)

        return jax.vmap(one_row)(dense, weights)

    def padded(self, multiple: int) -> "StoredPart":
        """With rows of zeros up to a multiple of `multiple` points."""
        extra = -self.points % multiple
        if not extra:
            return self
        return jax.tree.map(lambda x: jnp.pad(x, [(0, extra)] + [(0, 0)] * (x.ndim - 1)), self)

    def map_windows(self, function: Callable, size: int, side_by_side: int) -> jax.Array:
        """`function` of each run of `size` points, stacked. The rows are read where they lie."""
        starts = jnp.arange(0, self.points, size)
        return map_points(lambda start: function(window(self, start, size)), starts, side_by_side)

    def scaled(self, factors: jax.Array) -> "StoredPart":
        factors = factors.astype(self.residual.real.dtype)
        return replace(
            self,
            residual=self.residual * factors[:, None],
            dense=_rescale(self.dense, 0, factors),
            factors=tuple(leaf and leaf.scaled(factors) for leaf in self.factors),
        )

    def centred(self, mean: Callable[[jax.Array], jax.Array], roots: jax.Array) -> "StoredPart":
        """`scaled`, with as much of the mean row taken out as the form allows."""

        def without_common_part(leaf: Factors) -> Factors:
            # a⊗g − ā⊗ḡ = (a − ā)⊗g + ā⊗(g − ḡ), which leaves little for a correction to cancel.
            left = jnp.broadcast_to(mean(leaf.left), leaf.left.shape)
            return replace(
                leaf,
                left=jnp.concatenate([leaf.left - left, left], axis=2),
                right=jnp.concatenate([leaf.right, leaf.right - mean(leaf.right)], axis=2),
            )

        factors = self.factors
        if jnp.finfo(self.dense.dtype).bits < 64:
            factors = tuple(leaf and without_common_part(leaf) for leaf in factors)
        scaled = replace(self, factors=factors).scaled(roots)
        return replace(scaled, dense=_rescale(self.dense, mean(self.dense), roots))

    def cross(self, other: "StoredPart") -> jax.Array:
        """The matrix of inner products between these rows and the other's."""
        shape = (self.residual.size, other.residual.size)
        width = self.dense.shape[-1]
        total = trees.matmul(
            self.dense.reshape(shape[0], width), other.dense.reshape(shape[1], width).conj().T
        )
        shares = [a.cross(b) for a, b in zip(self.factors, other.factors) if a and b]
        if shares:
            factored = jnp.asarray(sum(trees.cast(share, total.dtype) for share in shares))
            total += factored.transpose(1, 0, 3, 2).reshape(shape)
        if self.correction and other.correction:
            left = jnp.concatenate(self.correction, axis=-1).reshape(shape[0], -1)
            right = jnp.concatenate(other.correction[::-1], axis=-1).reshape(shape[1], -1)
            for ours, theirs in zip(left.T, right.T):
                total -= ours[:, None] * theirs.conj()
        return total

    def _pick(self, leaves: Sequence, factored: bool) -> list:
        return [leaf for leaf, kind in zip(leaves, self.factored) if kind == factored]

    def _interleave(self, dense: Vector, weights: Vector) -> Vector:
        queues = {False: iter(dense), True: iter(weights)}
        return [next(queues[kind]) for kind in self.factored]


def _rescale(rows: jax.Array, origin: jax.Array | int, factors: jax.Array) -> jax.Array:
    """A CPU overwrites large rows in a loop. Otherwise XLA copies them for each of their uses."""
    factors = factors[:, None, None]
    size = len(rows) // math.gcd(len(rows), 32)
    is_small = rows.size * rows.dtype.itemsize < _LARGE_BYTES
    if is_small or size == len(rows) or profile.current().wide:
        return (rows - origin) * factors

    def overwrite(turn: jax.Array, rows: jax.Array) -> jax.Array:
        old, scale = (jax.lax.dynamic_slice_in_dim(x, turn * size, size) for x in (rows, factors))
        return jax.lax.dynamic_update_slice_in_dim(rows, (old - origin) * scale, turn * size, 0)

    return jax.lax.fori_loop(0, len(rows) // size, overwrite, rows)
