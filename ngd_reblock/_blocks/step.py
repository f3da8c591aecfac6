"""The block step that every solver and adapter is built on."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import ArrayLike

from ngd_reblock import _trees as trees
from ngd_reblock._trees import Tree


class Block(Protocol):
    """A few rows A_S of a least-squares problem."""

    @property
    def residual(self) -> jax.Array:
        """The right-hand side b_S."""

    def gram(self) -> jax.Array:
        """A_S A_Sᴴ."""

    def matvec(self, x: Any, /) -> jax.Array:
        """A_S x."""

    def rmatvec(self, y: jax.Array, /) -> Any:
        """A_Sᴴ y."""


class Step(NamedTuple):
    x: Tree
    dual: jax.Array
    misfit: jax.Array


def block_step(
    block: Block, x: Tree, target: jax.Array, mass: Callable[[jax.Array], jax.Array]
) -> Step:
    """x + A_Sᴴ z with z = M (target − A_S x). ReBlocK's M is a `Cholesky.solve`.

    None stands for x = 0, and saves a product.
    """
    misfit = target if x is None else target - block.matvec(x)
    dual = mass(misfit)
    change = block.rmatvec(dual)
    return Step(change if x is None else trees.add(x, change), dual, misfit)


class Cholesky(NamedTuple):
    """The factor of G + shift·I. `raised` says that the shift is above the one asked for."""

    lower: jax.Array
    shift: jax.Array
    raised: jax.Array

    def solve(self, rhs: jax.Array) -> jax.Array:
        return cho_solve((self.lower, True), rhs)

    def inverse(self) -> jax.Array:
        """L⁻¹, which turns substitutions into products."""
        return solve_triangular(
            self.lower, jnp.eye(len(self.lower), dtype=self.lower.dtype), lower=True
        )


def factorise(gram: jax.Array, shift: ArrayLike) -> Cholesky:
    """Factor G + shift·I, raising the shift tenfold for as long as rounding dominates a pivot."""
    diagonal = jnp.diagonal(gram).real
    eps = jnp.finfo(diagonal.dtype).eps
    largest = jnp.max(diagonal)
    floor = jnp.where(largest > 0, max(len(diagonal), 100) * eps * largest, 1)
    asked = jnp.asarray(shift, diagonal.dtype)

    def attempt(shift: jax.Array) -> tuple[jax.Array, jax.Array]:
        # G is Hermitian, so its conjugate, read transposed, is G in LAPACK's column order.
        shifted = (gram.conj() + shift * jnp.eye(len(gram), dtype=gram.dtype)).T
        return jax.lax.linalg.cholesky(shifted, symmetrize_input=False), shift

    def should_retry(state: tuple[jax.Array, jax.Array]) -> jax.Array:
        lower, shift = state
        sound = jnp.all(jnp.diagonal(lower).real ** 2 > 16 * eps * diagonal)
        return ~sound & jnp.isfinite(largest) & (shift < 10 * jnp.maximum(largest, floor))

    def retry(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return attempt(jnp.maximum(10 * state[1], floor))

    lower, used = jax.lax.while_loop(should_retry, retry, attempt(asked))
    return Cholesky(lower, used, used > asked)
