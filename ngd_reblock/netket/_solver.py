"""A linear solver in NetKet's convention."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import netket as nk
from jax.flatten_util import ravel_pytree

from ngd_reblock import _trees as trees
from ngd_reblock._solvers.given import solve_positive, solve_shifted_rows
from ngd_reblock._solvers.problem import Accuracy, Settings
from ngd_reblock._status import Status, unless_failed
from ngd_reblock._trees import Tree

_COLUMNS_AT_A_TIME = 16


def solver(*, rtol: float = 1e-8, block_size: int | None = None, passes: int | None = None) -> Any:
    """For `SR(solver=)`, `TDVP(linear_solver=)`, and `linear_solver=` in `VMC_SR`.

    It takes any QGT or a dense positive semi-definite matrix, and returns `(x, info)`.
    `info` has `converged`, `residual`, `passes` and `status`. After NaN, x is zero.

    Args:
        rtol: the relative residual to reach, or what rounding allows if that is larger.
        block_size: rows in a block. None factors the whole system, unless it is a Jacobian
            with more than 12,000 rows and columns.
        passes: the most iterations.

    Returns:
        A function with the signature of NetKet's linear solvers.

    Examples:
        >>> x, info = solver()(2 * jnp.eye(2), jnp.ones(2))
        >>> x.round(6).tolist(), bool(info["converged"])
        ([0.5, 0.5], True)
    """
    return _Solver(
        Settings(block_size=block_size, passes=passes, rtol=rtol, accuracy=Accuracy.FULL)
    )


@dataclass(frozen=True)
class _Solver:
    settings: Settings

    def __call__(self, A: Any, b: Tree, x0: Tree = None, **ignored: Any) -> tuple[Tree, dict]:
        if getattr(A, "mode", None) == "imag":
            raise ValueError(
                "The imaginary part of the QGT is not positive semi-definite. "
                "Use nk.optimizer.solver.pinv_smooth for it."
            )
        if not hasattr(A, "to_dense"):
            A = jnp.asarray(A)
            size = sum(leaf.size for leaf in jax.tree.leaves(b))
            if A.shape != (size, size):
                raise ValueError(f"A must have shape {(size, size)} to match b, but has {A.shape}.")
        return _solve(self.settings, A, b, x0)


@partial(jax.jit, static_argnums=0)
def _solve(settings: Settings, A: Any, b: Tree, x0: Tree) -> tuple[Tree, dict]:
    rhs, unravel = ravel_pytree(b)
    if hasattr(A, "O") and A.scale is None:
        leading = 2 if A.mode == "complex" else 1
        leaves = [o.reshape(*o.shape[:leading], -1) for o in jax.tree.leaves(A.O)]
        rows = jnp.concatenate(leaves, axis=-1).reshape(-1, len(rhs))
        x, info = solve_shifted_rows(rows, A.diag_shift, rhs, settings)
    else:
        try:
            matrix = A.to_dense() if hasattr(A, "to_dense") else A
        except nk.errors.NonHolomorphicQGTOnTheFlyDenseRepresentationError:
            return _solve_in_real_parts(settings, A, b)
        x, info = solve_positive(matrix, rhs, None if x0 is None else ravel_pytree(x0)[0], settings)
    x, _ = unless_failed(info.status, x, None, None)
    converged = info.status < int(Status.NOT_CONVERGED)
    solution = x if isinstance(b, jax.Array) and b.ndim == 1 else unravel(trees.cast(x, rhs.dtype))
    return solution, {"converged": converged, **info._asdict()}


def _solve_in_real_parts(settings: Settings, A: Any, b: Tree) -> tuple[Tree, dict]:
    """A QGT that is not declared holomorphic is linear only over real and imaginary parts."""
    parts, join = nk.jax.tree_to_real(b)
    rhs, unravel = ravel_pytree(parts)

    def column(index: jax.Array) -> jax.Array:
        unit = join(unravel(jnp.zeros_like(rhs).at[index].set(1)))
        return ravel_pytree(nk.jax.tree_to_real(A @ unit)[0])[0]

    matrix = jax.lax.map(column, jnp.arange(len(rhs)), batch_size=_COLUMNS_AT_A_TIME)
    x, info = _solve(settings, matrix, rhs, None)
    return join(unravel(x)), info
