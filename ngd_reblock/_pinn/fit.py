"""`fit`: a loop over `resample` and `reblock`, which watches the loss on held-out points."""

import textwrap
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from ngd_reblock import _checks as checks
from ngd_reblock._pinn import verdict
from ngd_reblock._pinn.held_out import Points
from ngd_reblock._pinn.progress import COLUMNS, Progress
from ngd_reblock._pinn.step.state import ReBlocKState
from ngd_reblock._pinn.trainer import Trainer
from ngd_reblock._status import Status
from ngd_reblock._storage.format import latest_step
from ngd_reblock._tracing.terms import ResidualFns
from ngd_reblock._trees import Tree


@dataclass(frozen=True, repr=False)
class FitResult:
    """What `fit` found. Print it for a report.

    Attributes:
        params: the parameters with the lowest held-out loss, under the weights of the training.
        held_out_loss: their loss, with the terms' weights that you gave as numbers, or else 1.
            NaN if every term has too few fixed points to hold any out.
        status: `OK`; `NOT_CONVERGED` if `tol` was missed or the fit is not to be trusted, which
            a warning then explains; `NONFINITE` if NaN or Inf ended the run.
        stopped_by: "steps", "tol", "stall", "callback" or "failure".
        steps: steps taken, with those before a resume.
        history: arrays with an entry for each check, under "step", "loss", "held_out_loss",
            "damping", "step_size", and "loss/" followed by each term's name.
        last_params: the parameters after the last step.
        state: the optimiser's state after it.
        terms: by name, each term's `first` and `last` loss, ½ mean |r|² with no weight, and
            whether it was still `falling` and is `held_out`. A lone function is "residual".
        advice: what is wrong, or what to try next.
    """

    params: Tree
    held_out_loss: float
    status: Status
    stopped_by: str
    steps: int
    history: dict[str, np.ndarray]
    last_params: Tree
    state: ReBlocKState
    terms: dict[str, verdict.TermLoss] = field(default_factory=dict)
    advice: str = ""

    def __repr__(self) -> str:
        heading = f'{self.status.name} after {self.steps} steps (stopped by "{self.stopped_by}")'
        return "\n".join([heading, *verdict.table(self.terms), textwrap.fill(self.advice, 100)])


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
        draw: `draw(key)` gives a fresh batch. One that cannot work under `jax.jit`, such as
            NumPy's, is called up to 265 times at the start, and its batches are used again.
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
    points_key, step_key = jax.random.split(key)
    points = Points.of(residual_fn, draw, batch, held_out, points_key)
    trainer = Trainer(residual_fn, params, points, hard_points, settings)
    done = None if checkpoint is None else latest_step(checkpoint)
    run = trainer.start(params)
    start, done = run.arrays, done or 0
    if checkpoint is not None and done:
        run = trainer.resume(run, checkpoint, done)
        start = run.best  # On a resume, `params` gives only the shapes.

    stopped_by = _reason_to_stop(trainer, run, tol, patience)
    with tqdm(total=steps, initial=done, disable=not progress) as bar:
        while done < steps and stopped_by is None:
            run, done = trainer.advance(run, step_key), done + 1
            if done % check_every == 0:
                run = trainer.check(run, done)
                bar.set_postfix(loss=trainer.best_loss(run), refresh=False)
                stopped_by = _reason_to_stop(trainer, run, tol, patience)
            if checkpoint is not None and done % save_every == 0:
                trainer.save(run, checkpoint, done)
            if callback is not None and done % check_every == 0:
                asked = callback(done, trainer.params(run.arrays), run.state)
                stopped_by = stopped_by or ("callback" if asked else None)
            bar.update()
    if checkpoint is not None and latest_step(checkpoint) != done:
        trainer.save(run, checkpoint, done)
    # This check is not saved, so that a longer run has the same checks whether resumed or not.
    if done % check_every:
        run = trainer.check(run, done)
    run = trainer.offer(run, start, trainer.losses(start))  # The weights have moved since it lost.

    terms = verdict.term_losses(trainer, run)
    status, fault, advice = verdict.judge(trainer, run, terms, tol)
    if fault is not None:
        warnings.warn(fault, RuntimeWarning, stacklevel=2)
    history = dict(zip(COLUMNS, run.records.T)) | {"step": run.marks[1:]}
    history |= {f"loss/{name}": losses for name, losses in zip(terms, run.terms[1:].T)}
    held_out_loss = trainer.best_loss(run)
    if not any(term.held_out for term in terms.values()):
        held_out_loss, history["held_out_loss"] = np.nan, np.full(len(run.records), np.nan)
    return FitResult(
        params=trainer.params(run.best),
        held_out_loss=held_out_loss,
        status=status,
        stopped_by=stopped_by or "steps",
        steps=done,
        history=history,
        last_params=trainer.params(run.arrays),
        state=run.state,
        terms=terms,
        advice=advice,
    )


def _reason_to_stop(
    trainer: Trainer, run: Progress, tol: float | None, patience: int | None
) -> str | None:
    if run.has_failed():
        return "failure"
    if tol is not None and len(run.records) and trainer.best_loss(run) <= tol:
        return "tol"
    if patience is not None and run.stalled(patience, trainer.weights(run)):
        return "stall"
    return None
