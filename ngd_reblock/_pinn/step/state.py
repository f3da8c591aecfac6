"""The optimiser's state. A new field needs an entry in `_storage.migrations`."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ngd_reblock._pinn.step import scales, weighting
from ngd_reblock._pinn.step.floor import Floor
from ngd_reblock._rows.vectors import Vector


class ReBlocKState(NamedTuple):
    """The optimiser's state. The scalars describe the last step.

    Attributes:
        count: steps so far.
        loss: ½ Σ_terms weight · mean |r|² before the step; the largest float until there is one.
        damping: the shift that was used.
        step_size: the step that was taken; zero if it was turned down or skipped.
        status: a `Status`.
        skipped: steps in a row that had no answer, and gave a zero update.
        residual: the relative residual of the linear solve.
        passes: its iterations.
        block_size: points in the largest block that was factored.
        damping_multiple: the next damping that the line search asks for, over the mean ‖r‖².
        warm_start: the next solve's starting point.
        floor: the least multiple that fresh points allow, with the losses that set it.
        stuck: steps in a row turned down for a reason other than rounding or too little damping.
        reach: for each entry of a small leaf, the change that moves the residuals a great deal.
        weights: with weights="auto", those of the terms in sorted order, and then zeros.
    """

    count: jax.Array  # type: ignore[assignment]  # optax's usual name hides tuple.count.
    loss: jax.Array
    damping: jax.Array
    step_size: jax.Array
    status: jax.Array
    skipped: jax.Array
    residual: jax.Array
    passes: jax.Array
    block_size: jax.Array
    damping_multiple: jax.Array
    warm_start: Vector
    floor: Floor
    stuck: jax.Array
    reach: jax.Array | None
    weights: jax.Array | None


@partial(jax.jit, static_argnames="balanced")
def initial_state(params: Vector, *, balanced: bool) -> ReBlocKState:
    dtype = jnp.finfo(jnp.result_type(jnp.float32, *params)).dtype
    integers = ("count", "status", "skipped", "passes", "block_size", "stuck")
    zeros = (jnp.zeros((), jnp.int32 if n in integers else dtype) for n in ReBlocKState._fields)
    constants = scales.constant_count(params)
    return ReBlocKState._make(zeros)._replace(
        loss=jnp.full((), jnp.finfo(dtype).max, dtype),
        warm_start=[jnp.zeros_like(p, dtype=p.dtype) for p in params],
        floor=Floor.first(dtype),
        reach=jnp.zeros(constants, dtype) if constants else None,
        weights=jnp.zeros(weighting.MOST_TERMS, dtype) if balanced else None,
    )
