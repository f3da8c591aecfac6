"""Whether a fit can be trusted, and what to try if not.

The estimate of the error decides, where there is one that can be trusted. Otherwise rules judge the
loss. It has units, so it is measured against the loss with every parameter at zero. That is the
size of the problem's sources and conditions, and does not depend on a lucky or a wild start.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock._machine.compiling import shared_jit
from ngd_reblock._pinn.estimate import Estimate
from ngd_reblock._pinn.held_out import stacked
from ngd_reblock._pinn.inference import Inference
from ngd_reblock._pinn.progress import COLUMNS, Progress
from ngd_reblock._pinn.step import alarms
from ngd_reblock._pinn.step.points import joined
from ngd_reblock._pinn.trainer import Trainer
from ngd_reblock._status import Status
from ngd_reblock._tracing.terms import Term, flat_residual, loss_terms, residuals
from ngd_reblock._trees import Tree

_WORST_ERROR = 0.1  # Such a solution has not even one right digit.
_FAR = 1e3  # Between losses, and so thirtyfold between residuals.
_HARDLY = 0.9
_FALLING = 0.7  # In the last quarter of the run, so about a halving in its last half.
_FEWEST_IN_A_NETWORK = 17  # A formula with a few constants is not expected to reach zero.
_BIAS = 0.1  # The residual's mean over its size. By chance it is about 1 / sqrt(points).
_FEW_ROWS = 50  # A step fits so few exactly, and can undo what the steps before it fitted.
_PROBED_POINTS = 8
_CHUNK_SIZE = 256  # The held-out points are several batches, and may not fit at once.
_MENDS = (
    "Scale the inputs, the output and each residual to be of order one, and use float64. Then try "
    "more points or a larger network, or rb.march if the problem runs over a long time."
)
_NEVER_FINITE = (
    "The held-out loss was NaN or Inf at every check, so the fit has not been judged. Keep the "
    "points out of where residual_fn is not finite."
)


class TermLoss(NamedTuple):
    first: float
    last: float
    falling: bool
    held_out: bool


def term_losses(trainer: Trainer, run: Progress) -> dict[str, TermLoss]:
    columns = (run.terms[0], run.best_terms, run.pace(run.terms) < _FALLING)
    unseen = trainer.points.unseen(trainer.residual_fn)
    return dict(zip(trainer.names, map(TermLoss, *(c.tolist() for c in columns), unseen)))


def table(terms: Mapping[str, TermLoss]) -> Iterator[str]:
    width = max((len(str(name)) for name in terms), default=0)
    for name, term in terms.items():
        trend = "still falling" if term.falling else "levelled off"
        points = "held-out points" if term.held_out else "its own training points"
        yield f"  {name!s:{width}}  {term.first:.1e} -> {term.last:.1e}, {trend}, on {points}"


def describe(estimate: Estimate | None, has_readings: bool) -> str:
    if estimate is None:
        return "For an estimate of the error, give fit your network as solution=."
    if np.isnan(estimate.error):
        return "The error cannot be estimated, since the solution or its residual is not finite."
    found = f"The estimated relative error is {estimate.error:.1e}"
    found += ", apart from what the noise in the data causes" if has_readings else ""
    if estimate.is_trusted:
        return f"{found}. A correction leaves {estimate.remaining:.1e} of the held-out residual."
    return (
        f"{found}, but this estimate cannot be trusted: the best correction leaves "
        f"{estimate.remaining:.0%} of the held-out residual. The network may be too small to "
        "represent its own error, or the terms may disagree, as noisy data do if noise= does not "
        "name. The true error can be far larger."
    )


def judge(
    trainer: Trainer,
    run: Progress,
    terms: Mapping[str, TermLoss],
    tol: float | None,
    estimate: Estimate | None,
    readings: tuple[int, ...],
    inferred: Inference | None,
) -> tuple[Status, str | None, str]:
    """The status, the first fault that is found, and advice."""
    if (skipped := int(run.state.skipped)) >= min(alarms.TOO_MANY, int(run.state.count)):
        status, fault = Status.NONFINITE, alarms.skips_message(skipped)
    elif not np.isfinite(run.records[:, COLUMNS.index("held_out_loss")]).any():
        status, fault = Status.NONFINITE, _NEVER_FINITE
    elif int(run.state.stuck) >= alarms.TOO_MANY:
        status, fault = Status.NOT_CONVERGED, alarms.REFUSALS
    else:
        is_met = tol is not None and trainer.best_loss(run) <= tol
        found = None
        if estimate is not None and estimate.error > _WORST_ERROR:
            found = (
                f"The solution may be far off: its estimated relative error is "
                f"{estimate.error:.1e}. "
            ) + (_overfit(trainer, run, terms) or f"Check that no condition is missing. {_MENDS}")
        elif estimate is None or not estimate.is_trusted:
            found = _overfit(trainer, run, terms)
            found = found or (None if is_met else _stuck(trainer, run, readings))
        elif not any(term.held_out for term in terms.values()):  # Nothing checked the estimate.
            found = _overfit(trainer, run, terms)
        found = found or _drowned(trainer, run) or (inferred.fault if inferred else None)
        if found is None:
            status = Status.OK if is_met or tol is None else Status.NOT_CONVERGED
            if any(term.falling for term in terms.values()):
                return status, None, "More steps should lower the loss further."
            return status, None, "More steps will hardly help. More points or a larger model may."
        status, fault = Status.NOT_CONVERGED, found
    return status, fault, fault


def _overfit(trainer: Trainer, run: Progress, terms: Mapping[str, TermLoss]) -> str | None:
    """With fresh points, each step's loss is already a held-out one."""
    if trainer.points.are_fresh:
        return None
    mend = "Pass draw=, a function that gives fresh points for each key, or use many more points."
    if not any(term.held_out for term in terms.values()):
        rows = sum(trainer.row_counts(run.batch))
        if rows > (count := trainer.parameter_count) or count < _FEWEST_IN_A_NETWORK:
            return None
        return (
            f"The fit may hold only on its own points: {count} parameters can fit any {rows} "
            f"values, and those are too few to hold some out. {mend}"
        )
    trained, held_out = (
        trainer.losses(run.arrays, batches) @ trainer.given_weights
        for batches in (stacked(run.batch), None)
    )
    # A gap alone is no fault: a good fit on fixed points is also far better on them.
    if held_out <= _FAR * trained or held_out <= run.first_loss / _FAR**3:
        return None
    return (
        f"The fit holds only on its own points: the loss is {trained:.1e} on them and "
        f"{held_out:.1e} on held-out points, so the solution may be wrong between them. {mend}"
    )


def _stuck(trainer: Trainer, run: Progress, readings: tuple[int, ...]) -> str | None:
    weights, given = trainer.weights(run), trainer.given_weights
    first, last = run.terms[0], run.best_terms
    blank = trainer.losses(trainer.scaled(run.best, 0), factors_at=run.best)
    blank = blank if 0 < blank @ weights < np.inf else first
    if last @ weights > _HARDLY * np.fmax(first @ weights, blank @ weights):
        return f"The loss has hardly moved, so this is no solution. Try more steps. {_MENDS}"
    if trainer.parameter_count < _FEWEST_IN_A_NETWORK:
        return None
    limit, mends = _FAR, _MENDS
    if (rows := sum(trainer.row_counts(run.batch))) < min(_FEW_ROWS, trainer.parameter_count):
        limit, mends = _FAR**2, f"A step has only {rows} residuals, so draw a few hundred points."

    def fault(is_noisy: np.ndarray) -> str | None:
        own = np.where(is_noisy, 0, weights)
        foreseen = last @ own * run.pace(run.terms @ own) ** 2  # After half as many steps again.
        if foreseen > max(blank @ weights / limit, last @ (weights - own)):
            name, share = trainer.names[np.argmax(last * own)], last @ own / (blank @ weights)
            return (
                f"The loss, most of it in {name!r}, is levelling off at {share:.1e} of its value "
                f"with all parameters at zero, so the solution may be far off. {mends}"
            )
        *others, top = np.argsort(losses := last * given)
        high = max(blank @ given / _FAR**2, _FAR * losses[others[-1]]) if others else np.inf
        is_high = losses[top] * run.pace(run.terms[:, top]) ** 2 > high and not is_noisy[top]
        if is_high and _is_one_sided(trainer, run.best, top):
            name = trainer.names[top]
            return (
                f"The term {name!r} is stuck at {last[top]:.1e}, far above the others, so the "
                f"solution may be far off. {_MENDS}"
            )
        return None

    declared = fault(np.isin(np.arange(len(last)), readings))
    if readings or declared is None:  # So a healthy run compiles no more.
        return declared
    found = loss_terms(trainer.residual_fn, run.batch)
    return fault(np.array([_holds_readings(trainer, run.best, term) for term in found]))


def _drowned(trainer: Trainer, run: Progress) -> str | None:
    """In single precision, a term in small units can count for nothing beside the others."""
    precision = jnp.finfo(jnp.result_type(*(spec.dtype for spec in trainer.columns.specs)))
    losses = run.best_terms * trainer.weights(run)
    is_lost = (losses > 0) & (losses < float(precision.eps) ** 2 * losses.sum())
    if precision.bits == 64 or not is_lost.any():
        return None
    return (
        f"The term {trainer.names[np.argmax(is_lost)]!r} is below the rounding of the others, so "
        "it may not hold. Scale each residual to be of order one, or use float64."
    )


def _is_one_sided(trainer: Trainer, arrays: list, position: int) -> bool:
    """Terms differ in units, so a high one may only ripple about zero, and that averages out."""
    term = loss_terms(trainer.residual_fn, joined(trainer.points.held_out))[position]

    @shared_jit
    def at(arrays: list, points: Tree) -> jax.Array:
        (own,) = loss_terms(term.function, points)
        return residuals(own, trainer.params(arrays), _CHUNK_SIZE)

    found = at(arrays, term.points)
    bias = jnp.linalg.norm(found.mean(axis=0)) / jnp.sqrt(jnp.mean(found**2, axis=0).sum())
    return bool(bias > _BIAS)


def _holds_readings(trainer: Trainer, arrays: list, term: Term) -> bool:
    """Whether a term is data: an entry of its points is simply subtracted, or is an index."""
    points = jax.tree.map(lambda x: x[:_PROBED_POINTS], term.points)
    if not all(jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(points)):
        return True

    @shared_jit
    def slopes(arrays: list) -> jax.Array:
        at = partial(term.function, trainer.params(arrays))
        found = jax.vmap(jax.jacfwd(lambda point: flat_residual(at(point))))(points)
        return jnp.hstack([x.reshape(x.shape[0] * x.shape[1], -1) for x in jax.tree.leaves(found)])

    try:
        here, there = slopes(arrays), slopes(trainer.scaled(arrays, 1 / 2))
    except (TypeError, ValueError, NotImplementedError):  # It has no derivative in the point.
        return False
    return bool(jnp.any((here == there).all(axis=0) & (here != 0).any(axis=0)))
