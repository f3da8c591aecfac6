"""Save and restore a run: a `Kaczmarz` state, `(params, opt_state)`, or any pytree of arrays.

For a NetKet driver use `ngd_reblock.netket.save` and `restore`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ngd_reblock._pinn import solutions
from ngd_reblock._storage import format as storage
from ngd_reblock._storage.format import CheckpointError, latest_step

__all__ = ["CheckpointError", "latest_step", "restore", "restore_solution", "save", "save_solution"]


def save(directory: str | Path, state: Any, *, step: int, keep: int | None = 3) -> None:
    """Write `directory/step` atomically, then delete all but the last `keep` checkpoints.

    With several processes, all of them call this, on a directory that they share.
    """
    storage.write(directory, state, step, keep)


def restore(directory: str | Path, like: Any, *, step: int | None = None) -> Any:
    """The latest checkpoint, or that of `step`, with the structure and the devices of `like`."""
    return storage.read(directory, like, step)[0]


def save_solution(directory: str | Path, result: Any) -> None:
    """Save the solution that `fit` or `march` found. It replaces an earlier one in `directory`."""
    if not isinstance(found := getattr(result, "solution", None), solutions.Savable):
        raise TypeError(
            f"save_solution takes the result of fit or march, not a {type(result).__name__}."
        )
    solutions.save(directory, found)


def restore_solution(
    directory: str | Path, network: Callable[[Any, Any], Any], like: Any
) -> Callable[[Any], Any]:
    """The function that was `result.solution`. It needs no equations, and no points.

    Args:
        directory: where `save_solution` wrote.
        network: `network(params, point)`, which was `solution` in `fit`, or `apply` in `march`.
        like: parameters of the same structure, such as fresh ones. Their values are not used.
    """
    return solutions.restore(directory, network, like)
