"""The quantities in the convergence theorems of arXiv:2502.00882, for small problems."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ngd_reblock import _checks as checks
from ngd_reblock._kaczmarz.methods import Method
from ngd_reblock._machine import memory
from ngd_reblock._samplers.protocol import prepare
from ngd_reblock._sources.matrices import DeviceMatrix, matrix_source
from ngd_reblock._trees import adjoint

__all__ = ["Analysis", "Bounds", "analyse"]

_MOST_SUBSETS = 200_000


@dataclass(frozen=True)
class Bounds:
    """The theorems' upper bounds on the like-named fields of `Analysis`; on `rate`, a lower bound.

    Where the paper proves none, an upper bound is infinite and the lower bound is zero.
    """

    condition: float = math.inf
    residual: float = math.inf
    bias: float = math.inf
    variance: float = math.inf
    rate: float = 0.0


@dataclass(frozen=True)
class Analysis:
    """What the iteration converges to, and how fast.

    Attributes:
        weight: the mean weight matrix W̄ = E[I_Sᵀ M I_S].
        solution: the minimiser of ‖Ax − b‖ in W̄'s norm, which tail averages converge to.
        condition: the condition number of W̄.
        residual: ‖b − A·solution‖.
        bias: the distance from `solution` to the ordinary least-squares solution.
        variance: V = E‖A_Sᴴ M (b − A·solution)_S‖².
        rate: α, the smallest non-zero eigenvalue of AᴴW̄A.
    """

    method: str
    weight: np.ndarray
    solution: np.ndarray
    condition: float
    residual: float
    bias: float
    variance: float
    rate: float
    bounds: Bounds

    def mean_error_bound(self, steps: int, *, x0: Any = 0.0) -> float:
        """The bound on ‖E[x_T] − solution‖, for x0 in the span of the rows."""
        return self._contraction(steps) * float(np.linalg.norm(self.solution - x0))

    def squared_error_bound(self, steps: int, *, burn_in: int, x0: Any = 0.0) -> float:
        """The bound on E‖tail average − solution‖², for x0 in the span of the rows."""
        if not 0 <= burn_in < steps:
            raise ValueError(f"burn_in must be in [0, {steps}), but is {burn_in}.")
        transient = self._contraction(burn_in + 1) * np.linalg.norm(self.solution - x0) ** 2
        noise = 2 * self.variance / (self.rate**2 * (steps - burn_in))
        return float((1 if self.method == "rbk" else 2) * (transient + noise))

    def _contraction(self, steps: int) -> float:
        if self.method == "sgd":
            raise ValueError("The theorems cover method='reblock' and 'rbk', but not 'sgd'.")
        return max(1 - self.rate, 0) ** steps


def analyse(
    A: Any,
    b: Any,
    *,
    block_size: int,
    method: str = "reblock",
    reg: float = 1e-3,
    step_size: float | None = None,
    sampler: Any = "uniform",
    draws: int | None = None,
    key: jax.Array | None = None,
) -> Analysis:
    """Average over every block of A, or by Monte Carlo over `draws` blocks from any sampler.

    The keywords are those of `lstsq`. Enumeration serves "uniform" and "kdpp". The bounds on
    RBK assume rows in general position, and Monte Carlo takes their maximum over its draws.

    Args:
        A: the matrix.
        b: the right-hand side.
        block_size: the number of rows in a block.
        method: "reblock", "rbk" or "sgd".
        reg: the regularisation of "reblock".
        step_size: the step size of "sgd".
        sampler: how the rows are drawn.
        draws: the number of blocks to sample. None enumerates all of them.
        key: a JAX random key, which `draws` needs.

    Returns:
        The limit of the iteration, its rate and its variance, with the paper's bounds on them.

    Examples:
        >>> bool(0 < rb.theory.analyse(A, b, block_size=2).rate <= 1)
        True
    """
    source = matrix_source(A, b)
    if not isinstance(source, DeviceMatrix):
        raise TypeError("analyse is for small problems. Pass A as a dense array in memory.")
    reg = Method.checked(method, block_size, reg, step_size).reg
    memory.fits("The weight matrix", 16 * source.size**2, "Analyse a smaller problem.")
    A, b = np.asarray(checks.native("A", A)) * np.float64(1), np.ravel(b) * np.float64(1)
    if not (np.isfinite(A).all() and np.isfinite(b).all()):
        raise ValueError("A and b must be finite.")
    subsets = _subsets(source, block_size, reg, sampler, draws, key)
    blocks = A[subsets]
    shifted = blocks @ adjoint(blocks) + reg * block_size * np.eye(block_size)
    chances = np.ones(len(subsets))
    if draws is None and sampler == "kdpp":
        chances = np.linalg.det(shifted / np.abs(shifted).max()).real.clip(0)
    chances /= chances.sum()

    if step_size is not None:
        preconditioners = np.broadcast_to(
            step_size / block_size * np.eye(block_size), shifted.shape
        )
    elif reg == 0:
        inverses = np.linalg.pinv(blocks)
        preconditioners = adjoint(inverses) @ inverses
    else:
        preconditioners = np.linalg.inv(shifted)
    weight = np.zeros((len(A), len(A)), preconditioners.dtype)
    np.add.at(
        weight, (subsets[:, :, None], subsets[:, None, :]), chances[:, None, None] * preconditioners
    )

    # Through each block's gain Aᴴ M, which stays accurate where W̄ is nearly singular.
    gains = inverses if step_size is None and reg == 0 else adjoint(blocks) @ preconditioners
    projection = np.tensordot(chances, gains @ blocks, 1)
    values, vectors = np.linalg.eigh(projection)
    rank = np.linalg.matrix_rank(A)
    values, vectors = values[len(values) - rank :], vectors[:, len(values) - rank :]
    target = chances @ (gains @ b[subsets][..., None])[..., 0]
    solution = vectors @ (adjoint(vectors) @ target / values)
    ordinary, residual = np.linalg.lstsq(A, b)[0], b - A @ solution
    kicks = np.sum(np.abs(gains @ residual[subsets][..., None]) ** 2, axis=(1, 2))

    bounds = Bounds()
    if method != "sgd" and sampler == "uniform":
        bounds = _uniform_bounds(A, b - A @ ordinary, blocks, reg)
    elif method != "sgd" and sampler == "kdpp":
        bounds = _kdpp_bounds(A, b - A @ ordinary, block_size, reg)
    return Analysis(
        method=method,
        weight=weight,
        solution=solution,
        condition=float(np.linalg.cond(weight)),
        residual=float(np.linalg.norm(residual)),
        bias=float(np.linalg.norm(solution - ordinary)),
        variance=float(chances @ kicks),
        rate=float(values[0]) if rank else 0.0,
        bounds=bounds,
    )


def _subsets(source: Any, count: int, reg: float, sampler: Any, draws: Any, key: Any) -> np.ndarray:
    prepared = prepare(sampler, source, count, reg)
    if draws is None:
        if sampler not in ("uniform", "kdpp") or math.comb(source.size, count) > _MOST_SUBSETS:
            raise ValueError(
                f"Only 'uniform' and 'kdpp' with up to {_MOST_SUBSETS:,} blocks can be "
                "enumerated. Pass draws= and key= for a Monte Carlo estimate."
            )
        return np.array(list(itertools.combinations(range(source.size), count)))
    checks.count("draws", draws)
    if key is None:
        raise ValueError("draws needs a key, such as key=jax.random.key(0).")
    draw = jax.jit(jax.vmap(lambda key: prepared.draw(key, source, count)))
    return np.asarray(draw(jax.random.split(key, draws)))


def _singular_values(A: np.ndarray) -> np.ndarray:
    return np.linalg.svd(A, compute_uv=False)[: np.linalg.matrix_rank(A)]


def _uniform_bounds(A: np.ndarray, residual: np.ndarray, blocks: np.ndarray, reg: float) -> Bounds:
    count, longest = blocks.shape[1], np.max(np.sum(np.abs(A) ** 2, axis=1))
    size = float(np.linalg.norm(residual))
    if reg > 0:
        condition, gain = 1 + longest / reg, 1 / (4 * reg)
    elif np.all(np.linalg.matrix_rank(blocks) == count):
        gain = count / np.linalg.svd(blocks, compute_uv=False).min() ** 2
        condition = gain * longest
    else:
        return Bounds()
    return Bounds(
        condition=condition,
        residual=math.sqrt(condition) * size,
        bias=math.sqrt(max(condition - 1, 0)) * size / _singular_values(A).min(initial=np.inf),
        variance=gain * condition * size**2 / len(A),
    )


def _kdpp_bounds(A: np.ndarray, residual: np.ndarray, count: int, reg: float) -> Bounds:
    squares = _singular_values(A) ** 2
    smallest = squares.min(initial=np.inf)

    def rate(head: int) -> float:
        tail = squares[head:].sum() + (len(A) + count - 2 * head) * reg * count
        return (count - head) / (count - head + tail / smallest)

    return Bounds(
        residual=float(np.linalg.norm(residual)),
        bias=0.0,
        variance=np.max(np.abs(residual)) ** 2 / (4 * reg) if reg > 0 else math.inf,
        rate=max(map(rate, range(min(count, len(squares)))), default=0.0),
    )
