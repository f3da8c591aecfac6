"""The constants' standard errors and χ², for a fit to noisy data.

The readings' rows are divided by σ, and the other terms keep their far larger training weights.
The diagonal of (JᵀJ)⁻¹ then has the variances, with the network free to follow each constant.
"""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import chdtrc

from ngd_reblock._pinn import qr, samples
from ngd_reblock._pinn.dense_rows import DenseRows
from ngd_reblock._pinn.held_out import stacked
from ngd_reblock._pinn.progress import Progress
from ngd_reblock._pinn.readings import Readings
from ngd_reblock._pinn.step.scales import SMALL_LEAF
from ngd_reblock._pinn.trainer import Trainer
from ngd_reblock._rows.vectors import flat_size
from ngd_reblock._storage.leaves import to_host
from ngd_reblock._trees import Tree

# χ² for each degree of freedom is too high if it is above the first, and rarer than the second.
_HIGH_CHI_SQUARED, _BY_CHANCE = 2.0, 1e-3


class Inference(NamedTuple):
    uncertainty: Tree
    chi_squared: float
    report: list[str]
    fault: str | None


class _Entries(NamedTuple):
    """Each has a number for each real entry of the small leaves, or of one of them."""

    variance: np.ndarray
    from_noise: np.ndarray  # The part of it that the noise causes. The rest is the terms' slack.
    shift: np.ndarray  # What a further Gauss-Newton step would add.
    in_readings: np.ndarray  # Whether the data's residuals depend on the entry.
    in_constraints: np.ndarray


def infer(trainer: Trainer, run: Progress, readings: Readings, key: jax.Array) -> Inference:
    entries, squares, freedom = _linear_model(trainer, run, readings, key)
    bars: list[Any] = [None] * len(run.best)
    report, free, unsettled = [], [], []
    for position, path, own in _by_leaf(trainer, entries):
        value = to_host(run.best[position])
        bar = np.sqrt(own.variance)
        is_vague = ~(bar < np.abs(value))
        is_shared = own.in_readings.any() and own.in_constraints.any()
        if is_vague.any() and (is_shared or _is_in_a_layer(run.best, position)):
            continue  # These are a network's weights, which can stand in for each other.
        # A bar that the slack sets would grow without limit if the constraints were exact.
        is_free = ~(own.from_noise > own.variance / 2) & ~(bar < np.abs(value) / 10)
        bars[position] = np.where(is_free, np.inf, bar)[()]
        freedom -= np.sum(~is_free) * flat_size(value, float) // value.size
        for index in np.ndindex(value.shape):
            name = f"params{path}{list(index) or ''}"
            remark = (
                ", which the data cannot tell from zero" if (is_vague & ~is_free)[index] else ""
            )
            report.append(f"  {name} = {value[index]:.6g} ± {bars[position][index]:.2g}{remark}")
            free += [name] if is_free[index] else []
            unsettled += [name] if own.shift[index] > bar[index] else []
    chi_squared = squares / freedom if freedom > 0 else np.nan
    report.append(f"  χ² = {chi_squared:.3g} for each of {max(freedom, 0)} degrees of freedom")

    fault = None
    if free:
        fault = (
            f"The data do not determine {', '.join(free)}: other values fit them as well. Add "
            "data that depend on it, or freeze a constant that it trades off with, by mask=."
        )
    elif chi_squared > _HIGH_CHI_SQUARED and chdtrc(freedom, squares) < _BY_CHANCE:
        fault = (
            f"The model does not explain the data: χ² is {chi_squared:.3g} for each degree of "
            "freedom, and should be near 1. The equations may lack a term, the noise may be larger "
            "than noise= says, or the fit may need more steps or better first guesses."
        )
    elif unsettled:
        fault = (
            f"{', '.join(unsettled)} is more than a standard error from its best value. Take more "
            "steps, and put all the data in every batch."
        )
    uncertainty = jax.tree.unflatten(trainer.columns.structure, bars)
    return Inference(uncertainty, float(chi_squared), report, fault)


def _linear_model(
    trainer: Trainer, run: Progress, readings: Readings, key: jax.Array
) -> tuple[_Entries, float, int]:
    """Also the sum of (r/σ)² over the data points, and their number."""
    rows, weights = DenseRows(trainer), trainer.weights(run)
    position, precisions = next(iter(readings.precisions.items()))
    weights = weights * precisions.sum() / weights[position]
    is_read = np.isin(np.arange(len(weights)), [*readings.precisions])
    measured = partial(
        rows.blocks, run.best, samples.plain(trainer, stacked(readings.batch)), weights * is_read
    )
    fresh, _ = samples.fresh(trainer, run.best, key, rows.width)
    constraints = rows.blocks(run.best, fresh, weights * ~is_read)
    slack = qr.triangle_of(() if is_read.all() else constraints, rows.width)
    triangle = qr.triangle_of(chain([slack], measured()), rows.width)
    # Far below what the data determine, and far enough above rounding to solve with.
    (triangle,) = qr.damped(triangle, np.array([rows.precision ** (2 / 3)]))

    specs = trainer.columns.specs
    is_small = np.repeat(
        [x.size <= SMALL_LEAF for x in specs], [flat_size(x, float) for x in specs]
    )
    picks = rows.basis[np.flatnonzero(is_small)].toarray().T
    halves = qr.solve(triangle, picks, transposed=True)
    covariances = qr.solve(triangle, halves)
    from_noise, effects = np.zeros((2, picks.shape[1]))
    squares, count = 0.0, 0
    for block in measured():
        from_noise += np.sum((block[:, :-1] @ covariances) ** 2, axis=0)
        effects += np.sum((block[:, :-1] @ picks) ** 2, axis=0)
        squares, count = squares + block[:, -1] @ block[:, -1], count + len(block)
    found = (np.sum(halves**2, axis=0), from_noise, np.abs(triangle[:-1, -1] @ halves))
    return _Entries(*found, effects > 0, np.any(slack[:, :-1] @ picks, axis=0)), squares, count


def _by_leaf(trainer: Trainer, entries: _Entries) -> Iterator[tuple[int, str, _Entries]]:
    """The small leaves that are trained. A complex entry has the sum of its two parts."""
    columns, start = trainer.columns, 0
    for position, path, spec in zip(columns.positions, columns.paths, columns.specs):
        if spec.size <= SMALL_LEAF:
            own = slice(start, start := start + flat_size(spec, float))
            parts = (x[own].reshape(-1, *spec.shape).sum(axis=0) for x in entries)
            if position not in columns.idle:
                yield position, path, _Entries(*parts)


def _is_in_a_layer(arrays: list, position: int) -> bool:
    """Whether a leaf is a matrix, or a vector that lies beside one as its bias."""
    shape = arrays[position].shape
    beside = (np.shape(x) for x in arrays[max(position - 1, 0) : position + 2])
    return len(shape) > 1 or any(len(other) > 1 and set(shape) & set(other) for other in beside)
