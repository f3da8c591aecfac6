"""`fit`: a loop over `resample` and `reblock`, which watches the loss on held-out points."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from ngd_reblock import _checks as checks
from ngd_reblock._optax import alarms
from ngd_reblock._optax.state import ReBlocKState
from ngd_reblock._status import Status
from ngd_reblock._storage.format import latest_step
from ngd_reblock._tracing.terms import ResidualFns
from ngd_reblock._training.held_out import Points
from ngd_reblock._training.progress import Progress
from ngd_reblock._training.trainer import Trainer
from ngd_reblock._trees import Tree


@dataclass(frozen=True)
class FitResult:
    """What `fit` found.

    Attributes:
        params: the parameters with the lowest held-out loss.
        held_out_loss: that loss. Its terms have the weights that you gave as numbers, or else 1.
        status: `OK`; `NOT_CONVERGED` if `tol` was missed, the steps were all being turned down,
            or the fit holds only on its own points; `NONFINITE` if NaN or Inf ended the run.
        stopped_by: "steps", "tol", "stall", "callback" or "failure".
        steps: steps taken, with those before a resume.
        history: arrays with an entry for each check, under "step", "loss", "held_out_loss",
            "damping" and "step_size".
        last_params: the parameters after the last step.
        state: the optimiser's state after it.
    """

    params: Tree
    held_out_loss: float
    status: Status
    stopped_by: str
    steps: int
    history: dict[str, np.ndarray]
    last_params: Tree
    state: ReBlocKState


def fit(
    residual_fn: ResidualFns,
    params: Tree,
    *,
    key: jax.Array,
    steps: int,
    draw: Callable[[jax.Array], Tree] | None = None,
    batch: Tree = None,
    held_out: Tree = None,
    hard_points: bool | Collection[str] = True,
    tol: float | None = None,
    patience: int | None = None,
    callback: Callable[[int, Tree, ReBlocKState], Any] | None = None,
    check_every: int = 10,
    checkpoint: str | Path | None = None,
    save_every: int = 100,
    progress: bool = True,
    **settings: Any,
) -> FitResult:
    """Minimise ½ Σ_terms weight · mean_points |r|², with hard points and balanced terms.

    Args:
        residual_fn: `residual_fn(params, point)` gives one point's residual. Or a dict of them.
        params: any pytree, such as linen's variables or an nnx or equinox module.
        key: sets all that is random.
        steps: the most steps, with those before a resume.
        draw: `draw(key)` gives a fresh batch. It must work under `jax.jit`.
        batch: fixed points, in place of `draw`. A tenth of each term of 50 or more is held out.
        held_out: the points to judge by, in place of that tenth or of eight more drawn batches.
        hard_points: whether to use `resample`, or the names of the terms to use it on.
        tol: stop when the held-out loss is this low.
        patience: stop when this many steps have not lowered the held-out loss by a tenth.
        callback: `callback(step, params, state)` is called at each check. True stops the run.
        check_every: steps between checks. Only a check waits for the device.
        checkpoint: a folder to save in. If it has a checkpoint, the run goes on from there.
        save_every: steps between checkpoints. There is also one at the end.
        progress: show a progress bar.
        **settings: for `reblock`. Here `weights` is "auto" unless it is given.
    """
    checks.count("steps", steps)
    checks.count("check_every", check_every)
    checks.count("save_every", save_every)
    checks.count("patience", patience, optional=True)
    checks.number("tol", tol, optional=True)
    if settings.get("stream_steps") is not None:
        raise ValueError("fit works on whole batches. For stream_steps, write a loop on reblock.")
    points_key, step_key = jax.random.split(key)
    points = Points.of(residual_fn, draw, batch, held_out, points_key)
    trainer = Trainer(residual_fn, params, points, hard_points, settings)
    run, done = trainer.start(), 0
    if checkpoint is not None and (saved := latest_step(checkpoint)) is not None:
        run, done = run.restored(checkpoint, saved), saved

    stopped_by = _reason_to_stop(run, tol, patience)
    with tqdm(total=steps, initial=done, disable=not progress) as bar:
        while done < steps and stopped_by is None:
            run, done = trainer.advance(run, step_key), done + 1
            if done % check_every == 0:
                run = trainer.check(run, done)
                bar.set_postfix(held_out_loss=run.lowest_loss, refresh=False)
                stopped_by = _reason_to_stop(run, tol, patience)
            if checkpoint is not None and done % save_every == 0:
                run.save(checkpoint, done)
            if callback is not None and done % check_every == 0:
                asked = callback(done, trainer.params(run.arrays), run.state)
                stopped_by = stopped_by or ("callback" if asked else None)
            bar.update()
    if checkpoint is not None and latest_step(checkpoint) != done:
        run.save(checkpoint, done)
    # This check is not saved, so that a longer run has the same checks whether resumed or not.
    if done % check_every:
        run = trainer.check(run, done)

    return FitResult(
        params=trainer.params(run.best),
        held_out_loss=run.lowest_loss,
        status=_judge(trainer, run, tol),
        stopped_by=stopped_by or "steps",
        steps=done,
        history=run.history(),
        last_params=trainer.params(run.arrays),
        state=run.state,
    )


def _reason_to_stop(run: Progress, tol: float | None, patience: int | None) -> str | None:
    if max(int(run.state.skipped), int(run.state.stuck)) >= alarms.TOO_MANY:
        return "failure"
    if tol is not None and run.lowest_loss <= tol:
        return "tol"
    if patience is not None and len(run.records) and run.stalled(patience):
        return "stall"
    return None


def _judge(trainer: Trainer, run: Progress, tol: float | None) -> Status:
    """The status, with one warning for the first fault that is found."""
    if (skipped := int(run.state.skipped)) >= min(alarms.TOO_MANY, int(run.state.count)):
        alarms.warn_of_skips(skipped)
        return Status.NONFINITE
    if run.lowest_loss == np.inf:
        alarms.warn_of_no_held_out_loss()
        return Status.NONFINITE
    if int(run.state.stuck) >= alarms.TOO_MANY:
        alarms.warn_of_refusals()
        return Status.NOT_CONVERGED
    if trainer.overfits(run) or (tol is not None and run.lowest_loss > tol):
        return Status.NOT_CONVERGED
    return Status.OK
