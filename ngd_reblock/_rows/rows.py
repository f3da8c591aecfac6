"""The Jacobian rows of several terms over several devices, in any form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Generic, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._machine.devices import Devices
from ngd_reblock._rows.gram import gram
from ngd_reblock._rows.stored import StoredPart
from ngd_reblock._rows.vectors import Vector, pack, sum_of_rows, unpack


class Part(Protocol):
    """One term's rows on one device. Vectors over them have the axes (point, output)."""

    @property
    def residual(self) -> jax.Array: ...

    def matvec(self, x: Vector) -> jax.Array: ...

    def rmatvec(self, y: jax.Array, specs: Sequence[jax.ShapeDtypeStruct]) -> Vector: ...

    def squared_norms(self) -> jax.Array: ...

    def scaled(self, factors: jax.Array) -> Self:
        """Each point's rows and residuals times its factor."""

    def centred(self, mean: Callable[[jax.Array], jax.Array], roots: jax.Array) -> Self:
        """Scaled by `roots`, after taking out any one row that is near the mean."""


AnyPart = TypeVar("AnyPart", bound=Part)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows(Generic[AnyPart]):
    """Each device keeps its own points, and sees whole vectors and the whole Gram matrix.

    Rows are complex only for a holomorphic function. Otherwise a complex parameter counts as
    two real ones, and `rmatvec` is the adjoint under the real inner product Re(xᴴy).
    """

    parts: tuple[AnyPart, ...]
    specs: tuple[jax.ShapeDtypeStruct, ...] = field(metadata=dict(static=True))
    factored: tuple[bool, ...] = field(metadata=dict(static=True))
    reasons: tuple[str, ...] = field(metadata=dict(static=True))
    devices: Devices = field(metadata=dict(static=True))
    # U, where these rows are (I − U Uᵀ) times the parts': the roots of the weights, by output.
    roots: jax.Array | None = None
    # Whether vectors over the parameters come and go as `pack` makes them.
    is_packed: bool = field(default=False, metadata=dict(static=True))

    @property
    def packed(self) -> "Rows[AnyPart]":
        return replace(self, is_packed=True)

    @property
    def dtype(self) -> Any:
        return self.parts[0].residual.dtype

    @property
    def residual(self) -> jax.Array:
        return self.devices.join([part.residual for part in self.parts])

    def matvec(self, x: Vector) -> jax.Array:
        x = unpack(x, list(self.specs)) if self.is_packed else x
        return self.project(self.devices.join([part.matvec(x) for part in self.parts]))

    def rmatvec(self, y: jax.Array) -> Vector:
        pieces = self.divide(self.project(y.astype(self.dtype)))
        shares = [part.rmatvec(piece, self.specs) for part, piece in zip(self.parts, pieces)]
        # If flat shares are added, XLA fuses the sum into a product, for which it copies the rows.
        total = reduce(trees.add, shares)
        return self.devices.sum(pack(total) if self.is_packed else total)

    def squared_norms(self) -> jax.Array:
        """One for each row, ordered as `residual`. Not for centred rows."""
        return self.devices.join([part.squared_norms() for part in self.parts])

    def weighted(self, weights: list[jax.Array]) -> "Rows[AnyPart]":
        """Rows and residuals times the root of their point's weight, given for each part."""
        parts = [part.scaled(jnp.sqrt(w)) for part, w in zip(self.parts, weights)]
        return replace(self, parts=tuple(parts))

    def project(self, y: jax.Array) -> jax.Array:
        if self.roots is None:
            return y
        return y - trees.matmul(self.roots, trees.matmul(self.roots.T, y))

    def divide(self, y: jax.Array) -> list[jax.Array]:
        """This device's entries of y for each part, with the axes (point, output, …)."""
        pieces = self.devices.divide(y, [part.residual.size for part in self.parts])
        return [
            piece.reshape(*part.residual.shape, *y.shape[1:])
            for piece, part in zip(pieces, self.parts)
        ]

    def gram(self: "Rows[StoredPart]") -> jax.Array:
        return gram(self.corrected_parts(), self.devices)

    def corrected_parts(self: "Rows[StoredPart]") -> tuple[StoredPart, ...]:
        """The parts, with the low-rank change that centring makes to their Gram matrix."""
        if self.roots is None:
            return self.parts
        plain = replace(self, roots=None)
        images = jnp.stack([plain.matvec(plain.rmatvec(u)) for u in self.roots.T], axis=1)
        (u,), (v,) = self.divide(self.roots), self.divide((images + self.project(images)) / 2)
        return (replace(self.parts[0], correction=(u, v)),)

    def matrix(self: "Rows[StoredPart]") -> jax.Array:
        """All rows written out, on every device, with columns as in `flatten`."""
        pieces = [self.devices.gather(part.matrix(self.specs)) for part in self.parts]
        return self.project(jnp.concatenate(pieces))


def dense_rows(matrices: Sequence[jax.Array], devices: Devices) -> Rows[StoredPart]:
    """Rows over one flat leaf, from this device's arrays with the axes (point, output, column)."""
    parts = tuple(StoredPart(jnp.zeros(x.shape[:2], x.dtype), x) for x in matrices)
    spec = jax.ShapeDtypeStruct(matrices[0].shape[2:], matrices[0].dtype)
    return Rows(parts, (spec,), (False,), ("given",), devices)


def centre(rows: Rows, term_weights: list[jax.Array]) -> Rows:
    """Rows √w_i (a_i − Σ_j w_j a_j) from one term's unscaled rows. The weights sum to one."""
    (part,) = rows.parts
    weights = term_weights[0].astype(jnp.finfo(rows.dtype).dtype)

    def mean(x: jax.Array) -> jax.Array:
        return rows.devices.sum(sum_of_rows(weights, x))

    roots = jnp.sqrt(weights)
    part = replace(part, residual=part.residual - mean(part.residual)).centred(mean, roots)
    if isinstance(part, StoredPart) and not part.factors:
        return replace(rows, parts=(part,))
    outputs = jnp.eye(part.residual.shape[1], dtype=roots.dtype)
    by_output = jnp.kron(rows.devices.gather(roots)[:, None], outputs)
    return replace(rows, parts=(part,), roots=by_output.astype(rows.dtype))
