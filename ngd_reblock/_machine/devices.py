"""Points divided among devices. On one device every operation here is the identity."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from ngd_reblock._machine import closures, lapack, memory
from ngd_reblock._trees import Tree


@dataclass(frozen=True)
class Devices:
    mesh: Any = None
    axes: tuple[str, ...] = ()

    @classmethod
    def holding(cls, data: Tree) -> "Devices":
        """The mesh that `data` lives on, or failing that the one set by `jax.set_mesh`."""
        arrays = [leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array)]
        meshes = [jax.typeof(array).sharding.mesh for array in arrays]
        for mesh in [*meshes, jax.sharding.get_abstract_mesh()]:
            if mesh.empty or _is_inside(mesh):
                continue
            # An explicit mesh checks shardings even when it has one device.
            if mesh.size > 1 or mesh.explicit_axes:
                if mesh.size == jax.device_count() > jax.local_device_count():
                    memory.agree()
                # Points cannot be divided along axes of both types at once.
                return cls(mesh, tuple(mesh.explicit_axes or mesh.axis_names))
        return cls()

    @property
    def count(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    @property
    def is_explicit(self) -> bool:
        return bool(self.axes) and AxisType.Explicit in self.mesh.axis_types

    @property
    def index(self) -> jax.Array | int:
        return jax.lax.axis_index(self.axes) if self.axes else 0

    def run(
        self,
        function: Callable[[Any, Any], Tree],
        divided: Tree,
        shared: Tree,
        *,
        keep: bool = False,
    ) -> Tree:
        """Call `function(own share of divided, shared)` on each device.

        The result must be the same on all of them, unless `keep` leaves each device's where it
        is, joined along the leading axis. The collectives below work inside `function`, and it
        may close over any arrays.
        """
        function = lapack.in_place(function)
        if not self.axes:
            return function(divided, shared)
        # JAX refuses a closure with these. If the function itself raised one, it comes again below.
        with suppress(NotImplementedError, ValueError):
            return self._map(function, keep, divided, shared)
        specs = (_specs(divided, self.count), _specs(shared, 1))
        replay, captured = closures.opened(function, specs, dict(self.mesh.shape))
        return self._map(replay, keep, divided, shared, captured)

    def _map(self, function: Callable[..., Tree], keep: bool, divided: Tree, *shared: Tree) -> Tree:
        by_points, whole = PartitionSpec(self.axes), PartitionSpec()
        if self.is_explicit:
            divided = jax.reshard(divided, NamedSharding(self.mesh, by_points))
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(by_points, *[whole] * len(shared)),
            out_specs=by_points if keep else whole,
            check_vma=False,
        )(divided, *self.replicated(shared))

    def replicated(self, x: Tree) -> Tree:
        """Make indexing legal: explicit meshes refuse it along a sharded axis."""
        if self.is_explicit:
            return jax.reshard(x, NamedSharding(self.mesh, PartitionSpec()))
        return x

    def whole(self, x: Tree) -> Tree:
        """A full copy on each device, which every process can read."""
        if self.is_explicit or not self.axes:
            return self.replicated(x)
        return jax.lax.with_sharding_constraint(x, NamedSharding(self.mesh, PartitionSpec()))

    def sum(self, x: Tree) -> Tree:
        return jax.lax.psum(x, self.axes) if self.axes else x

    def gather(self, x: Tree) -> Tree:
        return jax.lax.all_gather(x, self.axes, tiled=True) if self.axes else x

    def join(self, pieces: Sequence[jax.Array]) -> jax.Array:
        """One whole vector from this device's piece of each part."""
        return jnp.concatenate([self.gather(piece).reshape(-1) for piece in pieces])

    def divide(self, vector: jax.Array, sizes: Sequence[int]) -> list[jax.Array]:
        """The inverse of `join`, given the size of each piece."""
        pieces, start = [], 0
        for size in sizes:
            pieces.append(jax.lax.dynamic_slice_in_dim(vector, start + self.index * size, size))
            start += size * self.count
        return pieces

    def trade_rows_for_columns(self, x: jax.Array) -> jax.Array:
        """From a share of the first axis to a share of the last, which is padded with zeros."""
        if x.shape[-1] == 0:
            return jnp.zeros((x.shape[0] * self.count, *x.shape[1:]), x.dtype)
        padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % self.count)])
        return jax.lax.all_to_all(padded, self.axes, x.ndim - 1, 0, tiled=True)


def _is_inside(mesh: Any) -> bool:
    """Whether this code already runs on each device of `mesh`."""
    try:
        jax.lax.axis_size(mesh.axis_names)
    except NameError:
        return AxisType.Manual in mesh.axis_types
    return True


def _specs(tree: Tree, shares: int) -> Tree:
    def spec(leaf: Any) -> jax.ShapeDtypeStruct:
        aval = jax.typeof(leaf)
        shape = (*(size // shares for size in aval.shape[:1]), *aval.shape[1:])
        return jax.ShapeDtypeStruct(shape, aval.dtype, weak_type=aval.weak_type)

    return jax.tree.map(spec, tree)
