"""Warnings of training that goes wrong without an error."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp

from ngd_reblock._machine import host
from ngd_reblock._pinn.step.state import ReBlocKState
from ngd_reblock._rows.vectors import Vector

TOO_MANY = 10  # Steps in a row.
REFUSALS = (
    "reblock has turned down many steps in a row, since the loss does not fall as its "
    "derivatives predict. residual_fn may hold stop_gradient (use point_weights= for weights), "
    "a wrong custom derivative, or a jump. If you gave a damping, raise it."
)


def warn_of_single_precision(params: Vector) -> None:
    if jax.config.read("jax_enable_x64") and any(jnp.finfo(p.dtype).bits < 64 for p in params):
        warnings.warn(
            "64-bit mode is on but some parameters are float32 or less, which caps the error near "
            "1e-4. flax makes float32 unless told otherwise: give each layer param_dtype=float, or "
            "cast with optax.tree.cast(params, float).",
            stacklevel=3,
        )


def skips_message(skipped: int) -> str:
    which = "its first step, and has no loss yet" if skipped == 1 else f"{skipped} steps in a row"
    return (
        f"reblock has skipped {which}, since the residuals, their derivatives or their weights "
        "hold NaN or Inf. Check residual_fn on the batch."
    )


def warn_from_device(state: ReBlocKState, everywhere: bool) -> None:
    skips = host.is_power_of_ten(state.skipped) & ((state.skipped > 1) | (state.count == 1))
    refusals = (state.stuck == TOO_MANY) & (state.skipped == 0)
    host.call_if(skips | refusals, _warn, skips, refusals, state.skipped, everywhere=everywhere)


def _warn(skips: Any, refusals: Any, skipped: Any) -> None:
    if skips.any():
        warnings.warn(skips_message(int(skipped.max())), RuntimeWarning, stacklevel=3)
    if refusals.any():
        warnings.warn(REFUSALS, RuntimeWarning, stacklevel=3)
