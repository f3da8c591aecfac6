"""`sr`: stochastic reconfiguration as an optax transform, for any code that has local energies."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from ngd_reblock import _checks as checks
from ngd_reblock import _trees as trees
from ngd_reblock._machine import host
from ngd_reblock._machine.compiling import call_compiled, frozen_schedules
from ngd_reblock._machine.devices import Devices
from ngd_reblock._rows.vectors import Vector, pack, unpack
from ngd_reblock._solvers.problem import Accuracy, Settings
from ngd_reblock._status import Status, flag, has_answer, unless_failed
from ngd_reblock._tracing.columns import Columns
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import MODES, Batch, LocalEnergies, LogPsi
from ngd_reblock._vmc.control import CLIP, MOMENTUM, RateControl, decay_at
from ngd_reblock._vmc.direction import Hyperparameters
from ngd_reblock._vmc.step import UNDONE, sr_step

_NETKETS_SHIFT = 0.01


class SRState(NamedTuple):
    """The optimiser's state. A new field needs an entry in `_storage.migrations`.

    Attributes:
        count: steps so far.
        energy: the mean of the last local energies that were finite, unclipped.
        variance: their variance.
        status: the last step's `Status`.
        skipped: steps in a row that had no answer.
        residual: the relative residual of the linear solve.
        passes: its iterations.
        control: the automatic `rate` and `diag_shift`, and the number of steps `undone`. None
            with a given rate.
        warm_start: the last direction, one array for each trained leaf.
    """

    count: jax.Array  # type: ignore[assignment]  # optax's usual name hides tuple.count.
    energy: jax.Array
    variance: jax.Array
    status: jax.Array
    skipped: jax.Array
    residual: jax.Array
    passes: jax.Array
    control: RateControl | None
    warm_start: Vector


def sr(
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    diag_shift: optax.ScalarOrSchedule | None = None,
    momentum: optax.ScalarOrSchedule | None = None,
    clip: float | None = CLIP,
    steps: int | None = None,
    max_norm: optax.ScalarOrSchedule | None = None,
    mode: str | None = None,
    block_size: int | None = None,
    passes: int | None = None,
    rtol: float | None = None,
    chunk_size: int | None = None,
    dense: bool = False,
    route: str | None = None,
    rows: str | None = None,
    mixed_precision: bool | None = None,
    warn: bool | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Stochastic reconfiguration, or SPRING, from samples of |ψ|² and their local energies.

        updates, state = tx.update(
            None, state, params, log_psi=log_psi, samples=x, local_energies=e, weights=None
        )

    `log_psi(params, sample)` gives one sample's log ψ. `samples` is an array or a pytree whose
    leading axes are those of `local_energies`, and `weights` need not sum to one. The update is
    −learning_rate·x, where (S + diag_shift) x = gradient + diag_shift·momentum·x_previous and the
    gradient is 2⟨∂ log ψ* (E_loc − E)⟩, as in NetKet.

    Args:
        learning_rate: a number or a schedule. None finds the rate, shortens a step that is too
            long, and undoes one that ruins the state. Apply such updates as they are.
        diag_shift: a number or a schedule. None is automatic, or 0.01 with a given rate.
        momentum: a number in [0, 1) or a schedule. None is 0.8, or 0 with a given rate.
        clip: local energies enter the update clipped to this many mean deviations about their
            median. None leaves them whole, as a sum over a whole basis should.
        steps: the run's length, if known. The automatic rate then falls to zero over its second
            half, which takes the noise out of the result.
        max_norm: clip x to this length; a number or a schedule.
        mode: "real" (a fixed sign or phase), "complex" or "holomorphic". None is "real" for a
            real log ψ, and otherwise "complex", which is always right.
        block_size: samples in a block. None picks the cheapest route.
        passes: the most iterations of the solve. None stops at `rtol`.
        rtol: the relative residual at which they stop.
        chunk_size: samples differentiated at a time.
        dense: write the Jacobian out.
        route: "one_block", "parameters", "blocks" or "folded". None picks the cheapest.
        rows: the form of the rows: "stored", "dense", "layers", "rounded" or "recomputed".
        mixed_precision: False keeps the rows out of float32, in which they are otherwise held
            where that pays, with the answer checked in float64.
        warn: warn of steps that are skipped or undone. None does so on CPUs only, since it takes
            a host callback.

    Returns:
        An optax transform, whose updates are to be added to the parameters.

    Examples:
        >>> tx, width = rb.sr(0.1), jnp.array(2.0)
        >>> x = jax.random.normal(jax.random.key(0), (99,)) / 2
        >>> batch = dict(samples=x, local_energies=1 - 1.5 * x**2)  # A harmonic oscillator.
        >>> log_psi = lambda width, x: -width * x**2 / 2
        >>> update, state = tx.update(None, tx.init(width), width, log_psi=log_psi, **batch)
        >>> bool(update < 0)  # The exact width is 1.
        True
    """
    checks.number("learning_rate", learning_rate, optional=True, schedule=True)
    checks.number("diag_shift", diag_shift, optional=True, schedule=True)
    checks.number("momentum", momentum, below=1, optional=True, schedule=True)
    checks.number("max_norm", max_norm, positive=True, optional=True, schedule=True)
    checks.number("clip", clip, positive=True, optional=True)
    checks.count("steps", steps, optional=True)
    checks.choice("mode", mode, MODES)
    is_automatic = learning_rate is None
    if diag_shift is None and not is_automatic:
        diag_shift = _NETKETS_SHIFT
    if momentum is None:
        momentum = MOMENTUM if is_automatic else 0.0
    given = Hyperparameters(diag_shift, momentum, math.inf if max_norm is None else max_norm, clip)
    has_no_shift = isinstance(diag_shift, int | float) and diag_shift == 0
    settings = Settings(
        chunk_size,
        dense,
        block_size=block_size,
        passes=passes,
        rtol=rtol,
        route=route,
        rows=rows,
        mixed_precision=mixed_precision,
        accuracy=Accuracy.DIRECT if has_no_shift else Accuracy.CHECKED,
    )
    options = _Options(settings, mode, steps, warn)

    def init(params: Tree) -> SRState:
        trained = Columns.of(params).select(params)
        whole, real = jnp.zeros((), jnp.int32), jnp.zeros(())
        control = RateControl.first() if is_automatic else None
        zeros = [jnp.zeros_like(leaf, dtype=leaf.dtype) for leaf in trained]
        return SRState(whole, real, real, whole, whole, real, whole, control, zeros)

    def update(
        updates: Tree, state: Any, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, SRState]:
        log_psi, samples, energies = map(extra_args.get, ("log_psi", "samples", "local_energies"))
        if params is None or not callable(log_psi) or samples is None or energies is None:
            raise ValueError(
                "sr works from local energies and not from gradients. Call\n\n    tx.update(None, "
                "state, params, log_psi=log_psi, samples=samples, local_energies=energies)\n\n"
                "where log_psi(params, sample) is log ψ at one sample."
            )
        checks.precision("params or local_energies", (params, energies))
        columns = Columns.of(params)
        if [leaf.shape for leaf in state.warm_start] != [spec.shape for spec in columns.specs]:
            raise ValueError("state is for other parameters. Make it with tx.init(params).")
        if is_automatic != (state.control is not None):
            raise ValueError("state is for another kind of rate. Make it with this sr's init.")
        batch = Batch(samples, extra_args.get("weights"), energies)
        _check_shapes(batch)
        log_psi = columns.of_trained(log_psi, params, samples, axes=jnp.ndim(energies))
        scheduled = frozen_schedules((learning_rate, given), state.count)
        arguments = (*scheduled, log_psi, batch, state, columns.leaves(params))
        change, state = call_compiled(_update, options, *arguments)
        return columns.as_updates(change, params), state

    return optax.GradientTransformationExtraArgs(init, update)


@dataclass(frozen=True)
class _Options:
    settings: Settings
    mode: str | None
    steps: int | None
    warn: bool | None


def _update(
    options: _Options,
    rate: Any,
    given: Hyperparameters,
    log_psi: LogPsi,
    batch: Batch,
    state: SRState,
    params: Vector,
) -> tuple[Vector, SRState]:
    rate, *values = (value(state.count) if callable(value) else value for value in (rate, *given))
    batch = _flat(batch)
    found, control = sr_step(
        log_psi,
        _mode(options.mode, log_psi, params, batch.samples),
        options.settings,
        params,
        batch,
        state.warm_start,
        Hyperparameters(*values),
        control=state.control,
        decay=decay_at(state.count, options.steps),
    )
    change, warm_start = trees.scale(-1 if rate is None else -rate, found.update), found.warm_start
    overflow = flag(~trees.all_finite(change), Status.NONFINITE)
    change, warm_start = unless_failed(overflow, change, warm_start, pack(state.warm_start))
    change, warm_start = (unpack(x, state.warm_start) for x in (change, warm_start))
    status, energies = jnp.maximum(found.info.status, overflow), LocalEnergies.of(batch)
    measured = (energies.mean.real, energies.variance, found.info.residual)
    kept = (state.energy, state.variance, state.residual)
    energy, variance, residual = trees.where(trees.all_finite(measured), measured, kept)
    skipped = jnp.where(has_answer(status), 0, state.skipped + 1)
    scalars = (state.count + 1, energy, variance, status, skipped, residual, found.info.passes)
    new = SRState(*scalars, control, warm_start)
    new = optax.tree.cast_like(new, state)
    if options.warn is not False:
        _warn_from_device(state, new, everywhere=bool(options.warn))
    return change, new


def _check_shapes(batch: Batch) -> None:
    shape, weights = jnp.shape(batch.energies), batch.weights  # type: ignore[arg-type]
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(batch.samples)]
    if math.prod(shape) < 2 or any(own[: len(shape)] != shape for own in shapes):
        raise ValueError(
            "local_energies needs one entry for each of at least two samples, so every array in "
            f"samples must start with its shape {shape}, but their shapes are {shapes[:6]}."
        )
    if weights is not None and (jnp.shape(weights) != shape or jnp.iscomplexobj(weights)):
        raise ValueError(
            f"weights must be real and have the shape of local_energies, {shape}, but are "
            f"{jnp.result_type(weights)}{list(jnp.shape(weights))}. For amplitudes, pass |ψ|²."
        )


def _flat(batch: Batch) -> Batch:
    """With one leading axis."""
    energies = jnp.asarray(batch.energies)
    shape = energies.shape
    batch = batch._replace(energies=energies.astype(jnp.result_type(energies, float)))
    if len(shape) > 1:
        batch = Devices.holding(batch).replicated(batch)
    return jax.tree.map(lambda x: jnp.reshape(x, (energies.size, *x.shape[len(shape) :])), batch)


def _mode(asked: str | None, log_psi: LogPsi, params: Tree, samples: Tree) -> str:
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), samples)
    value = jax.eval_shape(lambda sample: log_psi(params, sample), one)
    if getattr(value, "size", None) != 1 or not jnp.issubdtype(value.dtype, jnp.inexact):
        raise TypeError(
            f"log_psi(params, sample) must give one floating-point number, but gave {value}. It "
            "gets one sample and not a batch. Of a pair (sign, log |ψ|), return the logarithm."
        )
    return asked or ("complex" if jnp.iscomplexobj(value) else "real")


def _warn_from_device(old: SRState, new: SRState, everywhere: bool) -> None:
    undone = jnp.zeros_like(new.skipped)
    if old.control is not None and new.control is not None:
        undone = jnp.where(new.control.undone > old.control.undone, new.control.undone, 0)
    skips = (undone == 0) & host.is_power_of_ten(new.skipped)
    undoes = host.is_power_of_ten(undone)
    host.call_if(skips | undoes, _warn, skips, undoes, everywhere=everywhere)


def _warn(skips: Any, undoes: Any) -> None:
    if undoes.any():
        warnings.warn(f"sr: {UNDONE}", RuntimeWarning, stacklevel=2)
    if skips.any():
        warnings.warn(
            "sr has skipped a step: the local energies or the derivatives of log ψ hold NaN or "
            "Inf, a weight is negative, or the solve found no answer. See state.status.",
            RuntimeWarning,
            stacklevel=2,
        )
