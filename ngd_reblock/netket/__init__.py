"""ReBlocK for NetKet. Importing this imports NetKet, which turns on JAX's 64-bit mode."""

from ngd_reblock.netket._averaging import TailAverage
from ngd_reblock.netket._born import born_source
from ngd_reblock.netket._cached import cached
from ngd_reblock.netket._checkpoint import Checkpoint, restore, save
from ngd_reblock.netket._driver import VMC_ReBlocK
from ngd_reblock.netket._preconditioner import ReBlocK
from ngd_reblock.netket._runs.evolve import Evolution, evolve
from ngd_reblock.netket._runs.excited_states import ExcitedStates, excited_states
from ngd_reblock.netket._runs.fit_state import FittedState, fit_state
from ngd_reblock.netket._runs.ground_state import ground_state
from ngd_reblock.netket._runs.result import GroundState
from ngd_reblock.netket._solver import solver

__all__ = [
    "Checkpoint",
    "Evolution",
    "ExcitedStates",
    "FittedState",
    "GroundState",
    "ReBlocK",
    "TailAverage",
    "VMC_ReBlocK",
    "born_source",
    "cached",
    "evolve",
    "excited_states",
    "fit_state",
    "ground_state",
    "restore",
    "save",
    "solver",
]
