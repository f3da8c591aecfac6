"""Automatic damping and step size.

The damping is a multiple of the loss, so it follows the residual's scale and falls as training
converges. The multiple adapts to how well the linear model predicted the step. Steps are short,
which averages out the noise of resampled points, and bend with the residual's curvature
(geodesic acceleration), which lets the damping fall to the level of rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._rows.vectors import Vector

LONGEST_STEP = 0.2
_HALVINGS = 6
_POOR, _GOOD = 0.25, 0.5  # Ratios of actual to predicted decrease.
_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 1e4  # In units of the Gauss-Newton matrix's trace.
_LEAST_DAMPING = 0.1  # In units of that trace's rounding error.
_CLEAR_OF_ROUNDING = 1e3


class Trial(NamedTuple):
    """A change of the parameters. `gain` is actual over predicted decrease at the full step."""

    change: Vector
    step_size: jax.Array
    gain: jax.Array


def damping_from(
    multiple: jax.Array, floor: jax.Array, squares: jax.Array, trace: jax.Array
) -> jax.Array:
    """`squares` is ‖r‖², or its running mean. A multiple of zero marks the first step."""
    damping = jnp.where(multiple > 0, multiple * squares, _FIRST_DAMPING * trace)
    damping = jnp.maximum(damping, floor * squares)
    return jnp.clip(damping, _least_damping(trace), _MOST_DAMPING * trace)


def could_descend(
    residual: jax.Array, slope: jax.Array, damping: jax.Array, trace: jax.Array, params: Vector
) -> jax.Array:
    """Whether the linear model promises more than rounding can hide, as it does not at the end."""
    size = trees.norm(residual)
    typical_entry = trees.norm(params) / sum(leaf.size for leaf in params) ** 0.5
    rounding = jnp.finfo(trace.dtype).eps * (jnp.sqrt(trace) * typical_entry + size)
    promised = trees.vdot(residual, slope) * (1 + trees.ratio(damping, trace))
    return promised > _CLEAR_OF_ROUNDING * size * rounding


def next_multiple(
    damping: jax.Array, squares: jax.Array, trace: jax.Array, gain: jax.Array
) -> jax.Array:
    lowered = jnp.maximum(damping / 3, _least_damping(trace) / 3)
    wanted = jnp.where(gain > _GOOD, lowered, jnp.where(gain > _POOR, damping, 2 * damping))
    multiple = trees.ratio(wanted, squares)
    return jnp.where(jnp.isfinite(multiple), multiple, 0)


def _least_damping(trace: jax.Array) -> jax.Array:
    return _LEAST_DAMPING * jnp.finfo(trace.dtype).eps * trace


def _gain(residual: jax.Array, predicted: jax.Array, actual: jax.Array) -> jax.Array:
    """Negative unless both predicted and actual residuals are finite improvements."""
    hoped = trees.vdot(residual - predicted, residual + predicted)
    gain = trees.vdot(residual - actual, residual + actual) / hoped
    return jnp.where((hoped > 0) & jnp.isfinite(gain), gain, -1)


def straight_step(
    residual_after: Callable[[Vector], jax.Array],
    residual: jax.Array,
    direction: Vector,
    slope: jax.Array,
    step_size: jax.Array,
) -> Trial:
    """A step of the given size, turned down if the loss rises. `slope` is J·direction."""
    change = trees.scale(-step_size, direction)
    gain = _gain(residual, residual - step_size * slope, residual_after(change))
    taken = jnp.where(gain > 0, step_size, 0)
    # A schedule that starts from zero says nothing about the damping.
    return Trial(trees.scale(-taken, direction), taken, jnp.where(step_size > 0, gain, _GOOD))


def curved_step(
    residual_after: Callable[[Vector], jax.Array],
    residual: jax.Array,
    direction: Vector,
    slope: jax.Array,
    solve: Callable[[jax.Array], Vector],
) -> Trial:
    """Backtrack along −η·direction − η²·bend, where J·bend cancels the residual's curvature."""
    linear = residual - LONGEST_STEP * slope
    curvature = (residual_after(trees.scale(-LONGEST_STEP, direction)) - linear) / LONGEST_STEP**2
    bend = solve(curvature)
    bend = trees.where(trees.all_finite(bend), bend, trees.zeros_like(bend))

    def path(step_size: jax.Array) -> Vector:
        return trees.add_scaled(trees.scale(-step_size, direction), -(step_size**2), bend)

    def halve(state: tuple) -> tuple:
        step_size, _, first_gain = state
        step_size = step_size / 2
        gain = _gain(residual, residual - step_size * slope, residual_after(path(step_size)))
        return step_size, gain, jnp.where(step_size == LONGEST_STEP, gain, first_gain)

    def too_long(state: tuple) -> jax.Array:
        return (state[1] < _POOR) & (state[0] > LONGEST_STEP / 2**_HALVINGS)

    start = tuple(jnp.asarray(value, residual.dtype) for value in (2 * LONGEST_STEP, -1, -1))
    step_size, gain, first_gain = jax.lax.while_loop(too_long, halve, start)
    taken = jnp.where(gain > 0, step_size, 0)
    return Trial(path(taken), taken, first_gain)
