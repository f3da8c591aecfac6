"""The rows of one loss term: a dense matrix for some leaves, factors for the rest."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._blocks.factors import Factors


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Part:
    """Every array starts with the axes (point, output)."""

    residual: jax.Array
    dense: jax.Array
    factors: tuple[Factors | None, ...]  # None where this term does not use the leaf.
    # (U, V), each with one more axis, where the Gram matrix is to lose U Vᴴ + V Uᴴ.
    correction: tuple[jax.Array, jax.Array] | None = None

    @property
    def points(self) -> int:
        return self.residual.shape[0]

    @property
    def outputs(self) -> int:
        return self.residual.shape[1]

    def window(self, start: jax.Array | int, size: int) -> "Part":
        return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, size), self)

    def padded(self, multiple: int) -> "Part":
        """With rows of zeros up to a multiple of `multiple` points."""
        extra = -self.points % multiple
        if not extra:
            return self
        return jax.tree.map(lambda x: jnp.pad(x, [(0, extra)] + [(0, 0)] * (x.ndim - 1)), self)

    def grouped(self, size: int) -> "Part":
        """Parts of `size` points, stacked along a new leading axis."""
        padded = self.padded(size)
        return jax.tree.map(lambda x: x.reshape(len(x) // size, size, *x.shape[1:]), padded)

    def scaled(self, factors: jax.Array) -> "Part":
        factors = factors.astype(self.residual.real.dtype)
        return Part(
            self.residual * factors[:, None],
            self.dense * factors[:, None, None],
            tuple(leaf and leaf.scaled(factors) for leaf in self.factors),
        )

    def cross(self, other: "Part") -> jax.Array:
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
