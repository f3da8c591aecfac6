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

    Args:
        directory: a folder, or the URL of a bucket as a string.
        state: any pytree of arrays and numbers.
        step: the number of this checkpoint. It must be above those in the folder.
        keep: how many checkpoints to keep. None keeps all.

    Raises:
        CheckpointError: if the folder has this step, a later one, or another model's checkpoint.

    Examples:
        >>> rb.checkpoint.save("run", {"x": b}, step=10)
        >>> rb.checkpoint.latest_step("run")
        10
    """
    storage.write(directory, state, step, keep)


def restore(directory: str | Path, like: Any, *, step: int | None = None) -> Any:
    """The latest checkpoint, or that of `step`, with the structure and the devices of `like`.

    Args:
        directory: where `save` wrote.
        like: a pytree with the structure and shapes of the saved one.
        step: which checkpoint to open. None is the latest.

    Returns:
        The saved pytree.

    Raises:
        CheckpointError: if the checkpoint is missing or damaged, or does not match `like`.

    Examples:
        >>> rb.checkpoint.save("counts", {"n": jnp.arange(3)}, step=1)
        >>> rb.checkpoint.restore("counts", like={"n": jnp.zeros(3, int)})["n"].tolist()
        [0, 1, 2]
    """
    return storage.read(directory, like, step)[0]


def save_solution(directory: str | Path, result: Any) -> None:
    """Save the solution that `fit` or `march` found. It replaces an earlier one in `directory`.

    Args:
        directory: a folder of its own, and not that of a run's checkpoints.
        result: the result of `march`, or of `fit` with `solution=`.

    Examples:
        >>> result = rb.fit(terms, params, draw=draw, key=key, steps=100, solution=u)
        >>> rb.checkpoint.save_solution("decay", result)
    """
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

    Returns:
        A function of one point.

    Raises:
        CheckpointError: if the folder has no solution, or `like` has other shapes.

    Examples:
        After the example of `save_solution`:

        >>> round(float(rb.checkpoint.restore_solution("decay", u, like=params)(1.0)), 4)
        0.3679
    """
    return solutions.restore(directory, network, like)
