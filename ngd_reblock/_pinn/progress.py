"""Where a run of `fit` stands."""

from typing import NamedTuple

import numpy as np

from ngd_reblock._pinn.step.alarms import TOO_MANY
from ngd_reblock._pinn.step.state import ReBlocKState
from ngd_reblock._trees import Tree

COLUMNS = ("step", "loss", "held_out_loss", "damping", "step_size")


class Progress(NamedTuple):
    """All that the rest of a run depends on. Renaming a field changes the checkpoint format.

    A term's loss is ½ mean |r|² on its held-out points, with their factors and without its weight.
    """

    arrays: list  # The parameters' array leaves.
    state: ReBlocKState
    batch: Tree
    best: list  # The arrays at the lowest held-out loss.
    first_loss: float  # The held-out loss before any step.
    records: np.ndarray  # A row of COLUMNS for each check.
    terms: np.ndarray  # The terms' losses at the start, and then at each check.
    best_terms: np.ndarray

    @property
    def marks(self) -> np.ndarray:
        """The step of each row of `terms`."""
        return np.append(0, self.records[:, COLUMNS.index("step")]).astype(int)

    def has_failed(self) -> bool:
        return max(int(self.state.skipped), int(self.state.stuck)) >= TOO_MANY

    def pace(self, losses: np.ndarray) -> np.ndarray:
        """The lowest of `losses`, a row for each mark, over that before the run's last quarter."""
        marks, lowest = self.marks, np.fmin.accumulate(losses)
        before = min(int(np.searchsorted(marks, 0.75 * marks[-1])), max(len(marks) - 2, 0))
        return lowest[-1] / np.maximum(lowest[before], np.finfo(float).tiny)

    def stalled(self, steps: int, weights: np.ndarray) -> bool:
        """Whether the last so many steps failed to lower the held-out loss by a tenth."""
        losses, marks = self.terms @ weights, self.marks
        earlier = losses[marks <= marks[-1] - steps]
        return bool(np.fmin.reduce(losses) > 0.9 * np.fmin.reduce(earlier, initial=np.inf))
