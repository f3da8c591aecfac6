"""What local energies say of a ground-state run: its result, its error bar and its trend."""

from typing import NamedTuple

import numpy as np

_CLEAR = 3.0  # Standard errors.
_ENERGY_FALL = 0.1  # Of the local energies' spread. A decaying rate alone gains less than this.
_VARIANCE_FALL = 0.75
_MOST_BETWEEN_CHAINS = 0.6  # Of the variance. Mixed chains have 1/length, and frozen ones all.


class Estimate(float):
    """A number, which can also be read as NetKet's `Stats` are."""

    error_of_mean: float
    variance: float

    @classmethod
    def of(cls, mean: float, error_of_mean: float, variance: float) -> "Estimate":
        energy = cls(mean)
        energy.error_of_mean, energy.variance = float(error_of_mean), float(variance)
        return energy

    @property
    def mean(self) -> float:
        return float(self)


class Measurement(NamedTuple):
    energy: Estimate
    is_stuck: bool


def measure(energies: np.ndarray, has_moved: np.ndarray) -> Measurement:
    """From local energies as (chain, sample), and whether each chain ever changed.

    Chains are independent, so the scatter of their means gives an error bar that holds however
    correlated each one's samples are.
    """
    means = energies.real.mean(axis=1) if len(energies) > 1 else energies.real[0]
    energy = Estimate.of(means.mean(), means.std(ddof=1) / len(means) ** 0.5, energies.var())
    # An eigenstate's energy is right whatever the chains do, and its variance is all rounding.
    is_exact = energy.variance**0.5 <= 100 * np.finfo(energies.dtype).eps * abs(energy)
    are_apart = len(energies) > 1 and means.var() > _MOST_BETWEEN_CHAINS * energy.variance
    return Measurement(energy, not is_exact and bool(are_apart or has_moved.mean() < 0.5))


def is_falling(energies: np.ndarray, errors: np.ndarray, variances: np.ndarray) -> bool:
    """Whether the last quarter of the steps is clearly better than the quarter before it.

    Near the ground state the energy's fall is lost in noise, but its error is in proportion to
    the variance, whose fall still shows. A run too short to tell counts as falling.
    """
    steps = np.flatnonzero(np.isfinite(energies + variances))
    quarter = len(steps) // 4
    if quarter < 2:
        return True
    before, after = steps[-2 * quarter : -quarter], steps[-quarter:]
    variance = np.median(variances[after])
    noise = np.nan_to_num(np.median(errors[after])) * (2 / quarter) ** 0.5
    fall = np.median(energies[before]) - np.median(energies[after])
    if variance**0.5 <= np.finfo(float).eps ** 0.5 * abs(energies[after[-1]]):
        return False  # The energy's error is of the order of the variance, and so is rounding.
    return bool(
        fall > max(_CLEAR * noise, _ENERGY_FALL * variance**0.5)
        or variance < _VARIANCE_FALL * np.median(variances[before])
    )
