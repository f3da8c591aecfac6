"""Fast natural gradients in JAX by regularised block Kaczmarz."""

from ngd_reblock._blocks.linearize import linearize
from ngd_reblock._status import Status

__all__ = ["Status", "linearize"]
