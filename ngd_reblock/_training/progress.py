"""Where a run of `fit` stands, and its checkpoints."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ngd_reblock._optax.state import ReBlocKState
from ngd_reblock._storage import format as storage
from ngd_reblock._trees import Tree

COLUMNS = ("step", "loss", "held_out_loss", "damping", "step_size")
_STEP, _HELD_OUT = COLUMNS.index("step"), COLUMNS.index("held_out_loss")
_CHECKPOINTS_KEPT = 3


class Progress(NamedTuple):
    """All that the rest of a run depends on. Renaming a field changes the checkpoint format."""

    arrays: list  # The parameters' array leaves.
    state: ReBlocKState
    batch: Tree
    best: list  # The arrays at the lowest held-out loss.
    first_loss: float  # The held-out loss before any step.
    records: np.ndarray  # A row of COLUMNS for each check.

    def checked(self, step: int, held_out_loss: float) -> "Progress":
        state = self.state
        row = [step, float(state.loss), held_out_loss, float(state.damping), float(state.step_size)]
        improved = held_out_loss <= self.lowest_loss or self.lowest_loss == np.inf
        best = self.arrays if improved else self.best
        return self._replace(best=best, records=np.vstack([self.records, row]))

    @property
    def lowest_loss(self) -> float:
        return float(np.fmin.reduce(self.records[:, _HELD_OUT], initial=np.inf))

    def stalled(self, steps: int) -> bool:
        """Whether the last so many steps failed to lower the held-out loss by a tenth."""
        earlier = self.records[self.records[:, _STEP] <= self.records[-1, _STEP] - steps]
        return self.lowest_loss > 0.9 * self._replace(records=earlier).lowest_loss

    def history(self) -> dict[str, np.ndarray]:
        return dict(zip(COLUMNS, self.records.T)) | {"step": self.records[:, _STEP].astype(int)}

    def save(self, directory: str | Path, step: int) -> None:
        storage.write(
            directory, self._stored(len(self.records) + 1), step, _CHECKPOINTS_KEPT, _grows
        )

    def restored(self, directory: str | Path, step: int) -> "Progress":
        """There has been at most one check for each step."""
        stored, _ = storage.read(directory, self._stored(step + 1), step, _grows)
        progress = stored["progress"]
        return progress._replace(records=progress.records[: stored["checks"]])

    def _stored(self, rows: int) -> dict[str, Any]:
        """With spare rows, since an empty array is not saved."""
        records = np.pad(self.records, [(0, rows - len(self.records)), (0, 0)])
        return {"progress": self._replace(records=records), "checks": len(self.records)}


def _grows(path: str) -> bool:
    return path == "['progress'].records"
