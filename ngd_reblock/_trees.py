"""Vector arithmetic on pytrees that keeps each leaf's dtype, which `optax.tree`'s would widen."""

from collections.abc import Hashable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

Tree: TypeAlias = Any

# On a GPU the float32 default is TF32, whose ten bits ruin a Gram matrix.
HIGHEST = jax.lax.Precision.HIGHEST

norm, where = optax.tree.norm, optax.tree.where


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.matmul(a, b, precision=HIGHEST)


def adjoint(x: Any) -> Any:
    return x.conj().swapaxes(-1, -2)


def cast(value: jax.Array, dtype: Any) -> jax.Array:
    """`astype`, taking the real part where `dtype` is real."""
    return (value if jnp.issubdtype(dtype, jnp.complexfloating) else value.real).astype(dtype)


def zeros_like(x: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), x)


@jax.jit
def zeros_placed_like(x: Tree) -> Tree:
    """Zeros on the devices of x, so that a step which is fed them does not compile again."""
    return where(False, x, zeros_like(x))


def add(x: Tree, y: Tree) -> Tree:
    return jax.tree.map(lambda a, b: (a + b).astype(a.dtype), x, y)


def subtract(x: Tree, y: Tree) -> Tree:
    return jax.tree.map(lambda a, b: (a - b).astype(a.dtype), x, y)


def scale(factor: ArrayLike, x: Tree) -> Tree:
    return jax.tree.map(lambda a: (factor * a).astype(a.dtype), x)


def add_scaled(x: Tree, factor: ArrayLike, y: Tree) -> Tree:
    return jax.tree.map(lambda a, b: (a + factor * b).astype(a.dtype), x, y)


def vdot(x: Tree, y: Tree) -> jax.Array:
    products = jax.tree.map(lambda a, b: jnp.sum(jnp.conj(a) * b), x, y)
    return jnp.asarray(sum(jax.tree.leaves(products)))


def all_finite(x: Tree) -> jax.Array:
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(x)]))


def ratio(numerator: jax.Array | float, denominator: jax.Array) -> jax.Array:
    """A quotient that is zero where the denominator is."""
    is_zero = denominator == 0
    return jnp.where(is_zero, 0, numerator / jnp.where(is_zero, 1, denominator))


def relative_gap(expected: Tree, given: Tree) -> jax.Array:
    """‖given − expected‖ over the larger of their norms. It is NaN if either holds one."""
    distance = norm(optax.tree.sub(given, expected))
    return ratio(distance, jnp.maximum(norm(expected), norm(given)))


def groups(keys: Iterable[Hashable]) -> list[list[int]]:
    """The positions of equal keys, in the order in which they first appear."""
    found: dict[Hashable, list[int]] = {}
    for position, key in enumerate(keys):
        found.setdefault(key, []).append(position)
    return list(found.values())


def to_device(x: Tree) -> Tree:
    """Move host values explicitly, as `jax.transfer_guard` asks. JAX arrays stay where they are."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), x)


def is_traced(x: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))
