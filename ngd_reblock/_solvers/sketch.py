"""A mass from folded rows, which needs no exact Gram matrix.

Each row is written out once. Its entries get fixed random signs and are added up into a few
columns (a CountSketch). With s columns for N rows, the folded rows' Gram matrix is within a
factor (1 ± √(N/s))² of the true one in every direction, whatever the shift. With fewer columns
than rows, they span the top of its spectrum, and a larger shift stands in for the rest.
"""

import math
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock import _trees as trees
from ngd_reblock._machine.devices import Devices
from ngd_reblock._rows.cholesky import Cholesky, factorise
from ngd_reblock._rows.implicit import ImplicitPart
from ngd_reblock._rows.rows import Rows, centre, dense_rows
from ngd_reblock._rows.stored import StoredPart
from ngd_reblock._rows.vectors import Vector, flatten, in_precision
from ngd_reblock._solvers.cholesky import Factor
from ngd_reblock._solvers.plan import Plan

_MARGIN = 3
_MOST_PIECES = 32  # XLA fuses a sum of slices into one loop, but compiles each of them.
_FALL_OF_THE_TAIL = 10  # From half of the columns to all. Passes vary little with it.


@dataclass(frozen=True)
class Folded:
    """The smaller of B Bᴴ and BᴴB, for the folded rows B."""

    matrix: jax.Array
    columns: Rows[StoredPart] | None  # This device's rows of B, transposed, if the matrix is BᴴB.
    rows: Rows

    @classmethod
    def of(cls, rows: Rows[ImplicitPart], plan: Plan) -> "Folded":
        assert plan.width is not None
        folded = _fold(rows, plan.width, plan.mass_dtype)
        if rows.residual.size <= plan.width:
            return cls(folded.gram(), None, rows)
        own = jnp.concatenate([jax.lax.collapse(part.dense, 0, 2) for part in folded.parts])
        columns = dense_rows([trees.adjoint(own)[:, None]], Devices())
        return cls(rows.devices.sum(columns.gram()), columns, rows)

    @property
    def trace(self) -> jax.Array:
        return jnp.diagonal(self.matrix).real.sum().astype(jnp.finfo(self.rows.dtype).dtype)

    def factorise(self, shift: jax.Array) -> Factor:
        size, devices = len(self.matrix), self.rows.devices
        # Independent rounding errors in the entries add up to about this in the spectrum.
        rounding = _MARGIN * jnp.finfo(self.matrix.dtype).eps * self.trace / math.sqrt(size)
        safe = jnp.maximum(shift, rounding)
        if self.columns is None:
            factor = factorise(self.matrix, safe, devices, first_raise=1)
            return Factor(
                lambda r: factor.solve(r.astype(self.matrix.dtype)).astype(r.dtype), shift
            )
        # A pivot is what earlier columns miss of a new one, and so measures the spectrum's tail.
        half = factorise(self.matrix[: size // 2, : size // 2], rounding, devices, first_raise=1)
        tail = jnp.mean(jnp.diagonal(half.upper).real[-16:] ** 2) / _FALL_OF_THE_TAIL
        factor = factorise(self.matrix, safe + tail, devices, first_raise=1)
        return Factor(partial(self._woodbury, factor), shift)

    def _woodbury(self, factor: Cholesky, rhs: jax.Array) -> jax.Array:
        assert self.columns is not None
        devices, pieces = self.rows.devices, self.rows.divide(rhs)
        own = jnp.concatenate([piece.reshape(-1) for piece in pieces])
        overlap = devices.sum(self.columns.matvec([own.astype(self.matrix.dtype)]))
        rest = (own - self.columns.rmatvec(factor.solve(overlap))[0]) / factor.shift
        return devices.join(jnp.split(rest, np.cumsum([piece.size for piece in pieces])[:-1]))


def _fold(rows: Rows[ImplicitPart], width: int, precision: Any) -> Rows[StoredPart]:
    dtype = in_precision(rows.dtype, precision)

    def fold_row(row: Vector) -> jax.Array:
        flat = flatten(row, dtype)
        # The seed is fixed: the signs only set the speed.
        flat *= np.random.default_rng(0).choice([-1, 1], flat.size).astype(dtype)
        if flat.size > _MOST_PIECES * width:
            return jnp.pad(flat, (0, -flat.size % width)).reshape(-1, width).sum(0)
        pieces = (flat[start : start + width] for start in range(0, flat.size, width))
        return reduce(jnp.add, (jnp.pad(piece, (0, width - len(piece))) for piece in pieces))

    folded = dense_rows([part.map_rows(fold_row, precision) for part in rows.parts], rows.devices)
    weights = [part.scale**2 for part in rows.parts]
    return folded.weighted(weights) if rows.roots is None else centre(folded, weights)
