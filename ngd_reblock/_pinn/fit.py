"""`fit`: a loop over `resample` and `reblock`, which watches the loss on held-out points."""

import operator
import textwrap
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ngd_reblock import _checks as checks
from ngd_reblock._pinn import verdict
from ngd_reblock._pinn.estimate import Estimator
from ngd_reblock._pinn.held_out import Points, stacked
from ngd_reblock._pinn.inference import infer
from ngd_reblock._pinn.progress import COLUMNS, Progress
from ngd_reblock._pinn.readings import Readings, deviations
from ngd_reblock._pinn.solutions import Corrected, Network
from ngd_reblock._pinn.step.state import ReBlocKState
from ngd_reblock._pinn.trainer import Trainer
from ngd_reblock._run.loop import Job, Loop, as_history
from ngd_reblock._run.probe import Probe
from ngd_reblock._status import Status
from ngd_reblock._storage.format import Leeway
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
        steps: steps taken, including those before a resume.
        history: arrays with an entry for each check, under "step", "loss", "held_out_loss",
            "damping", "step_size", and "loss/" followed by each term's name.
        last_params: the parameters after the last step.
        state: the optimiser's state after it.
        terms: by name, each term's `first` and `last` loss, ½ mean |r|² with no weight, and
            whether it was still `falling` and is `held_out`. A lone function is "residual".
        advice: what is wrong, or what to try next.
        error: the estimated ‖error‖ / ‖u − its mean‖ of the network at `params`. NaN if `fit` was
            not given `solution`.
        solution: `solution(point)` is that network, with a correction of its error if that lowered
            the held-out residual. It works under `jit`, `vmap` and `grad`.
        uncertainty: with `noise`, the constants' standard errors, shaped like `params`. A network's
            leaves have None, and a constant that the data do not determine has infinity.
        chi_squared: with `noise`, the sum of (r/σ)² over the data, per degree of freedom.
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
    error: float = np.nan
    solution: Callable[[Tree], Any] = field(default_factory=lambda: Corrected(None, None, {}))
    uncertainty: Tree = None
    chi_squared: float = np.nan
    _findings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        heading = f'{self.status.name} after {self.steps} steps (stopped by "{self.stopped_by}")'
        lines = (textwrap.fill(text, 100) for text in (*self._findings, self.advice) if text)
        return "\n".join([heading, *verdict.table(self.terms), *lines])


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
    solution: Network | None = None,
    noise: Mapping[str, Any] | None = None,
    **settings: Any,
) -> FitResult:
    """Minimise ½ Σ_terms weight · mean_points |r|², with hard points and balanced terms.

    Args:
        residual_fn: `residual_fn(params, point)` gives one point's residual. Or a dict of them.
        params: any pytree, such as linen's variables or an nnx or equinox module.
        key: a JAX random key, from which all points are drawn.
        steps: the largest number of steps, including those before a resume.
        draw: `draw(key)` gives a fresh batch. One that cannot work under `jax.jit`, such as
            NumPy's, is called up to 265 times at the start, and its batches are used again.
        batch: fixed points, in place of `draw`. A tenth of each term of 50 or more is held out.
        held_out: points on which to judge the fit. None uses that tenth, or eight drawn batches.
        hard_points: whether to use `resample`, or the names of the terms to use it on.
        tol: stop when the held-out loss is this low.
        patience: stop when this many steps have not lowered the held-out loss by a tenth.
        callback: `callback(step, params, state)` is called at each check. True stops the run.
        check_every: steps between checks. Only a check waits for the device.
        checkpoint: a folder to save in. If it has a checkpoint, the run goes on from there.
        save_every: steps between checkpoints. There is also one at the end, and one when the run
            is interrupted.
        progress: show a progress bar.
        solution: your network, as `solution(params, point)`, for a point of the term that has the
            most. With it the result has an estimate of the error, and a corrected solution.
        noise: the terms that are noisy data, each with its standard deviation: a number, or one
            for each data point. The other terms are then constraints, and the result has the
            constants' standard errors and χ².
        **settings: for `reblock`. Here `weights` is "auto" unless it is given.

    Returns:
        The best parameters, a status, the history, and any estimate of the error.

    Raises:
        CheckpointError: if `checkpoint` cannot be written, or belongs to another problem.

    Examples:
        >>> result = rb.fit(terms, params, draw=draw, key=key, steps=100, solution=u)
        >>> round(float(result.solution(1.0)), 4)
        0.3679
    """
    checks.count("steps", steps)
    checks.count("check_every", check_every)
    checks.count("patience", patience, optional=True)
    checks.number("tol", tol, optional=True)
    points_key, step_key = jax.random.split(key)
    noisy = tuple(sigmas := deviations(noise, residual_fn))
    points = Points.of(residual_fn, draw, batch, held_out, points_key, unsplit=noisy)
    if noisy:
        readings = Readings.of(sigmas, residual_fn, points, step_key)
        settings = readings.settings(settings, is_lone=callable(residual_fn))
        if hard_points is True:  # The hard points of data are their outliers.
            hard_points = [name for i, name in enumerate(readings.names) if i not in noisy]
    trainer = Trainer(residual_fn, params, points, hard_points, settings)
    domain = callback.domain if isinstance(callback, Host) else None
    estimator = None if solution is None else Estimator(trainer, params, solution, domain)
    job = _Fitting(trainer, first := trainer.start(params), callback)
    loop = Loop(job, first, checkpoint, save_every)

    stopped_by = _reason_to_stop(trainer, loop.state, tol, patience)
    with loop.running(steps, progress):
        while loop.step < steps and stopped_by is None:
            run, done = trainer.advance(loop.state, step_key), loop.step + 1
            if done % check_every:
                loop.commit(run, poll=False)
                continue
            run = trainer.check(run, done)
            loop.bar.set_postfix(loss=trainer.best_loss(run), refresh=False)
            loop.commit(run)
            stopped_by = _reason_to_stop(trainer, run, tol, patience)
            if callback is not None and callback(done, trainer.params(run.arrays), run.state):
                stopped_by = stopped_by or "callback"
    run, done, start = loop.state, loop.step, job.start
    # This check is not saved, so that a longer run has the same checks whether resumed or not.
    if done % check_every:
        run = trainer.check(run, done)
    run = trainer.offer(run, start, trainer.losses(start))  # The weights have moved since it lost.

    terms = verdict.term_losses(trainer, run)
    found = estimator(run, step_key, noisy) if estimator else None
    inferred = infer(trainer, run, readings, step_key) if noisy else None
    status, fault, advice = verdict.judge(trainer, run, terms, tol, found, noisy, inferred)
    if fault is not None:
        warnings.warn(fault, RuntimeWarning, stacklevel=2)
    history = as_history(COLUMNS, run.records) | {"step": run.marks[1:]}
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
        error=found.error if found else np.nan,
        solution=Corrected(solution, trainer.params(run.best), found.correction if found else {}),
        uncertainty=inferred.uncertainty if inferred else None,
        chi_squared=inferred.chi_squared if inferred else np.nan,
        _findings=(*(inferred.report if inferred else ()), verdict.describe(found, bool(noisy))),
    )


@dataclass(frozen=True)
class Host:
    """A callback of a host library, which also gets the best parameters of an interrupted run."""

    callback: Callable[[int, Tree, ReBlocKState], Any]
    hand_back: Callable[[int, Tree], None]
    domain: str | None = None  # The term on whose points the error is measured.

    def __call__(self, step: int, params: Tree, state: ReBlocKState) -> Any:
        return self.callback(step, params, state)


class _Fitting(Job[Progress]):
    def __init__(self, trainer: Trainer, first: Progress, callback: Any) -> None:
        self._trainer, self._callback, self.start = trainer, callback, first.arrays
        growing = ("['progress'].records", "['progress'].terms")
        growing += () if trainer.points.pool is None else ("['progress'].batch",)  # type: ignore
        self.leeway = Leeway(
            growing=lambda path: path.startswith(growing),
            optional=lambda path: path.startswith("['start']"),
        ).with_extra("['drawn']")

    def contents(self, state: Progress) -> dict[str, Any]:
        # With a spare row, since an empty array is not saved.
        padded = state._replace(records=np.pad(state.records, [(0, 1), (0, 0)]))
        drawn, checks = self._trainer.from_host(), len(state.records)
        return {"progress": padded, "checks": checks, "drawn": drawn, "start": self.start}

    def restored(self, contents: dict[str, Any]) -> Progress:
        run, checks, start = contents["progress"], contents["checks"], contents["start"]
        self._trainer.restore(contents["drawn"], run.arrays)
        # Formats before 4 lack the start, and on a resume `params` gives only the shapes.
        self.start = run.best if all(map(operator.is_, start, self.start)) else start
        terms = np.resize(run.terms, (checks + 1, run.terms.shape[1]))
        best_terms = self._trainer.losses(run.best)
        return run._replace(records=run.records[:checks], terms=terms, best_terms=best_terms)

    def probe(self, contents: dict[str, Any]) -> Probe:
        return self._trainer.probe(contents["progress"].arrays, stacked(contents["progress"].batch))

    def hand_back(self, state: Progress) -> None:
        if isinstance(self._callback, Host):
            state = self._trainer.offer(state, state.arrays, self._trainer.losses(state.arrays))
            self._callback.hand_back(int(state.state.count), self._trainer.params(state.best))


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
