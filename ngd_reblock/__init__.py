"""Fast natural gradients in JAX by regularised block Kaczmarz."""

from ngd_reblock import checkpoint, samplers, sources, theory
from ngd_reblock._kaczmarz.kaczmarz import Kaczmarz
from ngd_reblock._kaczmarz.lstsq import Solution, lstsq, solve
from ngd_reblock._pinn.fit import FitResult, fit
from ngd_reblock._pinn.march import MarchResult, march
from ngd_reblock._pinn.step.jinns_hook import jinns_hook
from ngd_reblock._pinn.step.points import resample
from ngd_reblock._pinn.step.transform import reblock, scale_by_reblock
from ngd_reblock._status import Status
from ngd_reblock._tracing.linearize import linearize
from ngd_reblock._vmc.transform import sr

__version__ = "0.2.0"

__all__ = [
    "FitResult",
    "Kaczmarz",
    "MarchResult",
    "Solution",
    "Status",
    "checkpoint",
    "fit",
    "jinns_hook",
    "linearize",
    "lstsq",
    "march",
    "reblock",
    "resample",
    "samplers",
    "scale_by_reblock",
    "solve",
    "sources",
    "sr",
    "theory",
]
