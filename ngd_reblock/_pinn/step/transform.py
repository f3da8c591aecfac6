"""`reblock` and `scale_by_reblock`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax

from ngd_reblock import _checks as checks
from ngd_reblock._machine.compiling import call_compiled, frozen_schedules
from ngd_reblock._machine.devices import Devices
from ngd_reblock._pinn.step import alarms
from ngd_reblock._pinn.step.linear_model import LinearModel, batch_model, streamed_model
from ngd_reblock._pinn.step.scales import Units
from ngd_reblock._pinn.step.state import ReBlocKState, initial_state
from ngd_reblock._pinn.step.trained import trained_columns
from ngd_reblock._pinn.step.update import StepSettings, take_step
from ngd_reblock._pinn.step.weighting import Constrained, balance, is_automatic, weighted_terms
from ngd_reblock._rows.vectors import Vector
from ngd_reblock._samplers.protocol import for_stream
from ngd_reblock._solvers.problem import Accuracy, Settings
from ngd_reblock._sources.functions import Jacobian
from ngd_reblock._tracing.terms import ResidualFn, Term, check_terms, divisible
from ngd_reblock._trees import Tree

_CALL = "tx.update(None, state, params, residual_fn=residual_fn, batch=batch)"


def reblock(
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    damping: optax.ScalarOrSchedule | None = None,
    momentum: optax.ScalarOrSchedule = 0.9,
    block_size: int | None = None,
    passes: int | None = None,
    rtol: float | None = None,
    weights: Any = None,
    point_weights: Any = None,
    mask: Any = None,
    stream_steps: int | None = None,
    sampler: Any = "uniform",
    seed: int = 0,
    chunk_size: int | None = None,
    dense: bool = False,
    warn: bool | None = None,
    route: str | None = None,
    rows: str | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Gauss-Newton training for the loss ½ Σ_terms weight · mean_points |r|².

    It takes residuals in place of gradients:

        updates, state = tx.update(None, state, params, residual_fn=residual_fn, batch=batch)

    Draw a fresh batch for each step. On fixed points a network can fit them and nothing between.

    The direction x minimises mean |J x − r|² + damping·‖x − momentum·x_previous‖². A complex
    parameter counts as two real ones, and its update is added as it is, with no conjugation.

    Args:
        learning_rate: a number or a schedule gives the update −learning_rate·x. None searches.
        damping: a number or a schedule. None adapts it, and rejects steps that raise the loss.
        momentum: a number in [0, 1) or a schedule.
        block_size: points in a block. None picks the cheapest exact route that fits in memory.
        passes: iterations for a batch that is larger than a block. None stops at `rtol`.
        rtol: the relative residual at which they stop.
        weights: a dict of the terms' weights; those left out are 1. "auto" balances the terms.
        point_weights: a function `f(params, points)` of a term's whole batch that gives a factor
            for each point, or a dict of them for some terms. The factors are constants in the step.
        mask: a pytree prefix of booleans, or a function of the parameters that gives one. Leaves
            marked False are frozen: they leave the system before it is solved.
        stream_steps: solve by this many tail-averaged steps on fresh blocks. `update` then takes
            `draw=`, a function `draw(key, block_size)` that gives a batch, in place of `batch=`.
        sampler: for streaming: "uniform", "pooled_kdpp" or a sampler object.
        seed: for streaming.
        chunk_size: evaluate this many points at a time.
        dense: write the Jacobian out.
        warn: warn when steps are skipped or rejected many times in a row. None does so on CPUs
            only, since it takes a host callback.
        route: "one_block", "parameters", "blocks" or "folded". None picks the cheapest.
        rows: the form of the rows: "stored", "dense", "layers", "rounded" or "recomputed".

    Returns:
        An optax transform, whose updates are to be added to the parameters.

    Examples:
        >>> tx = rb.reblock()
        >>> updates, state = tx.update(
        ...     None, tx.init(params), params, residual_fn=terms, batch=draw(key)
        ... )
        >>> rb.Status(int(state.status)).name
        'OK'
    """
    checks.number("learning_rate", learning_rate, optional=True, schedule=True)
    checks.number("damping", damping, optional=True, schedule=True)
    checks.number("momentum", momentum, below=1, schedule=True)
    balanced = is_automatic(weights)
    sampler = for_stream(sampler, stream_steps)
    if stream_steps is not None and block_size is None:
        raise ValueError("stream_steps needs block_size, the number of points in each step.")
    if stream_steps is not None and (balanced or point_weights is not None):
        raise ValueError(
            'weights="auto" and point_weights need a whole batch. Leave out stream_steps, or '
            "give each term a number as its weight."
        )
    settings = Settings(
        chunk_size,
        dense,
        block_size=block_size,
        passes=passes,
        rtol=rtol,
        route=route,
        rows=rows,
        accuracy=Accuracy.DIRECT,
    )
    readings = weights.readings if isinstance(weights, Constrained) else ()
    options = _Options(settings, stream_steps, warn, readings)
    given = StepSettings(learning_rate, damping, momentum)
    weights = (None if balanced else weights, point_weights)
    return _Transform(options, given, balanced, weights, mask, sampler, seed).for_optax()


def scale_by_reblock(**settings: Any) -> optax.GradientTransformationExtraArgs:
    """The direction x of `reblock` alone, without a step size.

    Follow it with `optax.scale_by_learning_rate`. Automatic damping assumes a rate near 0.2.

    Args:
        **settings: the keywords of `reblock`, except `learning_rate`.

    Returns:
        An optax transform, which must come first in a chain.

    Examples:
        >>> tx = optax.chain(rb.scale_by_reblock(damping=1e-3), optax.scale_by_learning_rate(0.2))
        >>> tx.update(None, tx.init(params), params, residual_fn=terms, batch=draw(key))[0].shape
        (8,)
    """
    if "learning_rate" in settings:
        raise TypeError("scale_by_reblock has no learning_rate. Use reblock, or optax.chain.")
    whole = reblock(**settings).update.__self__  # type: ignore[attr-defined]
    return replace(whole, options=replace(whole.options, direction_only=True)).for_optax()


@dataclass(frozen=True)
class _Options:
    settings: Settings
    stream_steps: int | None
    warn: bool | None
    readings: tuple
    direction_only: bool = False


@dataclass(frozen=True, eq=False)
class _Transform:
    options: _Options
    given: StepSettings
    balanced: bool
    weights: tuple  # Of the terms, and of the points.
    mask: Any
    sampler: Any
    seed: Any

    def for_optax(self) -> optax.GradientTransformationExtraArgs:
        return optax.GradientTransformationExtraArgs(self.init, self.update)

    def init(self, params: Tree) -> ReBlocKState:
        trained = trained_columns(params, self.mask).select(params)
        alarms.warn_of_single_precision(trained)
        return initial_state(trained, balanced=self.balanced)

    # jinns inspects this: it must be a function or a method, with `extra_args` by that name.
    def update(
        self, updates: Tree, state: Any, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, ReBlocKState]:
        source = "batch" if self.options.stream_steps is None else "draw"
        residual_fn, points = extra_args.get("residual_fn"), extra_args.get(source)
        if params is None or residual_fn is None or points is None:
            call = _CALL if source == "batch" else _CALL.replace("batch", "draw")
            raise ValueError(
                f"reblock works from residuals and not from gradients. Call\n\n    {call}\n\n"
                "where residual_fn(params, point) is the residual at one point. flax's "
                "TrainState.apply_gradients drops these arguments, so call tx.update yourself."
            )
        checks.precision("params or batch", (params, points))
        columns = trained_columns(params, self.mask)
        if [leaf.shape for leaf in state.warm_start] != [spec.shape for spec in columns.specs]:
            raise ValueError("state is for other parameters. Make it with tx.init(params).")
        if self.balanced != (state.weights is not None):
            raise ValueError("state is for other weights. Make it with this transform's init.")
        if source == "batch":
            check_terms(residual_fn, points)
        batch, stream = (points, None) if source == "batch" else (None, (self.sampler, self.seed))
        weights, point_weights = self.weights
        loss = (
            columns.of_trained(residual_fn, params, batch),
            points,
            weights,
            columns.of_trained(point_weights, params, batch, axes=0),
        )
        given, trained = frozen_schedules(self.given, state.count), columns.leaves(params)
        change, state = call_compiled(_update, self.options, given, stream, loss, state, trained)
        return columns.as_updates(change, params), state


def _update(
    options: _Options,
    given: StepSettings,
    stream: Any,
    loss: tuple,
    state: ReBlocKState,
    trained: Vector,
) -> tuple[Vector, ReBlocKState]:
    residual_fn, points, weights, point_weights = loss
    given = StepSettings(*(value(state.count) if callable(value) else value for value in given))
    trained = list(map(jnp.asarray, trained))

    def bind(function: ResidualFn, units: Units) -> ResidualFn:
        return lambda x, point: function(units.times(x), point)

    step = partial(take_step, direction_only=options.direction_only)
    if options.stream_steps is None:
        devices = Devices.holding(points)
        terms = weighted_terms(residual_fn, points, weights, point_weights, trained)

        def on_device(own: list[Term], shared: tuple) -> tuple[Vector, ReBlocKState]:
            x, old, _ = shared
            balanced = partial(balance, options.readings, old.count, old.weights)

            def model_in(units: Units) -> LinearModel:
                bound = [replace(term, function=bind(term.function, units)) for term in own]
                weigh = None if old.weights is None else balanced
                return batch_model(bound, units.into(x), options.settings, devices, weigh)

            return step(model_in, *shared)

        own = [divisible(term, devices) for term in terms]
        change, state = devices.run(on_device, own, (trained, state, given))
    else:
        (sampler, seed), steps = stream, options.stream_steps
        key = jax.random.fold_in(jax.random.key(seed), state.count)

        def streamed_in(units: Units) -> LinearModel:
            bound = jax.tree.map(lambda function: bind(function, units), residual_fn)
            dense = options.settings.dense
            source = Jacobian(bound, units.into(trained), points, weights=weights, dense=dense)
            return streamed_model(source, key, options.settings, steps, sampler)

        change, state = step(streamed_in, trained, state, given)

    if options.warn is not False:
        alarms.warn_from_device(state, everywhere=bool(options.warn))
    return change, state
