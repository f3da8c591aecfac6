"""Where a run of `fit` stands, and its checkpoints."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ngd_reblock._pinn.step.alarms import TOO_MANY
from ngd_reblock._pinn.step.state import ReBlocKState
from ngd_reblock._storage import format as storage
from ngd_reblock._trees import Tree

COLUMNS = ("step", "loss", "held_out_loss", "damping", "step_size")
CHECKPOINTS_KEPT = 3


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

    def save(self, directory: str | Path, step: int, drawn: Tree) -> None:
        stored = self._stored(len(self.records) + 1, drawn)
        storage.write(directory, stored, step, CHECKPOINTS_KEPT, *_filters(drawn))

    def restored(self, directory: str | Path, step: int, drawn: Tree) -> tuple["Progress", Tree]:
        like = self._stored(step + 1, drawn)  # There has been at most one check for each step.
        stored = storage.read_resized(directory, like, step, *_filters(drawn))
        found, checks = stored["progress"], stored["checks"]
        found = found._replace(records=found.records[:checks], terms=found.terms[: checks + 1])
        return found, stored["drawn"]

    def _stored(self, rows: int, drawn: Tree) -> dict[str, Any]:
        """With spare rows, since an empty array is not saved."""
        records, terms = (
            np.pad(table, [(0, rows - len(table)), (0, 0)]) for table in (self.records, self.terms)
        )
        progress = self._replace(records=records, terms=terms)
        return {"progress": progress, "checks": len(self.records), "drawn": drawn}


def _filters(drawn: Tree) -> tuple[storage.PathFilter, storage.PathFilter]:
    """The paths whose sizes may differ from those saved, and those that a checkpoint may lack."""
    from_host = () if drawn is None else ("['drawn']", "['progress'].batch")
    return (
        lambda path: path.startswith(("['progress'].records", "['progress'].terms", *from_host)),
        lambda path: path.startswith("['drawn']"),
    )
