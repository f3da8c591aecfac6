"""The checkpoint format, on orbax.

Each step's folder has the item "arrays", keyed by position, and the item "manifest": the format
version, and each array's pytree path, shape, dtype, CRC-32 and, after format 1, its kind. Arrays
are stored whole, so they open on any devices. A change to the fields of a saved state needs a new
version in `_storage.migrations`.
"""

import os
import re
import zlib
from collections.abc import Callable
from contextlib import closing
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock import _checks as checks
from ngd_reblock._storage import leaves, migrations
from ngd_reblock._trees import Tree

PathFilter = Callable[[str], bool]


class CheckpointError(RuntimeError):
    """A checkpoint is missing, damaged, newer than this release, or from another run."""


def latest_step(directory: str | Path) -> int | None:
    """The step of the last complete checkpoint, or None if there is none."""
    return max(_steps(directory), default=None)


def write(
    directory: str | Path,
    state: Tree,
    step: int,
    keep: int | None,
    resizable: PathFilter | None = None,
    optional: PathFilter | None = None,
    retyped: PathFilter | None = None,
) -> None:
    """Save `state`, unless the folder holds another run. The filters are those of `read`."""
    step = step.item() if isinstance(step, jax.Array | np.ndarray) else step
    checks.count("step", step, least=0)
    checks.count("keep", keep, optional=True)
    root, ours = _root(directory), leaves.by_path(state)
    if not fnmatchcase(str(root), str(root)):
        raise ValueError(
            f"Orbax takes the square brackets in {root} for a pattern, and could not open what "
            "it saved there. Use a directory without them."
        )
    if (latest := latest_step(directory)) is not None:
        _check_match(directory, _manifest(directory, latest), ours, resizable, optional, retyped)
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
    directory: str | Path,
    like: Tree,
    step: int | None,
    resizable: PathFilter | None = None,
    optional: PathFilter | None = None,
    retyped: PathFilter | None = None,
) -> tuple[Tree, int]:
    """The saved state in the form of `like`, and its step.

    A `resizable` path's leading axis may differ from the saved one, and is then refilled. An
    `optional` path keeps its value if the checkpoint lacks it, and is ignored if `like` does.
    A `retyped` path comes back in the saved dtype, whatever it has in `like`.
    """
    steps = _steps(directory)
    if not steps or (step is not None and step not in steps):
        raise CheckpointError(
            f"{directory} has no checkpoint{'' if step is None else f' for step {step}'}; its "
            f"steps are {steps}. Use checkpoint.latest_step to test for one."
        )
    step = max(steps) if step is None else int(step)
    manifest, ours = _manifest(directory, step), leaves.by_path(like)
    _check_match(directory, manifest, ours, resizable, optional, retyped)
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
            found[path] = leaves.restored(array, entry.get("kind"), ours[path])
    return jax.tree.map_with_path(lambda p, x: found.get(jax.tree_util.keystr(p), x), like), step


def read_resized(
    directory: str | Path, like: Tree, step: int, resizable: PathFilter, optional: PathFilter
) -> Tree:
    """As `read`, but the `resizable` paths come back in the shapes that they were saved in."""
    shapes = {entry["path"]: entry["shape"] for entry in _manifest(directory, step)["arrays"]}

    def resized(path: tuple, leaf: Any) -> Any:
        name = jax.tree_util.keystr(path)
        if not resizable(name) or name not in shapes or tuple(shapes[name]) == leaf.shape:
            return leaf
        return (np if isinstance(leaf, np.ndarray) else jnp).zeros(shapes[name], leaf.dtype)

    return read(directory, jax.tree.map_with_path(resized, like), step, resizable, optional)[0]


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
    directory: str | Path,
    manifest: dict,
    state: dict[str, Any],
    resizable: PathFilter | None,
    optional: PathFilter | None,
    retyped: PathFilter | None,
) -> None:
    saved = {entry["path"]: entry for entry in manifest["arrays"]}
    ours = {path: leaves.describe(leaf) for path, leaf in state.items()}
    added = migrations.added_since(manifest["format"], ours)

    def shape(entry: dict, path: str) -> list:
        is_free = resizable is not None and resizable(path) and entry["shape"]
        return ["any", *entry["shape"][1:]] if is_free else entry["shape"]

    def matches(path: str) -> bool:
        if path not in saved or path not in ours:
            return path in added or (optional is not None and optional(path))
        there, here = saved[path], ours[path]
        agree = leaves.dtypes_agree(there, here, is_free=retyped is not None and retyped(path))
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
