"""The route "folded": a preconditioner from a sketch of the rows, with no exact Gram matrix.

Each row is written out once. Its entries get fixed random signs and are added up into a few
columns (a CountSketch). With s columns for N rows, the sketch's Gram matrix is within a factor
(1 ± √(N/s))² of the true one in every direction, whatever the shift. With fewer columns than
rows, they span the top of its spectrum, and a larger shift stands in for the rest.
"""

import math
from collections.abc import Iterator
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock import _trees as trees
from ngd_reblock._machine import profile
from ngd_reblock._machine.devices import Devices
from ngd_reblock._rows.cholesky import factorise
from ngd_reblock._rows.implicit import ImplicitPart
from ngd_reblock._rows.rows import Rows, centre, dense_rows
from ngd_reblock._rows.stored import StoredPart
from ngd_reblock._rows.vectors import Vector, flatten, in_precision
from ngd_reblock._solvers.cg import Iterative
from ngd_reblock._solvers.problem import Accuracy, Option, Plan, Problem
from ngd_reblock._solvers.system import Inverse

_MARGIN = 3
_MOST_PIECES = 32  # XLA fuses a sum of slices into one loop, but compiles each of them.
_FALL_OF_THE_TAIL = 10  # From half of the columns to all. The iterations vary little with it.
_WIDENINGS = (2, 4, 8)  # The sketch's columns for each row.
_NARROW_WIDTHS = (1024, 2048, 4096, 8192, 12_288, 16_384)  # Where rows are too many for that.
_TYPICAL_RANK = 25_000  # Eigenvalues above the shift, for a large network.
_RANK_FOR_A_ROW = 3.5  # Many rows take as many iterations as this rank would.
_CHECK = 1.5  # Iterations on recomputed rows that rounded rows take for each three digits.


def costs(problem: Problem, rtol: float) -> Iterator[Option]:
    """For each width of the sketch and each form of rows."""
    settings, machine = problem.settings, profile.current()
    may_round = settings.accuracy <= Accuracy.CHECKED and settings.mixed_precision is not False
    may_round |= settings.rows == "rounded" and settings.accuracy != Accuracy.FULL
    forms = [f for f in ("layers", "recomputed", *["rounded"] * may_round) if f in problem.costs]
    rows, columns, full = (
        problem.rows,
        problem.layout.columns,
        jnp.finfo(problem.layout.dtype).dtype,
    )
    precision = full if settings.accuracy == Accuracy.DIRECT else jnp.dtype("float32")
    share = precision.itemsize / full.itemsize
    most = machine.largest_factorisation / math.sqrt(share)
    # An iteration divides the error by √(width / rows). With few columns it goes by the spectrum's
    # tail, which is taken to fall as an inverse square.
    iterations_to_gain_e = {64 * math.ceil(w * rows / 64): 2 / math.log(w) for w in _WIDENINGS}
    rank = max(_TYPICAL_RANK, _RANK_FOR_A_ROW * rows)
    iterations_to_gain_e |= {w: rank / w for w in _NARROW_WIDTHS if 2 * w <= rows}

    def iteration(form: str, moved: float) -> float:
        return problem.iteration(form, machine.iteration * problem.product(form), moved)

    for width, rate in iterations_to_gain_e.items():
        size, iterations = min(rows, width), rate * math.log(2 / rtol)
        if (2 * width > columns and not settings.is_named) or size > most:
            continue
        flops = rows * (machine.writing * columns + width * size) + machine.cholesky * size**3
        # Each row is written and read once. So is the sketch, and again when it is centred.
        moved = precision.itemsize * rows * (2 * columns + 4 * width)
        setup = problem.seconds(flops, moved, dtype=precision)
        factors = 2 * precision.itemsize * size * (size + rows * (width < rows))
        copies = 1 + (width < rows or problem.devices > 1)
        matrices = (
            share * problem.itemsize * (copies * rows * width / problem.devices + 2 * size**2)
        )
        block_size = math.ceil(size * sum(problem.points) / rows)
        for form in forms:
            seconds = setup + (iterations + 3) * iteration(form, factors)
            if form == "rounded":
                checks = (settings.accuracy > Accuracy.ROUGH) * math.ceil(math.log10(1 / rtol) / 3)
                seconds += _CHECK * checks * iteration("recomputed", 0) + machine.rounding
            needed = problem.bytes(form, matrices)
            yield Option(
                "folded", form, block_size, seconds, needed, iterations, width, precision.name
            )


def system(rows: Rows[ImplicitPart], plan: Plan, exact: Rows | None = None) -> Iterative:
    """With B the sketch, the preconditioner factors the smaller of B Bᴴ and BᴴB."""
    assert plan.width is not None
    sketch, devices, columns = _sketch(rows, plan.width, plan.mass_dtype), rows.devices, None
    if rows.residual.size > plan.width:
        own = jnp.concatenate([jax.lax.collapse(part.dense, 0, 2) for part in sketch.parts])
        columns = dense_rows([trees.adjoint(own)[:, None]], Devices())
    matrix = sketch.gram() if columns is None else devices.sum(columns.gram())
    size, trace = len(matrix), jnp.diagonal(matrix).real.sum().astype(jnp.finfo(rows.dtype).dtype)
    # Independent rounding errors in the entries add up to about this in the spectrum.
    rounding = _MARGIN * jnp.finfo(matrix.dtype).eps * trace / math.sqrt(size)

    def preconditioner(shift: jax.Array) -> Inverse:
        safe = jnp.maximum(shift, rounding)
        if columns is None:
            solve = factorise(matrix, safe, devices, first_raise=1).preconditioner()
            return lambda r: solve(r.astype(matrix.dtype)).astype(r.dtype)
        # A pivot is what earlier columns miss of a new one, and so measures the spectrum's tail.
        half = factorise(matrix[: size // 2, : size // 2], rounding, devices, first_raise=1)
        tail = jnp.mean(jnp.diagonal(half.upper).real[-16:] ** 2) / _FALL_OF_THE_TAIL
        factor = factorise(matrix, safe + tail, devices, first_raise=1)
        return partial(_woodbury, rows, columns, factor.preconditioner(), factor.shift)

    return Iterative(rows, plan, trace, preconditioner, exact)


def _woodbury(rows: Rows, columns: Rows, solve: Inverse, shift: Any, rhs: jax.Array) -> jax.Array:
    """`columns` is this device's rows of B, transposed, and `solve` inverts BᴴB + shift·I."""
    devices, pieces = rows.devices, rows.divide(rhs)
    own = jnp.concatenate([piece.reshape(-1) for piece in pieces])
    overlap = devices.sum(columns.matvec([own.astype(columns.dtype)]))
    rest = (own - columns.rmatvec(solve(overlap))[0]) / shift
    return devices.join(jnp.split(rest, np.cumsum([piece.size for piece in pieces])[:-1]))


def _sketch(rows: Rows[ImplicitPart], width: int, precision: Any) -> Rows[StoredPart]:
    dtype = in_precision(rows.dtype, precision)

    def sketch_row(row: Vector) -> jax.Array:
        flat = flatten(row, dtype)
        # The seed is fixed: the signs only set the speed.
        flat *= np.random.default_rng(0).choice([-1, 1], flat.size).astype(dtype)
        if flat.size > _MOST_PIECES * width:
            return jnp.pad(flat, (0, -flat.size % width)).reshape(-1, width).sum(0)
        pieces = (flat[start : start + width] for start in range(0, flat.size, width))
        return reduce(jnp.add, (jnp.pad(piece, (0, width - len(piece))) for piece in pieces))

    sketch = dense_rows([part.map_rows(sketch_row, precision) for part in rows.parts], rows.devices)
    weights = [part.scale**2 for part in rows.parts]
    return sketch.weighted(weights) if rows.roots is None else centre(sketch, weights)
