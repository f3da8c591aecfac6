"""The shifted solve over held rows: argmin ‖A x − b‖² + shift·‖x − x₀‖².

With x₀ = 0 this is SR, minSR and damped Gauss-Newton; with x₀ = momentum × the last direction
it is SPRING. The three routes give the same vector.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ngd_reblock import _trees as trees
from ngd_reblock._blocks.centred import CentredRows, centre
from ngd_reblock._blocks.columns import Vector, flatten, unflatten
from ngd_reblock._blocks.devices import Devices
from ngd_reblock._blocks.rows import Rows
from ngd_reblock._blocks.step import Cholesky, block_step, factorise
from ngd_reblock._blocks.terms import Term
from ngd_reblock._blocks.tracing import Jacobian
from ngd_reblock._solvers.passes import conjugate_gradients, sweep
from ngd_reblock._solvers.plan import Plan, Settings, choose_plan
from ngd_reblock._status import Status, flag
from ngd_reblock._trees import Tree


class SolveInfo(NamedTuple):
    """A report on one solve.

    Attributes:
        residual: the relative residual of the linear system that was solved.
        passes: passes over the rows.
        status: a `Status`.
    """

    residual: jax.Array
    passes: jax.Array
    status: jax.Array


def report(
    values: Tree, residual: jax.Array, passes: ArrayLike, stabilised: ArrayLike, missed: ArrayLike
) -> SolveInfo:
    """The worst status that applies. All of `values` must be finite for there to be an answer."""
    flags = [
        flag(stabilised, Status.STABILISED),
        flag(missed, Status.NOT_CONVERGED),
        flag(~trees.all_finite((values, residual)), Status.NONFINITE),
    ]
    return SolveInfo(residual, jnp.asarray(passes, jnp.int32), jnp.max(jnp.stack(flags)))


@dataclass(frozen=True)
class HeldRows:
    """Weighted rows with the matrices of their route, which serve any shift and right-hand side."""

    rows: Rows | CentredRows
    plan: Plan
    matrices: jax.Array

    @classmethod
    def of(cls, rows: Rows | CentredRows, plan: Plan) -> "HeldRows":
        if plan.route == "one_block":
            matrices = rows.gram()
        elif plan.route == "blocks":
            indices = jnp.arange(plan.blocks)
            matrices = jax.lax.map(lambda index: rows.piece(index, plan.blocks).gram(), indices)
        else:
            matrix = rows.own_matrix()
            matrices = rows.devices.sum(trees.matmul(matrix.conj().T, matrix))
        return cls(rows, plan, matrices)

    @property
    def trace(self) -> jax.Array:
        """Σ‖row‖², the trace of both the Gram matrix and the Gauss-Newton matrix."""
        return jnp.trace(self.matrices, axis1=-2, axis2=-1).real.sum()

    def factorise(self, shift: jax.Array) -> Cholesky:
        if self.plan.route != "blocks":
            return factorise(self.matrices, shift)
        factors = jax.lax.map(lambda gram: factorise(gram, shift), self.matrices)
        # Here a raised shift only alters the preconditioner, and not the answer.
        asked = jnp.full_like(factors.shift, shift)
        return factors._replace(shift=asked, raised=jnp.zeros_like(factors.raised))

    @property
    def rounding(self) -> float:
        return float(jnp.finfo(self.rows.dtype).eps)

    def solve(
        self, factors: Cholesky, rhs: jax.Array, x0: Vector, rtol: ArrayLike | None = None
    ) -> tuple[Vector, SolveInfo]:
        """`rhs` is ordered as `rows.residual`. The result may be non-finite: see the status."""
        rtol = self.plan.rtol if rtol is None else rtol
        stop_at = jnp.maximum(0 if rtol is None else rtol, self.rounding)
        if self.plan.route == "blocks":
            x, residual, passes = self._solve_blocks(factors, rhs, x0, stop_at)
        elif self.plan.route == "one_block":
            x, residual, passes = self._solve_one_block(factors, rhs, x0)
        else:
            x, residual, passes = self._solve_parameters(factors, rhs, x0)
        missed = rtol is not None and residual > stop_at
        return x, report((x, self.trace), residual, passes, jnp.any(factors.raised), missed)

    def _solve_one_block(self, factor: Cholesky, rhs: jax.Array, x0: Vector) -> tuple:
        x, y, start = block_step(self.rows, x0, rhs, factor.solve)
        left = rhs - self.rows.matvec(x) - factor.shift * y
        return x, trees.ratio(trees.norm(left), _reference(rhs, start)), 1

    def _solve_parameters(self, factor: Cholesky, rhs: jax.Array, x0: Vector) -> tuple:
        gradient = flatten(self.rows.rmatvec(rhs), self.rows.dtype)
        target = gradient + factor.shift * flatten(x0, self.rows.dtype)
        x = factor.solve(target)
        left = target - trees.matmul(self.matrices, x) - factor.shift * x
        return unflatten(x, x0), trees.ratio(trees.norm(left), trees.norm(target)), 1

    def _solve_blocks(self, factors: Cholesky, rhs: jax.Array, x0: Vector, rtol: jax.Array) -> tuple:
        rows, blocks, shift = self.rows, self.plan.blocks, factors.shift[0]
        start = self._by_block(rhs - rows.matvec(x0))
        reference = _reference(rhs, start)
        zero = trees.zeros_like(x0)
        x, left, passes = conjugate_gradients(
            lambda r: sweep(lambda index: rows.piece(index, blocks), factors, shift, r, zero),
            lambda x, y: self._by_block(rows.matvec(x)) + shift * y,
            x0,
            start,
            passes=self.plan.passes,
            tolerance=rtol * reference,
        )
        return x, trees.ratio(left, reference), passes

    def _by_block(self, vector: jax.Array) -> jax.Array:
        """Regroup from (term, device, block, row) to (block, term, device, row)."""
        blocks, devices = self.plan.blocks, self.rows.devices.count
        pieces, start = [], 0
        for part in self.rows.parts:
            size = part.residual.size * devices
            piece = vector[start : start + size].reshape(devices, blocks, -1)
            pieces.append(piece.swapaxes(0, 1).reshape(blocks, -1))
            start += size
        return jnp.concatenate(pieces, axis=1)


def _reference(rhs: jax.Array, start: jax.Array) -> jax.Array:
    size = trees.norm(rhs)
    return jnp.where(size > 0, size, trees.norm(start))


def hold(
    terms: Sequence[Term],
    params: Vector,
    settings: Settings,
    devices: Devices,
    *,
    centred: bool = False,
) -> tuple[HeldRows, list[Term], Jacobian]:
    """Plan a solve and evaluate its rows. Also returns the terms, padded as the rows are."""
    jacobian = Jacobian.trace(terms, params, settings.holomorphic)
    if settings.dense:
        jacobian = jacobian.all_dense("dense=True")
    points = [term.size * devices.count for term in terms]
    plan = choose_plan(jacobian.costs(), points, devices.count, settings)
    if plan.route == "parameters":
        jacobian = jacobian.all_dense("the system over the parameters is the cheapest")
    padded = [term.padded(plan.blocks) for term in terms]
    rows = jacobian.rows(padded, devices, settings.chunk_size)
    weights = [term.weights for term in padded]
    return HeldRows.of(centre(rows, *weights) if centred else rows.weighted(weights), plan), padded, jacobian
