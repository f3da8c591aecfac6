"""Uniform subsets, at a cost that does not depend on the number of rows."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp


@jax.tree_util.register_static
@dataclass(frozen=True)
class Uniform:
    """Every subset of rows is equally likely. A continuous source draws its own points."""

    def prepare(self, source: Any, count: int, reg: Any) -> "Uniform":
        if source.size is not None:
            check_subset(source.size, count)
        elif not hasattr(source, "draw"):
            raise ValueError(
                "source has no size, so it needs a method draw(key, count). "
                "Or pass sampler=ngd_reblock.samplers.Distribution(draw)."
            )
        return self

    def draw(self, key: jax.Array, source: Any, count: int) -> Any:
        if source.size is None:
            return source.draw(key, count)
        return uniform_subset(key, source.size, count)


def check_subset(size: int, count: int) -> None:
    if count > size:
        raise ValueError(f"block_size is {count}, but there are only {size} rows. Lower it.")
    if size > jnp.iinfo(jnp.result_type(int)).max:
        raise ValueError(
            f"A source of size {size:,} needs 64-bit indices. "
            "Call jax.config.update('jax_enable_x64', True); the rows may stay float32."
        )


@partial(jax.jit, static_argnums=(1, 2))
def uniform_subset(key: jax.Array, size: int, count: int) -> jax.Array:
    """Floyd's algorithm. The set is uniform, but its order is not."""
    position = jnp.arange(count)
    ceiling = size - count + position
    proposals = jax.random.randint(key, (count,), 0, ceiling + 1, ceiling.dtype)

    def settle(j: jax.Array, chosen: jax.Array) -> jax.Array:
        taken = jnp.any((chosen == chosen[j]) & (position < j))
        return jnp.where(taken & (position == j), ceiling, chosen)

    return jax.lax.fori_loop(1, count, settle, proposals)
