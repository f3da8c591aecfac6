"""Checks of the states and operators that a whole run is given."""

from typing import Any

import jax
import netket as nk
import numpy as np

from ngd_reblock._storage.leaves import to_host
from ngd_reblock._trees import Tree


def check_state(name: str, vstate: Any, hilbert: Any = None) -> Any:
    """Returns the state's Hilbert space, which must be `hilbert` if that is given."""
    if not isinstance(vstate, nk.vqs.MCState | nk.vqs.FullSumState):
        raise TypeError(
            f"{name} must be an MCState or a FullSumState, not a {type(vstate).__name__}. "
            "Check the order of the arguments."
        )
    if hilbert is not None and vstate.hilbert != hilbert:
        raise ValueError(
            f"{name} is on the Hilbert space {vstate.hilbert}, but the run is on {hilbert}. "
            "Build all states on one Hilbert space."
        )
    if hasattr(vstate, "sampler") and vstate.sampler.machine_pow != 2:
        raise ValueError(
            f"Means are taken over |ψ|², so the sampler of {name} needs machine_pow=2."
        )
    return vstate.hilbert


def check_trainable(name: str, vstate: Any, hilbert: Any = None) -> Any:
    hilbert = check_state(name, vstate, hilbert)
    if not is_finite(vstate.parameters):
        raise ValueError(f"In {name}, the parameters hold NaN or Inf. Initialise them again.")
    return hilbert


def check_operator(name: str, operator: Any, hilbert: Any) -> None:
    if not isinstance(operator, nk.operator.AbstractOperator):
        raise TypeError(f"{name} must be a NetKet operator, not a {type(operator).__name__}.")
    if hilbert is not None and operator.hilbert != hilbert:
        raise ValueError(
            f"{name} acts on {operator.hilbert}, but the state on {hilbert}. "
            "Build both on one Hilbert space."
        )


def is_finite(tree: Tree) -> bool:
    return all(np.isfinite(to_host(leaf)).all() for leaf in jax.tree.leaves(tree))
