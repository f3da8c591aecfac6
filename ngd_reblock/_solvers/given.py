"""Shifted solves for matrices that a host has already built."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._machine import memory
from ngd_reblock._machine.devices import Devices
from ngd_reblock._rows.cholesky import factorise
from ngd_reblock._rows.rows import dense_rows
from ngd_reblock._solvers.cg import conjugate_gradients
from ngd_reblock._solvers.normal import solve_normal
from ngd_reblock._solvers.nystrom import SMALL_BLOCK_ROWS, Nystrom, heavy_sample
from ngd_reblock._solvers.plan import choose_plan, set_up
from ngd_reblock._solvers.problem import MOST_ITERATIONS, Problem, Settings
from ngd_reblock._status import SolveInfo, report
from ngd_reblock._tracing.form import Layout, TermCost

_MOST_REFINEMENTS = 30


def solve_shifted_rows(
    matrix: jax.Array, shift: Any, rhs: jax.Array, settings: Settings
) -> tuple[jax.Array, SolveInfo]:
    """(AᴴA + shift·I) x = rhs, from the rows A."""
    devices = Devices.holding(matrix)
    dtype, width = jnp.result_type(matrix, rhs), len(rhs)
    specs = (jax.ShapeDtypeStruct(rhs.shape, dtype),)
    costs = dict.fromkeys(("stored", "dense"), [TermCost(1, width, width, width, moved=width)])
    plan = choose_plan(Problem(costs, [len(matrix)], Layout(specs, dtype), devices.count, settings))

    def on_device(own: jax.Array, shared: tuple) -> tuple[jax.Array, SolveInfo]:
        system = set_up(dense_rows([own], devices), plan)
        (x,), info = solve_normal(system, shared[0], [shared[1]], _reachable(settings, dtype))
        return x, info

    shared = (jnp.asarray(shift, jnp.finfo(dtype).dtype), rhs.astype(dtype))
    padded = jnp.pad(matrix.astype(dtype), [(0, -len(matrix) % devices.count), (0, 0)])
    return devices.run(on_device, padded[:, None], shared)


@dataclass(frozen=True)
class _Kernel:
    """M = BBᴴ as the block B, with each x = Bᴴy stored as its y. B itself is never needed."""

    matrix: jax.Array
    residual: jax.Array

    def gram(self) -> jax.Array:
        return self.matrix

    def matvec(self, y: jax.Array) -> jax.Array:
        return trees.matmul(self.matrix, y)

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return y


def solve_positive(
    matrix: jax.Array, rhs: jax.Array, x0: jax.Array | None, settings: Settings
) -> tuple[jax.Array, SolveInfo]:
    """M x = rhs for a positive semi-definite M."""
    dtype = jnp.result_type(matrix, rhs, jnp.float32)
    kernel = _Kernel(matrix.astype(dtype), rhs.astype(dtype))
    zero = jnp.zeros((), jnp.finfo(dtype).dtype)
    inverse: Any
    if settings.block_size is None or settings.block_size >= len(rhs):
        memory.fits(f"Factoring {len(rhs):,} rows", 3 * kernel.matrix.nbytes, "Set block_size.")
        factor = factorise(kernel.matrix, zero)
        inverse, raised, most = factor.solve, factor.raised, _MOST_REFINEMENTS
    else:
        inverse = _from_pivots(kernel.matrix, settings.block_size).inverse(zero)
        raised, most = jnp.array(False), MOST_ITERATIONS
    x0 = jnp.zeros_like(kernel.residual) if x0 is None else x0.astype(dtype)
    rtol, size = _reachable(settings, dtype), trees.norm(rhs)
    left, limits = kernel.residual - kernel.matvec(x0), (settings.passes or most, rtol * size / 2)
    (x, _, _), made = conjugate_gradients(kernel, inverse, zero, x0, left, *limits)
    # Measured afresh, since the recurrence's own residual drifts below the true one.
    residual = trees.ratio(trees.norm(rhs - kernel.matvec(x)), size)
    return x, report((x, size), residual, made, raised, residual > rtol)


def _from_pivots(matrix: jax.Array, block_size: int) -> Nystrom:
    pivots = heavy_sample(jnp.diagonal(matrix).real, block_size)
    small = min(block_size, SMALL_BLOCK_ROWS)
    index = jnp.arange(math.ceil(len(matrix) / small) * small).reshape(-1, small)
    blocks = matrix.at[index[:, :, None], index[:, None, :]].get(mode="fill", fill_value=0)
    columns = jnp.pad(matrix[:, pivots], [(0, index.size - len(matrix)), (0, 0)])
    return Nystrom.of(columns[pivots], [columns], [blocks], [len(matrix)], Devices())


def _reachable(settings: Settings, dtype: Any) -> float:
    return max(settings.rtol or 0, 100 * float(jnp.finfo(dtype).eps))
