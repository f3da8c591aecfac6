"""The direct solvers: a Cholesky factorisation over the rows (minSR) or the parameters (SR)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._machine import profile
from ngd_reblock._rows.cholesky import factorise
from ngd_reblock._rows.gram import tile_edge
from ngd_reblock._rows.rows import Rows
from ngd_reblock._rows.step import block_step
from ngd_reblock._rows.vectors import flatten, pack, unflatten, unpack
from ngd_reblock._solvers import cg
from ngd_reblock._solvers.problem import MOST_ITERATIONS, Option, Plan, Problem
from ngd_reblock._solvers.system import CLEAR_OF_ROUNDING, Factored, Outcome, Start, System

_PRODUCTS = 3  # With the rows, in a direct solve: A x₀, Aᴴ y and the check.


@dataclass(frozen=True)
class OverRows(System):
    """The route "one_block": one block step on all rows, with their exact Gram matrix."""

    gram: jax.Array

    @staticmethod
    def cost(problem: Problem) -> Option:
        rows = problem.rows
        tile = min(rows, tile_edge(problem.overlaps)) ** 2 * (1 + problem.overlaps)
        size = problem.itemsize * (rows**2 + max(2 * rows**2, tile))
        size += problem.held("stored") * (problem.devices > 1)  # Rows are traded for columns.
        flops = problem.gram + profile.current().cholesky * rows**3
        # The factors' inner products are written for half of the matrix, and read again.
        seconds = problem.seconds(flops, problem.itemsize * problem.overlaps * rows**2)
        # Factors are centred in the Gram matrix, which takes both products for each output.
        centring = max(cost.outputs for cost in problem.costs["stored"]) * (problem.overlaps > 0)
        seconds += (_PRODUCTS / 2 + centring) * problem.iteration("stored", 0)
        seconds += problem.storing("stored")
        return Option(
            "one_block", "stored", sum(problem.points), seconds, problem.bytes("stored", size)
        )

    @classmethod
    def of(cls, rows: Rows, plan: Plan) -> "OverRows":
        gram = rows.gram()
        return cls(rows, plan, jnp.diagonal(gram).real.sum(), gram)

    @property
    def may_cancel(self) -> bool:
        """A Gram matrix from factors has the rounding of terms that may be far above their sum."""
        return any(self.rows.factored)

    def factorise(self, shift: jax.Array) -> Factored:
        found = factorise(self.gram, shift, self.rows.devices)
        # If only that cancellation has raised the shift, iterations will undo the raise.
        is_clear = self.may_cancel & (shift > CLEAR_OF_ROUNDING * self.eps * self.trace)
        used = jnp.where(is_clear, shift, found.shift)
        return Factored(self, found.solve, used, found.raised & ~is_clear)

    def solve(self, factored: Factored, rhs: jax.Array, start: Start, rtol: Any) -> Outcome:
        rows, (x0, misfit) = self.rows.packed, start
        change, dual, _ = block_step(rows, None, misfit, factored.inverse)
        x, reference = trees.add(x0, change), cg.reference_size(rhs, misfit)
        first = cg.Iterate(x, dual, rhs - rows.matvec(x) - factored.shift * dual)
        # What a Gram matrix that is right to rounding would leave.
        tolerance = CLEAR_OF_ROUNDING * (reference + trees.norm(misfit))
        tolerance = self.eps * (self.trace * trees.norm(dual) + tolerance)
        end = cg.Round(first, trees.norm(first.residual), jnp.int32(0))
        if self.may_cancel:
            end = cg.checked(factored, None, x0, rhs, first, MOST_ITERATIONS, tolerance)
        missed = end.size > jnp.maximum(
            CLEAR_OF_ROUNDING * tolerance, self.eps**0.5 * trees.norm(rhs)
        )
        end = end._replace(iterations=end.iterations + 1)
        return cg.outcome(end, factored.shift, x0, rhs, reference, missed, missed)


@dataclass(frozen=True)
class OverParameters(System):
    """The route "parameters": the normal equations, from dense rows."""

    matrix: jax.Array

    @staticmethod
    def cost(problem: Problem) -> Option:
        columns = problem.layout.columns
        flops = 2 * problem.rows * columns**2 + profile.current().cholesky * columns**3
        seconds = problem.seconds(flops) + problem.storing("dense")
        seconds += _PRODUCTS / 2 * problem.iteration("dense", 0)
        size = problem.bytes("dense", 3 * problem.itemsize * columns**2)
        return Option("parameters", "dense", sum(problem.points), seconds, size)

    @classmethod
    def of(cls, rows: Rows, plan: Plan) -> "OverParameters":
        own = [part.dense.reshape(part.residual.size, -1) for part in rows.parts]
        matrix = rows.devices.sum(sum(trees.matmul(a.conj().T, a) for a in own))
        return cls(rows, plan, jnp.diagonal(matrix).real.sum(), matrix)

    def factorise(self, shift: jax.Array) -> Factored:
        found = factorise(self.matrix, shift, self.rows.devices)
        return Factored(self, found.solve, found.shift, found.raised)

    def solve(self, factored: Factored, rhs: jax.Array, start: Start, rtol: Any) -> Outcome:
        x0 = unpack(start.x, list(self.rows.specs))
        gradient = flatten(self.rows.rmatvec(rhs), self.rows.dtype)
        target = gradient + factored.shift * flatten(x0, self.rows.dtype)
        x = factored.inverse(target)
        left = target - trees.matmul(self.matrix, x) - factored.shift * x
        answer, residual = unflatten(x, x0), trees.ratio(trees.norm(left), trees.norm(target))
        return Outcome(pack(answer), self.image(answer), residual, 1)
