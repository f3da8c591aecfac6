"""The checkpoint format, on orbax.

Each step's folder has the item "arrays", keyed by position, and the item "manifest": the format
version, and each array's pytree path, shape, dtype, CRC-32 and, after format 1, its kind. Arrays
are stored whole, so they open on any devices. A change to the fields of a saved state needs a new
version in `_storage.migrations`.
"""

import os
import re
import tempfile
import zlib
from collections.abc import Callable
from contextlib import closing
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock import _checks as checks
from ngd_reblock._storage import leaves, migrations
from ngd_reblock._trees import Tree

PathFilter = Callable[[str], bool]


class CheckpointError(RuntimeError):
    """A checkpoint is missing, damaged, newer than this release, or from another run."""


def _never(path: str) -> bool:
    return False


class Leeway(NamedTuple):
    """The pytree paths at which a saved state may differ from the one that it is read into."""

    refilled: PathFilter = _never  # The leading axis may differ, and is repeated or cut to fit.
    growing: PathFilter = _never  # The shape may differ, and comes back as it was saved.
    optional: PathFilter = _never  # Either side may lack it. A missing one keeps its value.
    retyped: PathFilter = _never  # It comes back in the saved dtype.

    def with_extra(self, *prefixes: str) -> "Leeway":
        """With more paths that are both growing and optional."""
        return self._replace(
            growing=lambda path: path.startswith(prefixes) or self.growing(path),
            optional=lambda path: path.startswith(prefixes) or self.optional(path),
        )


_STRICT = Leeway()


def latest_step(directory: str | Path) -> int | None:
    """The step of the last complete checkpoint, or None if there is none.

    Args:
        directory: a folder of checkpoints. It need not exist.

    Returns:
        The step, or None.

    Examples:
        >>> rb.checkpoint.latest_step("unused") is None
        True
    """
    return max(_steps(directory), default=None)


def prove_usable(directory: str | Path, state: Tree) -> None:
    """Raise now what a later save of `state` would raise."""
    root = _writable_root(directory)
    leaves.by_path(state)
    try:
        root.mkdir(parents=True, exist_ok=True)
        if isinstance(root, Path):
            with tempfile.TemporaryFile(dir=root, buffering=0) as trial:
                trial.write(b"0")
    except OSError as error:
        raise ValueError(
            f"Checkpoints cannot be saved in {directory} ({error}). Use another directory."
        ) from error


def write(
    directory: str | Path, state: Tree, step: int, keep: int | None, leeway: Leeway = _STRICT
) -> None:
    """Save `state`, unless the folder holds another run."""
    step = step.item() if isinstance(step, jax.Array | np.ndarray) else step
    checks.count("step", step, least=0)
    checks.count("keep", keep, optional=True)
    root, ours = _writable_root(directory), leaves.by_path(state)
    if (latest := latest_step(directory)) is not None:
        _check_match(directory, _manifest(directory, latest), ours, leeway)
        if step <= latest:
            raise CheckpointError(
                f"{directory} already holds step {latest}, so step {step} was not saved. "
                "Restore it and go on from there, or use another directory."
            )
    arrays = [leaves.to_host(leaf) for leaf in ours.values()]
    manifest = {
        "format": migrations.FORMAT_VERSION,
        "arrays": [
            {"path": path, **leaves.describe(leaf), "crc32": _checksum(array)}
            for (path, leaf), array in zip(ours.items(), arrays)
        ],
    }
    ocp = _orbax()
    items = ocp.args.Composite(
        manifest=ocp.args.JsonSave(manifest),
        arrays=ocp.args.StandardSave({str(i): array for i, array in enumerate(arrays)}),
    )
    options = ocp.CheckpointManagerOptions(
        enable_async_checkpointing=False,
        cleanup_tmp_directories=True,
        preservation_policy=ocp.checkpoint_managers.LatestN(keep),
    )
    with closing(ocp.CheckpointManager(root, options=options)) as manager:
        manager.save(int(step), args=items, force=True)


def read(
    directory: str | Path, like: Tree, step: int | None, leeway: Leeway = _STRICT
) -> tuple[Tree, int]:
    """The saved state in the form of `like`, and its step."""
    steps = _steps(directory)
    if not steps or (step is not None and step not in steps):
        raise CheckpointError(
            f"{directory} has no checkpoint{'' if step is None else f' for step {step}'}; its "
            f"steps are {steps}. Use checkpoint.latest_step to test for one."
        )
    step = max(steps) if step is None else int(step)
    manifest, ours = _manifest(directory, step), leaves.by_path(like)
    _check_match(directory, manifest, ours, leeway)
    entries = {str(i): entry for i, entry in enumerate(manifest["arrays"])}
    shapes = {i: np.empty(e["shape"], jnp.dtype(e["dtype"])) for i, e in entries.items()}
    stored = _load(directory, step, arrays=_orbax().args.StandardRestore(shapes))
    added = migrations.added_since(manifest["format"], ours)
    found = {path: leaves.filled(value, ours[path]) for path, value in added.items()}
    for i, entry in entries.items():
        path, array = entry["path"], np.asarray(stored[i])
        if _checksum(array) != entry["crc32"]:
            raise _damaged(directory, step, f"{path} fails its checksum")
        if path in ours:
            target = ours[path]
            if leeway.growing(path) and array.shape != np.shape(target):
                zeros = np.zeros if isinstance(target, np.ndarray) else jnp.zeros
                target = zeros(array.shape, target.dtype)
            found[path] = leaves.restored(array, entry.get("kind"), target)
    return jax.tree.map_with_path(lambda p, x: found.get(jax.tree_util.keystr(p), x), like), step


def _orbax() -> Any:
    import orbax.checkpoint  # It takes a second to import, and most runs never need it.

    return orbax.checkpoint


def _root(directory: str | Path) -> Any:
    """An absolute local path, or a bucket's as orbax reads it."""
    name = os.fspath(directory)
    if name.startswith(("gs://", "s3://", "az://")):
        from etils import epath

        return epath.Path(name)
    if re.match(r"\w+://|(gs|s3|az):/", name):
        raise ValueError(
            f"{name} is neither a local path nor a URL that orbax opens. Give a bucket as a "
            "string such as 'gs://bucket/run': pathlib drops one of its slashes."
        )
    return Path(name).expanduser().absolute()


def _writable_root(directory: str | Path) -> Any:
    root = _root(directory)
    if not fnmatchcase(str(root), str(root)):
        raise ValueError(
            f"Orbax takes the square brackets in {root} for a pattern, and could not open what "
            "it saved there. Use a directory without them."
        )
    return root


def _steps(directory: str | Path) -> list[int]:
    root = _root(directory)
    folders = [p for p in root.iterdir() if p.name.isdecimal()] if root.exists() else []
    # On a disk, orbax gives a folder its bare number only once it is complete. A bucket cannot
    # rename, so there it adds a mark.
    if not isinstance(root, Path):
        folders = list(filter(_orbax().utils.is_checkpoint_finalized, folders))
    return sorted(int(folder.name) for folder in folders)


def _load(directory: str | Path, step: int, **item: Any) -> Any:
    ocp = _orbax()
    try:
        with closing(ocp.Checkpointer(ocp.CompositeCheckpointHandler())) as reader:
            found = reader.restore(_root(directory) / str(step), args=ocp.args.Composite(**item))
        return found[next(iter(item))]
    except Exception as error:  # Orbax and its storage layers raise many kinds.
        raise _damaged(directory, step, type(error).__name__) from error


def _damaged(directory: str | Path, step: int, cause: str) -> CheckpointError:
    return CheckpointError(
        f"Checkpoint {step} in {directory} is damaged or truncated ({cause}). Move its folder "
        f"away to go on from an earlier one; the steps are {_steps(directory)}."
    )


def _manifest(directory: str | Path, step: int) -> dict:
    manifest = _load(directory, step, manifest=_orbax().args.JsonRestore())
    if not isinstance(manifest, dict) or not isinstance(manifest.get("format"), int):
        raise _damaged(directory, step, "it has no format version")
    if manifest["format"] > migrations.FORMAT_VERSION:
        raise CheckpointError(
            f"Checkpoint {step} in {directory} has format {manifest['format']}, and this release "
            f"reads up to {migrations.FORMAT_VERSION}. Upgrade ngd_reblock."
        )
    return manifest


def _check_match(
    directory: str | Path, manifest: dict, state: dict[str, Any], leeway: Leeway
) -> None:
    saved = {entry["path"]: entry for entry in manifest["arrays"]}
    ours = {path: leaves.describe(leaf) for path, leaf in state.items()}
    added = migrations.added_since(manifest["format"], ours)

    def shape(entry: dict, path: str) -> list:
        if leeway.growing(path):
            return ["any"] * len(entry["shape"])
        is_free = leeway.refilled(path) and entry["shape"]
        return ["any", *entry["shape"][1:]] if is_free else entry["shape"]

    def matches(path: str) -> bool:
        if path not in saved or path not in ours:
            return path in added or leeway.optional(path)
        there, here = saved[path], ours[path]
        agree = leaves.dtypes_agree(there, here, is_free=leeway.retyped(path))
        return agree and shape(there, path) == shape(here, path)

    for path in saved | ours:
        if not matches(path):
            there, here = (
                f"{side[path]['dtype']}{shape(side[path], path)}" if path in side else "absent"
                for side in (saved, ours)
            )
            raise CheckpointError(
                f"{directory} belongs to another model or optimiser: {path} is {there} there and "
                f"{here} here. Set the run up as before, with the same 64-bit mode, or use "
                "another directory."
            )


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(array.tobytes())
