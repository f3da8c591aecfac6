"""`solve` and `lstsq`: a whole streaming solve in one call."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from ngd_reblock import _checks as checks
from ngd_reblock import _trees as trees
from ngd_reblock._kaczmarz.iteration import History, Run
from ngd_reblock._kaczmarz.kaczmarz import Kaczmarz, run_with_history, step_budget, summarise
from ngd_reblock._sources.matrices import matrix_source
from ngd_reblock._sources.protocol import Source
from ngd_reblock._status import SolveInfo
from ngd_reblock._trees import Tree

_HISTORY_LENGTH = 100


class Solution(NamedTuple):
    """The result of `solve` or `lstsq`.

    Attributes:
        x: the tail average, or the last iterate with `burn_in=None`. NaN after a failure.
        status: a `Status`.
        steps: the number of steps taken.
        residuals: ‖b − Ax‖ / ‖b‖ of the iterates, estimated from the blocks of up to 100 equal
            stretches of the run. NaN for stretches that an early stop left out.
    """

    x: Tree
    status: jax.Array
    steps: jax.Array
    residuals: jax.Array


def solve(
    source: Source,
    *,
    key: jax.Array,
    block_size: int,
    steps: int,
    method: str = "reblock",
    reg: float = 1e-3,
    step_size: float | None = None,
    sampler: Any = "uniform",
    x0: Tree = None,
    burn_in: int | str | None = "half",
    tol: float | None = None,
    progress: bool = False,
) -> Solution:
    """Least squares from a few rows at a time: x ← x + A_Sᴴ M (b_S − A_S x), tail-averaged.

    On an inconsistent system the limit is a weighted least-squares solution, which depends on
    the method and the sampler. `reg` bounds its bias and the variance; it adds no ridge.

    Args:
        source: where the rows come from. See `ngd_reblock.sources`.
        key: a JAX random key.
        block_size: k, the rows or points in each step.
        steps: the number of steps; with `tol`, the most.
        method: "reblock" has M = (A_S A_Sᴴ + reg·k·I)⁻¹, "rbk" the pseudoinverse of A_S A_Sᴴ,
            and "sgd" step_size / k.
        reg: ReBlocK's λ, on the scale of a row's squared norm.
        step_size: for "sgd" only.
        sampler: "uniform", "kdpp", "pooled_kdpp" or an object. See `ngd_reblock.samplers`.
        x0: the starting point; zero by default.
        burn_in: steps left out of the average: a number, "half", or "anytime" (between a
            quarter and a half, whenever the run ends). None returns the last iterate.
        tol: stop once averages over successive windows agree to this relative distance.
        progress: show a progress bar. Not under `jax.jit`.

    Returns:
        The solution `x`, with a status.

    Examples:
        >>> found = rb.solve(rb.sources.matrix(A, b), key=key, block_size=4, steps=100)
        >>> bool(jnp.allclose(found.x, 1))
        True
    """
    steps = step_budget(steps, tol, least=1)
    if isinstance(burn_in, str):
        checks.choice("burn_in", burn_in, ("half", "anytime"))
        if burn_in == "half":
            burn_in = steps // 2 if tol is None else "anytime"
    elif isinstance(burn_in, int | np.integer) and burn_in >= steps:
        raise ValueError(
            f"burn_in is {burn_in}, which leaves none of the {steps} steps to average."
        )
    solver = Kaczmarz(
        source,
        block_size=block_size,
        method=method,
        reg=reg,
        step_size=step_size,
        sampler=sampler,
        burn_in=burn_in,
        tol=tol,
    )
    state = solver.init(key, x0)
    stride = math.ceil(steps / _HISTORY_LENGTH)
    run = (state, History.empty(math.ceil(steps / stride), stride, state.scale.dtype))
    run = (_run_with_bar if progress else run_with_history)(solver, run, steps)
    return Solution(solver.solution(run[0]), *summarise(solver, run))


def lstsq(
    A: Any, b: Any, *, key: jax.Array, block_size: int, steps: int, **options: Any
) -> Solution:
    """Solve A x ≈ b in the least-squares sense, from a few rows at a time.

    Args:
        A: an array, a nested list, an `np.memmap` or a SciPy CSR matrix. The last two stay on the
            host, and are read a block at a time.
        b: the right-hand side. A column vector gives a column vector `x`.
        key: a JAX random key.
        block_size: the number of rows in each step.
        steps: the number of steps.
        **options: the other keywords of `solve`.

    Returns:
        The solution `x`, with a status.

    Raises:
        ValueError: if the shapes of `A` and `b` do not match.

    Examples:
        >>> bool(jnp.allclose(rb.lstsq(A, b, key=key, block_size=4, steps=100).x, 1))
        True
    """
    source = matrix_source(A, b)
    solution = solve(source, key=key, block_size=block_size, steps=steps, **options)
    return solution._replace(x=solution.x[:, None]) if source.b.ndim == 2 else solution


def solve_streamed(
    source: Source, key: jax.Array, x0: Tree, reg: Any, block_size: int, steps: int, sampler: Any
) -> tuple[Tree, SolveInfo]:
    """An adapter's inner solve, reported as one over a batch is. A step is an iteration."""
    solution = solve(
        source, key=key, block_size=block_size, steps=steps, reg=reg, sampler=sampler, x0=x0
    )
    return solution.x, _as_info(solution)


@jax.jit
def _as_info(solution: Solution) -> SolveInfo:
    tail = solution.residuals[len(solution.residuals) // 2 :]
    return SolveInfo(jnp.sqrt(jnp.mean(tail**2)), solution.steps, solution.status)


def _run_with_bar(solver: Kaczmarz, run: Run, steps: int) -> Run:
    stride = math.ceil(steps / _HISTORY_LENGTH)
    with tqdm(total=steps, unit="step") as bar:
        for done in range(0, steps, stride):
            run = run_with_history(solver, run, min(stride, steps - done))
            if trees.is_traced(run):
                raise ValueError(
                    "progress=True cannot be shown under jax.jit or jax.vmap. Drop it."
                )
            _, taken, residuals = jax.device_get(summarise(solver, run))
            bar.set_postfix(residual=residuals[done // stride], refresh=False)
            bar.update(int(taken) - done)
            if taken < min(done + stride, steps):
                break
    return run
