"""Vectors over the trained leaves, and their flat form."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock import _trees as trees
from ngd_reblock._machine import profile

Vector = list[jax.Array]
"""One array for each trained leaf."""


def in_precision(dtype: Any, precision: Any) -> Any:
    """The real or complex type, as `dtype` is, that is as precise as `precision`."""
    if not jnp.issubdtype(dtype, jnp.inexact):
        return dtype
    real = jnp.finfo(precision).dtype
    return jnp.result_type(real, 1j) if jnp.issubdtype(dtype, jnp.complexfloating) else real


def with_precision(arrays: trees.Tree, precision: Any) -> trees.Tree:
    return jax.tree.map(lambda x: x.astype(in_precision(x.dtype, precision)), arrays)


def sum_of_rows(weights: jax.Array, rows: jax.Array) -> jax.Array:
    """Σ_i weights_i · rows_i, where i runs over all the axes of `weights`."""
    if profile.current().wide:
        return jnp.tensordot(weights, rows, weights.ndim, precision=trees.HIGHEST)
    # On a CPU, XLA fuses a short vector's product into a loop that reads the rows by columns.
    # With a second vector it calls its matrix kernel, which is up to twenty times faster.
    pair = jnp.stack([weights, jnp.zeros_like(weights)])
    return jnp.tensordot(pair, rows, weights.ndim, precision=trees.HIGHEST)[0]


def cast_like(vector: Vector, specs: Sequence[Any]) -> Vector:
    return [trees.cast(leaf, spec.dtype) for leaf, spec in zip(vector, specs)]


def flat_size(spec: Any, dtype: Any) -> int:
    """Entries of a leaf in a flat vector of `dtype`. Among reals a complex number takes two."""
    return math.prod(spec.shape) * (2 if _is_split(spec, dtype) else 1)


def flatten(leaves: Sequence[jax.Array], dtype: Any) -> jax.Array:
    pieces = [jnp.zeros(0, dtype)]
    for leaf in leaves:
        parts = (leaf.real, leaf.imag) if _is_split(leaf, dtype) else (leaf,)
        pieces += [part.reshape(-1).astype(dtype) for part in parts]
    return jnp.concatenate(pieces)


def unflatten(flat: jax.Array, specs: Sequence[Any]) -> Vector:
    leaves, start = [], 0
    for spec in specs:
        piece = flat[start : start + flat_size(spec, flat.dtype)]
        start += piece.size
        if _is_split(spec, flat.dtype):
            piece = jax.lax.complex(*jnp.split(piece, 2))
        leaves.append(trees.cast(piece, spec.dtype).reshape(spec.shape))
    return leaves


def pack(tree: trees.Tree) -> Vector:
    """One flat array for each dtype. A GPU launches a kernel for each array that it works on."""
    leaves = jax.tree.leaves(tree)
    return [
        jnp.concatenate([jnp.ravel(leaves[position]) for position in positions])
        for positions in _by_dtype(leaves)
    ]


def unpack(packed: Vector, like: trees.Tree) -> trees.Tree:
    leaves, structure = jax.tree.flatten(like)
    for flat, positions in zip(packed, _by_dtype(leaves)):
        ends = np.cumsum([leaves[position].size for position in positions])
        for position, end in zip(positions, ends):
            leaves[position] = flat[end - leaves[position].size : end].reshape(
                leaves[position].shape
            )
    return jax.tree.unflatten(structure, leaves)


def _by_dtype(leaves: Sequence[Any]) -> list[list[int]]:
    return trees.groups(leaf.dtype for leaf in leaves)


def _is_split(leaf: Any, dtype: Any) -> bool:
    is_complex = jnp.issubdtype(leaf.dtype, jnp.complexfloating)
    return is_complex and not jnp.issubdtype(dtype, jnp.complexfloating)
