"""How a checkpoint of another problem is recognised.

Python functions cannot be compared. So a checkpoint holds a few numbers that its problem gave at
the saved parameters, and a resumed run computes them again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock._trees import Tree

# Trained parameters leave residuals near rounding, so a probe also uses them times this factor.
SHRINK = 0.9


class Probe(NamedTuple):
    ranges: np.ndarray  # The least and the greatest value of each quantity.
    slack: np.ndarray  # How far rounding on another machine could move each.

    @classmethod
    def of(cls, values: np.ndarray, sizes: Any, params: Tree) -> "Probe":
        """`values` has a row for each random draw, and `sizes` is each column's natural scale."""
        eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(params))
        largest = np.max(np.abs(values), initial=0, where=np.isfinite(values))
        ranges = np.column_stack([values.min(axis=0), values.max(axis=0)]).astype(float)
        # Derivatives and determinants lose digits, so only a third of them has to agree.
        return cls(ranges, eps ** (1 / 3) * sizes + eps ** (3 / 4) * largest)

    def matches(self, saved: np.ndarray) -> bool:
        """Two ranges of random values may miss each other by as much as both their widths."""
        if saved.shape != self.ranges.shape:
            return False
        (low, high), (saved_low, saved_high) = self.ranges.T, saved.T
        with np.errstate(invalid="ignore"):  # NaN and Inf decide nothing.
            gaps = np.maximum(low - saved_high, saved_low - high)
            return not np.any(gaps > (high - low) + (saved_high - saved_low) + self.slack)
