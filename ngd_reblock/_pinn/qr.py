"""Least squares by QR on the host, for steps whose digits a Gram matrix would lose.

LAPACK can add rows to a triangular factor, so memory does not grow with the rows. The factor is
that of [J, r], with the right-hand side as its last column.
"""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
from scipy.linalg import lapack, solve_triangular

_PANEL = 64  # Columns that LAPACK reduces at a time.
_FEWEST_ROWS = 1024  # Each call passes over the whole factor, so small blocks are joined.


def triangle_of(blocks: Iterable[np.ndarray], columns: int) -> np.ndarray:
    """R of all the blocks, stacked. J has so many columns."""
    triangle, panel = np.zeros((columns + 1,) * 2, order="F"), min(_PANEL, columns + 1)
    waiting: list[np.ndarray] = []
    for block in chain(blocks, [None]):
        waiting += [] if block is None else [block]
        if waiting and (block is None or sum(map(len, waiting)) >= _FEWEST_ROWS):
            triangle = lapack.dtpqrt(0, panel, triangle, np.vstack(waiting), True, True)[0]
            waiting = []
    return triangle


def damped(triangle: np.ndarray, dampings: np.ndarray) -> Iterator[np.ndarray]:
    """R for ‖r + Jδ‖² + d²‖Dδ‖² at each rising d, in place. D holds J's column norms."""
    norms, size = np.linalg.norm(triangle[:, :-1], axis=0), len(triangle)
    norms[norms == 0] = 1
    for added in np.sqrt(np.diff(dampings**2, prepend=0)):
        diagonal = np.diag(np.append(added * norms, 0)).T
        triangle = lapack.dtpqrt(size, min(_PANEL, size), triangle, diagonal, True, True)[0]
        yield triangle


def solve(triangle: np.ndarray, rhs: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    return solve_triangular(triangle[:-1, :-1], rhs, trans=int(transposed), check_finite=False)


def step(triangle: np.ndarray) -> np.ndarray:
    """The δ that minimises ‖r + Jδ‖."""
    return -solve(triangle, triangle[:-1, -1])
