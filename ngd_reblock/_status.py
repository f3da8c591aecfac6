"""The outcome of a solve, as an integer that survives `jax.jit`."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ngd_reblock import _trees as trees
from ngd_reblock._trees import Tree


class Status(enum.IntEnum):
    """How a solve ended. Larger is worse. Compare directly: `sol.status == Status.OK`.

    Attributes:
        OK: the answer is the one asked for.
        STABILISED: the shift is near rounding, so it was raised, or the answer has few digits.
        NOT_CONVERGED: the budget ran out before the tolerance was met.
        DIVERGED: the iterates grew without bound, the solve found nothing better than no step, or
            the last step ruined the state and is undone. There is no answer.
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


def unless_failed(
    status: jax.Array, update: Tree, state: Tree, old_state: Tree
) -> tuple[Tree, Tree]:
    """Every adapter's rule: a step with no answer gives a zero update, and keeps the old state."""
    return trees.where(has_answer(status), (update, state), (trees.zeros_like(update), old_state))


class SolveInfo(NamedTuple):
    """A report on one solve.

    Attributes:
        residual: the relative residual of the linear system that was solved.
        passes: its iterations.
        status: a `Status`.
    """

    residual: jax.Array
    passes: jax.Array
    status: jax.Array


def report(
    values: Tree,
    residual: jax.Array,
    iterations: ArrayLike,
    stabilised: ArrayLike,
    missed: ArrayLike,
    is_harmful: ArrayLike = False,
) -> SolveInfo:
    """The worst status that applies. All of `values` must be finite for there to be an answer."""
    flags = [
        flag(stabilised, Status.STABILISED),
        flag(missed, Status.NOT_CONVERGED),
        flag(is_harmful, Status.DIVERGED),
        flag(~trees.all_finite((values, residual)), Status.NONFINITE),
    ]
    return SolveInfo(residual, jnp.asarray(iterations, jnp.int32), jnp.max(jnp.stack(flags)))
