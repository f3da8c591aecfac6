"""The outcome of a solve, as an integer that survives `jax.jit`."""

import enum

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """How a solve ended. Larger is worse. Compare directly: `sol.status == Status.OK`.

    Attributes:
        OK: the answer is the one asked for.
        STABILISED: rounding made the shifted matrix indefinite, so the shift was raised.
        NOT_CONVERGED: the budget ran out before the tolerance was met.
        DIVERGED: the iterates grew without bound. There is no answer.
        NONFINITE: the rows or the right-hand side held NaN or Inf. There is no answer.
    """

    OK = 0
    STABILISED = 1
    NOT_CONVERGED = 2
    DIVERGED = 3
    NONFINITE = 4


def flag(condition: ArrayLike, status: Status) -> jax.Array:
    """`status` where the condition holds and OK elsewhere. Combine flags with `jnp.maximum`."""
    return jnp.where(condition, int(status), int(Status.OK)).astype(jnp.int32)


def has_answer(status: jax.Array) -> jax.Array:
    return status < int(Status.DIVERGED)
