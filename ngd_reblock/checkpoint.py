"""Save and restore a run: a `Kaczmarz` state, `(params, opt_state)`, or any pytree of arrays.

For a NetKet driver use `ngd_reblock.netket.save` and `restore`.
"""

from pathlib import Path
from typing import Any

from ngd_reblock._storage import format as storage
from ngd_reblock._storage.format import CheckpointError, latest_step

__all__ = ["CheckpointError", "latest_step", "restore", "save"]


def save(directory: str | Path, state: Any, *, step: int, keep: int | None = 3) -> None:
    """Write `directory/step` atomically, then delete all but the last `keep` checkpoints.

    With several processes, all of them call this, on a directory that they share.
    """
    storage.write(directory, state, step, keep)


def restore(directory: str | Path, like: Any, *, step: int | None = None) -> Any:
    """The latest checkpoint, or that of `step`, with the structure and the devices of `like`."""
    return storage.read(directory, like, step)[0]
