"""The leaves of a saved state: which are stored, in what form, and how they come back."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding

from ngd_reblock import _trees as trees
from ngd_reblock._trees import Tree

_NUMERIC = jax.Array | np.ndarray | np.generic | int | float | complex


def by_path(tree: Tree) -> dict[str, Any]:
    """The leaves to store. Others, such as functions and empty arrays, belong to the structure."""
    if trees.is_traced(tree):
        raise TypeError("Checkpoints cannot be saved or restored under jax.jit. Call from outside.")
    leaves = {}
    if not _is_driver(tree):
        for keys, leaf in jax.tree.leaves_with_path(tree):
            path = jax.tree_util.keystr(keys)
            if isinstance(leaf, _NUMERIC) and np.size(leaf) > 0:
                _check_storable(path, leaf)
                if path in leaves:
                    raise TypeError(f"Two leaves have the path {path}. Give them different keys.")
                leaves[path] = leaf
            elif _hides_numbers(leaf):
                warnings.warn(
                    f"{path} is a {type(leaf).__name__}, which is no pytree, so a checkpoint "
                    "leaves it out. Register it with jax.tree_util, or save its arrays.",
                    stacklevel=4,
                )
    if not leaves:
        raise TypeError(
            f"A checkpoint needs a pytree of arrays, not a {type(tree).__name__}. "
            "For a NetKet driver use ngd_reblock.netket.save and restore."
        )
    return leaves


def describe(leaf: Any) -> dict[str, Any]:
    """What the manifest says of a leaf."""
    if isinstance(leaf, jax.Array):
        kind = "weak" if jax.typeof(leaf).weak_type else "jax"
    else:
        kind = "numpy" if isinstance(leaf, np.ndarray | np.generic) else "python"
    array = _plain(leaf)
    return {"shape": list(array.shape), "dtype": array.dtype.name, "kind": kind}


def dtypes_agree(saved: dict, ours: dict, is_free: bool) -> bool:
    """Whether a step of the run can have turned one dtype into the other.

    A Python number or a weakly typed array takes the dtype of what it meets, and JAX narrows a
    NumPy array when 64-bit mode is off. Even a dtype that `is_free` must not be rounded.
    """
    if saved["dtype"] == ours["dtype"]:
        return True
    narrowed = [jax.dtypes.canonicalize_dtype(jnp.dtype(e["dtype"])).name for e in (saved, ours)]
    if saved.get("kind") not in ("python", "numpy") and narrowed[0] != saved["dtype"]:
        return False
    is_weak = not {saved.get("kind"), ours["kind"]}.isdisjoint({"python", "weak"})
    return is_free or is_weak or narrowed[0] == narrowed[1]


def to_host(leaf: Any) -> np.ndarray:
    array = _plain(leaf)
    if isinstance(array, jax.Array) and not (
        array.is_fully_addressable or array.is_fully_replicated
    ):
        array = multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(jax.device_get(array), array.dtype.newbyteorder("="))


def filled(value: float, like: Any) -> Any:
    target = _plain(like)
    return restored(np.full(target.shape, value, target.dtype), None, like)


def restored(array: np.ndarray, saved_kind: str | None, like: Any) -> Any:
    """`array` in the form of `like`, or in its saved form where the run has changed its dtype."""
    target, kind = _plain(like), describe(like)["kind"]
    array = np.resize(array, target.shape)
    if array.dtype.name != target.dtype.name:
        if saved_kind in ("python", "numpy"):
            return array.item() if saved_kind == "python" else array
    elif not isinstance(like, jax.Array):
        return array if isinstance(like, np.ndarray) else type(like)(array.item())
    sharding = like.sharding if isinstance(like, jax.Array) else None
    if isinstance(sharding, NamedSharding):
        placed = jax.make_array_from_callback(array.shape, target.sharding, array.__getitem__)
    else:
        placed = jax.device_put(array, target.sharding if sharding and like.committed else None)
    if _is_key(like):
        return jax.random.wrap_key_data(placed, impl=jax.random.key_impl(like))
    return _weakened(placed) if (saved_kind or kind) in ("weak", "python") else placed


def _weakened(array: jax.Array) -> jax.Array:
    """A strongly typed copy of a weak float64 would promote the float32 arrays that it meets."""
    python_type = {"i": int, "f": float, "c": complex}.get(array.dtype.kind)
    if python_type is None or jax.dtypes.canonicalize_dtype(python_type) != array.dtype:
        return array
    return jnp.vectorize(lambda entry: jax.lax.full_like(python_type(), entry))(array)


def _check_storable(path: str, leaf: Any) -> None:
    if np.ma.is_masked(leaf):
        raise TypeError(f"{path} is a masked array. Save its data and its mask as two arrays.")
    dtype = _plain(leaf).dtype
    is_number = dtype.kind not in "mM" and jnp.issubdtype(dtype, jnp.number)
    if not (is_number or dtype.kind == "b") or dtype in (np.longdouble, np.clongdouble):
        raise TypeError(
            f"{path} has dtype {dtype}, and a checkpoint holds booleans and numbers of up to 64 "
            "bits. Convert it, or leave it out of the state."
        )


def _hides_numbers(leaf: Any) -> bool:
    if isinstance(leaf, np.random.Generator | np.random.RandomState):
        return True
    fields = () if callable(leaf) else getattr(leaf, "__dict__", {}).values()
    return any(isinstance(field, jax.Array | np.ndarray) for field in fields)


def _is_driver(tree: Tree) -> bool:
    """A NetKet driver is a pytree, but its leaves are not the whole run."""
    homes = {cls.__module__.partition(".")[0] for cls in type(tree).__mro__}
    return "netket" in homes and hasattr(tree, "step_count")


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return jax.random.key_data(leaf) if _is_key(leaf) else leaf
    return np.asarray(leaf)
