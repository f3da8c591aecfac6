"""Which leaves of `params` the user means to train."""

import sys
import warnings
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ngd_reblock._machine.compiling import shared_jit
from ngd_reblock._tracing.columns import Columns
from ngd_reblock._tracing.terms import ResidualFns, flat_residual, loss_terms
from ngd_reblock._trees import Tree


def trained_columns(params: Tree, mask: Any) -> Columns:
    """What a library holds fixed is idle, not absent, so that older saved states still fit."""
    columns, fixed = Columns.of(params, unmasked(params, mask)), held_fixed(params)
    idle = frozenset(position for position in columns.positions if fixed[position])
    return columns if len(idle) == len(columns.positions) else replace(columns, idle=idle)


def held_fixed(params: Tree) -> list[bool]:
    """For each leaf, whether flax's or equinox's own training would leave it alone."""
    nnx, equinox = sys.modules.get("flax.nnx"), sys.modules.get("equinox")

    holders: tuple = (nnx.Module,) if nnx else ()
    holders += (equinox.nn.State, equinox.nn.StateIndex) if equinox else ()

    def flags(node: Any, numbers: bool, arrays: bool) -> list[bool]:
        if nnx and isinstance(node, nnx.Variable):
            numbers = arrays = not isinstance(node, nnx.Param)
        elif isinstance(node, holders):
            numbers = arrays = True
        elif equinox and isinstance(node, equinox.Module):
            numbers = True
        if jax.tree_util.all_leaves([node]):
            return [arrays if hasattr(node, "dtype") else numbers]
        children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda x: x is not node)
        return [
            flag or getattr(path[0], "key", None) == "batch_stats"
            for path, child in children
            for flag in flags(child, numbers, arrays)
        ]

    return flags(params, False, False)


def refuse_whole_guesses(residual_fn: ResidualFns, params: Tree, batch: Tree, mask: Any) -> None:
    """An integer that the residual depends on smoothly is a first guess, and could never move."""
    leaves, structure = jax.tree.flatten_with_path(params)
    values = [leaf for _, leaf in leaves]

    def is_a_quantity(position: int) -> bool:
        def first_residuals(value: jax.Array) -> jax.Array:
            moved = jax.tree.unflatten(
                structure, [*values[:position], value, *values[position + 1 :]]
            )
            found = [
                term.function(moved, jax.tree.map(lambda x: x[0], term.points))
                for term in loss_terms(residual_fn, batch)
            ]
            return flat_residual(found)

        value = jnp.asarray(values[position], float)
        try:
            found, slope = shared_jit(lambda x: jax.jvp(first_residuals, (x,), (x * jnp.nan,)))(
                value
            )
        except Exception:  # It has to be an integer, as a size or an index does.
            return False
        return bool(jnp.any(jnp.isnan(slope) & ~jnp.isnan(found)))

    flags = zip(leaves, unmasked(params, mask), held_fixed(params))
    for position, ((path, leaf), is_wanted, is_fixed) in enumerate(flags):
        is_whole = type(leaf) is int or jnp.issubdtype(getattr(leaf, "dtype", float), jnp.integer)
        if is_whole and is_wanted and not is_fixed and is_a_quantity(position):
            message = (
                f"params{jax.tree_util.keystr(path)} has an integer type, so it cannot be trained. "
                "Write it as a float (1.0, not 1), or freeze it with mask= if it is to stay."
            )
            if np.ndim(leaf) == 0:
                raise TypeError(message)
            warnings.warn(message, stacklevel=3)  # An array may well be a table.


def unmasked(params: Tree, mask: Any) -> list[bool]:
    nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
    if any(isinstance(node, optax.MaskedNode) for node in nodes):
        raise ValueError(
            "optax.masked and optax.partition hide parameters that residual_fn needs. "
            "Freeze them with reblock(mask=...) instead."
        )
    if mask is None:
        return [True] * len(nodes)
    # An equinox module of booleans is callable too, but is its own pytree.
    is_function = callable(mask) and jax.tree.leaves(mask) == [mask]
    try:
        flags = jax.tree.broadcast(mask(params) if is_function else mask, params)
    except ValueError as error:
        raise ValueError(f"mask must be a pytree prefix of params: {error}") from None
    return [bool(flag) for flag in jax.tree.leaves(flags)]
