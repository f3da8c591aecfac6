"""Fast natural gradients in JAX by regularised block Kaczmarz."""

from ngd_reblock import checkpoint, samplers, sources, theory
from ngd_reblock._blocks.linearize import linearize
from ngd_reblock._optax.transform import reblock, scale_by_reblock
from ngd_reblock._solvers.kaczmarz import Kaczmarz
from ngd_reblock._solvers.lstsq import Solution, lstsq, solve
from ngd_reblock._status import Status

__all__ = [
    "Kaczmarz",
    "Solution",
    "Status",
    "checkpoint",
    "linearize",
    "lstsq",
    "reblock",
    "samplers",
    "scale_by_reblock",
    "solve",
    "sources",
    "theory",
]
