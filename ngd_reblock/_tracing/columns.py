"""The columns of a Jacobian: which leaves of a parameter pytree are trained, and their order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ngd_reblock._machine.compiling import Frozen, can_freeze, is_array, spec_of
from ngd_reblock._rows.vectors import Vector
from ngd_reblock._tracing.terms import Term
from ngd_reblock._trees import Tree

_zeros_like = jax.jit(partial(jax.tree.map, jnp.zeros_like))


@dataclass(frozen=True)
class Columns:
    structure: Any
    positions: tuple[int, ...]
    paths: tuple[str, ...]
    specs: tuple[jax.ShapeDtypeStruct, ...]
    idle: frozenset[int] = frozenset()  # Positions whose columns are zero, and which never move.

    @classmethod
    def of(cls, params: Tree, trained: Sequence[bool] | None = None) -> "Columns":
        """Every floating-point leaf is a column, unless `trained` has False in its place."""
        leaves, structure = jax.tree.flatten_with_path(params)
        chosen = [
            (position, jax.tree_util.keystr(path), leaf)
            for position, (path, leaf) in enumerate(leaves)
            if is_array(leaf)
            and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
            and jnp.size(leaf) > 0
            and (trained is None or trained[position])
        ]
        if not chosen:
            raise ValueError(
                "params has no leaf to train. Pass a pytree with at least one floating-point "
                "array that is not frozen."
            )
        positions, paths, arrays = zip(*chosen)
        specs = (jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)) for a in arrays)
        return cls(structure, positions, paths, tuple(specs))

    def leaves(self, tree: Tree) -> list:
        leaves = self.structure.flatten_up_to(tree)
        return [leaves[position] for position in self.positions]

    def select(self, tree: Tree) -> Vector:
        return list(map(jnp.asarray, self.leaves(tree)))

    def as_updates(self, change: Vector, params: Tree) -> Tree:
        """Other arrays get zeros, and other leaves None. An idle Python number stays one."""
        leaves = self.structure.flatten_up_to(params)
        for position in set(self.positions) - self.idle:
            leaves[position] = None
        zeros = _zeros_like([leaf if is_array(leaf) else None for leaf in leaves])
        for position in self.idle:
            zeros[position] = zeros[position] if hasattr(leaves[position], "dtype") else 0
        return self.place(change, self.structure.unflatten(zeros))

    def place(self, vector: Vector, others: Tree = None) -> Tree:
        """A tree like the parameters. Untrained leaves come from `others`, or are None."""
        if others is None:
            leaves: list = [None] * self.structure.num_leaves
        else:
            leaves = self.structure.flatten_up_to(others)
        for position, leaf in zip(self.positions, vector):
            if position not in self.idle:
                leaves[position] = leaf
        return self.structure.unflatten(leaves)

    def bind(self, term: Term, params: Tree) -> Term:
        """The term as a function of the trained leaves alone."""
        return replace(term, function=lambda x, point: term.function(self.place(x, params), point))

    def of_trained(self, functions: Any, params: Tree, batch: Tree, *, axes: int = 1) -> Any:
        """`f(params, point)`, or a dict of them, over the trained leaves and for `call_compiled`.

        A point is `batch` less its first `axes`. With no batch, or in a form that is to be
        refused, the functions stay Python.
        """
        if isinstance(functions, Mapping):
            own = batch if isinstance(batch, Mapping) else {}
            return {
                n: self.of_trained(f, params, own.get(n), axes=axes) for n, f in functions.items()
            }
        if not callable(functions):
            return functions

        def bound(x: Vector, point: Tree) -> Any:
            return jax.tree.map(jnp.asarray, functions(self.place(x, params), point))

        if batch is None or not can_freeze((params, batch)):
            return bound
        examples = (list(self.specs), jax.tree.map(partial(spec_of, drop=axes), batch))
        return Frozen.of(bound, *examples).with_derivative(*examples)
