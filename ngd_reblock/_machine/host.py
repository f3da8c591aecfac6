"""Warnings from compiled code."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


# One trace for each function, so that a program with it can be told to be the same again.
@partial(jax.jit, static_argnums=1, static_argnames="everywhere")
def call_if(
    condition: jax.Array, function: Callable[..., None], *arguments: Any, everywhere: bool
) -> None:
    """Call `function` on the host, with NumPy arrays, if `condition` holds.

    On an accelerator a host callback can stall the step, so there it must be asked for. Under vmap
    the function runs whatever the condition is.
    """

    def on_host(*arrays: jax.Array) -> None:
        # A JAX operation here would queue behind the program that waits for this callback.
        function(*map(np.asarray, arrays))

    def check() -> None:
        jax.lax.cond(condition, lambda: jax.debug.callback(on_host, *arguments), lambda: None)

    if everywhere:
        check()
    else:
        jax.lax.platform_dependent(cpu=check, default=lambda: None)


def is_power_of_ten(count: jax.Array) -> jax.Array:
    """Trouble that goes on is told of at these counts."""
    return jnp.isin(count, 10 ** np.arange(9, dtype=np.int32))
