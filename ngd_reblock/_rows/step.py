"""The block step that every solver and adapter is built on."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax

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
    block: Block, x: Tree, target: jax.Array, precondition: Callable[[jax.Array], jax.Array]
) -> Step:
    """x + A_Sᴴ z with z = M (target − A_S x). ReBlocK's M is a `Cholesky.solve`.

    None stands for x = 0, and saves a product.
    """
    misfit = target if x is None else target - block.matvec(x)
    dual = precondition(misfit)
    change = block.rmatvec(dual)
    return Step(change if x is None else trees.add(x, change), dual, misfit)
