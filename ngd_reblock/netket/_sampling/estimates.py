"""What local energies say of a ground-state run: its result, its error bar and its trend."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ngd_reblock._vmc.batch import ROUNDINGS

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


@dataclass(frozen=True)
class Series:
    """An observable at each time. As an array it is its means, and an entry is an `Estimate`."""

    mean: np.ndarray
    error_of_mean: np.ndarray
    variance: np.ndarray

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.mean, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, index: Any) -> Any:
        mean, *spread = (x[index] for x in (self.mean, self.error_of_mean, self.variance))
        if np.ndim(mean):
            return Series(mean, *spread)
        return Estimate.of(mean, *spread) if np.isrealobj(mean) else mean


def weighted_mean(values: np.ndarray, weights: Any = 1.0) -> tuple[Any, float, float]:
    """The mean, its standard error and the variance, of values with the axes (chain, sample).

    Chains are independent, so the scatter of their means gives an error bar that holds however
    correlated each one's samples are.
    """
    mean, shares = _shares(values, weights)
    variance = np.average(abs(values - mean) ** 2, weights=weights * np.ones(values.shape))
    return mean, shares.mean(axis=1).std(ddof=1) / len(shares) ** 0.5, variance


def are_apart(energies: np.ndarray, weights: Any = 1.0) -> bool:
    """Whether each chain keeps to energies of its own, from its first sample to its last."""
    mean, shares = _shares(energies.real, weights)
    if energies.shape[1] == 1 or _is_rounding(shares.var(), mean):
        return False
    lasting = min(shares.mean(axis=1).var(), np.mean(shares[:, 0] * shares[:, -1]))
    return bool(lasting > _MOST_BETWEEN_CHAINS * shares.var())


def _shares(values: np.ndarray, weights: Any) -> tuple[Any, np.ndarray]:
    """The weighted mean, and values whose plain mean has the same error to first order."""
    weights = np.broadcast_to(weights / np.mean(weights), values.shape)
    mean = np.mean(weights * values)
    return mean, weights * (values - mean)


def _is_rounding(variance: Any, energy: Any) -> bool:
    return variance**0.5 <= ROUNDINGS * np.finfo(np.result_type(energy)).eps * abs(energy)


def is_falling(energies: np.ndarray, errors: np.ndarray, variances: np.ndarray) -> bool:
    """Whether the last quarter of the steps is clearly better than the quarter before it.

    It must also be better than the first step, or the run is only undoing its own damage.
    Near the ground state the energy's fall is lost in noise, but its error is in proportion to
    the variance, whose fall still shows. A run too short to tell counts as falling.
    """
    steps = np.flatnonzero(np.isfinite(energies + variances))
    quarter = len(steps) // 4
    if quarter < 2:
        return True
    after = steps[-quarter:]
    variance = np.median(variances[after])
    if _is_rounding(variance, energies[after[-1]]):
        return False

    def is_better_than(before: np.ndarray) -> bool:
        noise = np.hypot(*(np.median(errors[part]) / len(part) ** 0.5 for part in (before, after)))
        clear = max(_CLEAR * np.nan_to_num(noise), _ENERGY_FALL * variance**0.5)
        fall = np.median(energies[before]) - np.median(energies[after])
        is_narrower = variance < _VARIANCE_FALL * np.median(variances[before])
        return bool(fall > clear or (is_narrower and fall > -clear))

    return is_better_than(steps[-2 * quarter : -quarter]) and is_better_than(steps[:1])
