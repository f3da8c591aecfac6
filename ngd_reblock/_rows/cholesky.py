"""Cholesky factors of shifted Gram matrices, with a fallback for rounding."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import ArrayLike

from ngd_reblock._machine import profile
from ngd_reblock._machine.devices import Devices
from ngd_reblock._trees import matmul

_PANEL_WIDTH = 128
_MOST_PANELS = 8


class Cholesky(NamedTuple):
    """G + shift·I = Uᴴ U. `raised` says that the shift is above the one asked for."""

    upper: jax.Array
    shift: jax.Array
    raised: jax.Array

    def solve(self, rhs: jax.Array) -> jax.Array:
        return cho_solve((self.upper, False), rhs)

    def preconditioner(self) -> Callable[[jax.Array], jax.Array]:
        """`solve` for many calls. A substitution goes row by row, which leaves a GPU idle."""
        if not profile.current().wide:
            return self.solve
        inverse = self.inverse()
        return lambda rhs: matmul(matmul(inverse, rhs).conj(), inverse).conj()

    def inverse(self) -> jax.Array:
        """U⁻ᴴ, which turns substitutions into products."""
        identity = jnp.eye(len(self.upper), dtype=self.upper.dtype)
        return solve_triangular(self.upper, identity, trans="C")


def factorise(
    gram: jax.Array,
    shift: ArrayLike,
    devices: Devices | None = None,
    first_raise: float | None = None,
) -> Cholesky:
    """Factor G + shift·I, raising the shift tenfold for as long as rounding dominates a pivot.

    The first raise is to at least `first_raise` rounding errors of the largest entry.
    """
    diagonal = jnp.diagonal(gram).real
    eps = jnp.finfo(diagonal.dtype).eps
    largest = jnp.max(diagonal)
    floor = jnp.where(largest > 0, (first_raise or max(len(diagonal), 100)) * eps * largest, 1)
    asked = jnp.asarray(shift, diagonal.dtype)

    def attempt(shift: jax.Array) -> tuple[jax.Array, jax.Array]:
        # G is Hermitian, so its conjugate, read transposed, is G in LAPACK's column order.
        shifted = (gram.conj() + shift * jnp.eye(len(gram), dtype=gram.dtype)).T
        # As U the factor leaves the loop in LAPACK's order, where L would be copied again.
        return _cholesky(shifted, devices or Devices()).conj().T, shift

    def should_retry(state: tuple[jax.Array, jax.Array]) -> jax.Array:
        factor, shift = state
        sound = jnp.all(jnp.diagonal(factor).real ** 2 > 16 * eps * diagonal)
        return ~sound & jnp.isfinite(largest) & (shift < 10 * jnp.maximum(largest, floor))

    def retry(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return attempt(jnp.maximum(10 * state[1], floor))

    first = attempt(asked)
    with jax.named_scope("higher_shift"):
        upper, used = jax.lax.while_loop(should_retry, retry, first)
    return Cholesky(upper, used, used > asked)


def _cholesky(matrix: jax.Array, devices: Devices) -> jax.Array:
    """On several devices, a panel of columns at a time, with each panel's rows shared out."""
    size = len(matrix)
    panels = min(size // _PANEL_WIDTH, _MOST_PANELS)
    if devices.count == 1 or panels < 2:
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    width = math.ceil(size / (panels * devices.count)) * devices.count
    padding = jnp.arange(panels * width) >= size
    work = jnp.pad(matrix, (0, len(padding) - size)) + jnp.diag(padding)
    for start in range(0, len(work), width):
        here, share = slice(start, start + width), (len(work) - start) // devices.count
        rows = jax.lax.dynamic_slice_in_dim(work, start + devices.index * share, share)
        own = rows[:, here] - matmul(rows[:, :start], work[here, :start].conj().T)
        corner = jax.lax.linalg.cholesky(devices.gather(own)[:width], symmetrize_input=False)
        own = solve_triangular(corner, own.conj().T, lower=True).conj().T
        work = work.at[start:, here].set(devices.gather(own).at[:width].set(corner))
    return jnp.tril(work)[:size, :size]
