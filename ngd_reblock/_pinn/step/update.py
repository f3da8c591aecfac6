"""One training step: from a linear model and the old state to an update and the new state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax

from ngd_reblock import _trees as trees
from ngd_reblock._pinn.step import control
from ngd_reblock._pinn.step.floor import Floor
from ngd_reblock._pinn.step.linear_model import LinearModel
from ngd_reblock._pinn.step.scales import Units, next_reach
from ngd_reblock._pinn.step.state import ReBlocKState
from ngd_reblock._rows.vectors import Vector
from ngd_reblock._status import Status, flag, unless_failed


class StepSettings(NamedTuple):
    """This step's values. None is automatic."""

    learning_rate: Any
    damping: Any
    momentum: Any


def take_step(
    model_in: Callable[[Units], LinearModel],
    params: Vector,
    state: ReBlocKState,
    given: StepSettings,
    *,
    direction_only: bool,
) -> tuple[Vector, ReBlocKState]:
    """`model_in(units)` is the linear model over the parameters measured in those units."""
    # A given damping is in the user's own units.
    reach = state.reach if given.damping is None else None
    units = Units.of(params, reach)
    model = model_in(units)
    update, taken = _step(
        model,
        units.into(params),
        state._replace(warm_start=units.into(state.warm_start)),
        given,
        direction_only,
    )
    taken = taken._replace(warm_start=units.times(taken.warm_start))
    if reach is not None:
        reach = next_reach(model.block, params, units, reach, state.count)
        learnt = (taken.damping_multiple, taken.floor, taken.weights)
        blank = (0, Floor.first(reach.dtype), trees.zeros_like(taken.weights))
        outdated = units.far_above(Units.of(params, reach))
        multiple, floor, weights = trees.where(outdated, blank, learnt)
        taken = taken._replace(reach=reach, damping_multiple=multiple, floor=floor, weights=weights)
    skipped = state._replace(
        count=taken.count,
        status=taken.status,
        passes=taken.passes,
        block_size=taken.block_size,
        step_size=jnp.zeros_like(state.step_size),
        skipped=state.skipped + 1,
    )
    update, new = unless_failed(taken.status, units.times(update), taken, skipped)
    return update, optax.tree.cast_like(new, state)


def _step(
    model: LinearModel,
    params: Vector,
    state: ReBlocKState,
    given: StepSettings,
    direction_only: bool,
) -> tuple[Vector, ReBlocKState]:
    residual, trace = model.block.residual, model.trace
    squares = trees.vdot(residual, residual)
    loss, scale, automatic = squares / 2, squares, given.damping is None
    if automatic:
        least: Any = 0  # A given learning rate already limits the step.
        if given.learning_rate is None:
            floor = state.floor.after(loss, state.loss, state.damping_multiple)
            state, least, scale = state._replace(floor=floor), floor.multiple, 2 * floor.mean
        damping = control.damping_from(state.damping_multiple, least, scale, trace)
    else:
        damping = given.damping
    solved = model.solve(
        jnp.asarray(damping, trace.dtype), trees.scale(given.momentum, state.warm_start)
    )
    direction, slope = solved.direction, model.block.matvec(solved.direction)

    rate = control.LONGEST_STEP if given.learning_rate is None else given.learning_rate
    rate = jnp.asarray(rate, trace.dtype)
    if given.learning_rate is None and not direction_only:
        trial = control.curved_step(
            model.residual_after, residual, direction, slope, solved.for_other_rhs
        )
    elif automatic:
        trial = control.straight_step(model.residual_after, residual, direction, slope, rate)
    else:
        trial = control.Trial(trees.scale(-rate, direction), rate, jnp.ones_like(rate))
    # A direction that was trusted only part of the way warm-starts the next one as weakly.
    trusted = trees.scale(jnp.where(rate > 0, trial.step_size / rate, 1), direction)
    update = trusted if direction_only else trial.change

    finite, status = trees.all_finite((update, squares, trace)), solved.info.status
    if automatic:  # The true loss has judged the step, and a poor one raises the damping.
        status = jnp.where(status == Status.DIVERGED, int(Status.NOT_CONVERGED), status)
    multiple = control.next_multiple(solved.damping, scale, trace, trial.gain)
    stuck = (trial.step_size == 0) & (rate > 0) & ((solved.damping >= trace) | (not automatic))
    stuck &= control.could_descend(residual, slope, solved.damping, trace, params)
    return update, state._replace(
        count=state.count + 1,
        loss=loss,
        damping=solved.damping,
        step_size=jnp.asarray(1 if direction_only else trial.step_size),
        status=jnp.maximum(status, flag(~finite, Status.NONFINITE)),
        skipped=jnp.zeros_like(state.skipped),
        residual=solved.info.residual,
        passes=solved.info.passes,
        block_size=jnp.asarray(model.block_size),
        damping_multiple=multiple if automatic else state.damping_multiple,
        warm_start=trusted,
        stuck=jnp.where(stuck, state.stuck + 1, 0),
        weights=model.weights,
    )
