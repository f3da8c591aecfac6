"""Points from a `draw` that runs on the host: batches drawn at the start, and picked from later."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock._storage.leaves import to_host
from ngd_reblock._trees import Tree

Draw = Callable[[jax.Array], Tree]

_POINTS = 2**18  # Far more than a network that we can train has parameters.
_FEWEST_BATCHES, _MOST_BATCHES = 16, 256


def runs_on_host(draw: Draw, key: jax.Array) -> bool:
    """Whether `draw` has a generator of its own, which `jit` would freeze, or cannot be traced."""
    # Not traced at first, since a draw that keeps a key of its own would be left with a tracer.
    one, two = (map(to_host, jax.tree.leaves(draw(key))) for _ in range(2))
    if not all(np.array_equal(a, b, equal_nan=True) for a, b in zip(one, two)):
        return True
    try:
        jax.eval_shape(lambda key: draw(key), key)
    except Exception:  # It has just worked on a real key.
        return True
    return False


def fill(draw: Draw, key: jax.Array, spare: int) -> tuple[Tree, Tree]:
    """A pool of batches, and `spare` more, each stacked along a new first axis."""
    keys = jax.random.split(key, _MOST_BATCHES + spare)
    first = draw(keys[0])
    size = max(np.shape(leaf)[:1] or (1,) for leaf in jax.tree.leaves(first))[0]
    count = np.clip(_POINTS // max(size, 1), _FEWEST_BATCHES, _MOST_BATCHES) + spare
    stacked = jax.tree.map(_stack, first, *(draw(keys[i]) for i in range(1, count)))
    return jax.tree.map(lambda x: x[spare:], stacked), jax.tree.map(lambda x: x[:spare], stacked)


def pick(pool: Tree, key: jax.Array) -> Tree:
    index = jax.random.randint(key, (), 0, len(jax.tree.leaves(pool)[0]))
    return jax.tree.map(lambda x: x[index], pool)


def _stack(*arrays: np.ndarray) -> jax.Array:
    """A sampler that rejects points gives batches of several sizes. They are thinned evenly."""
    if np.ndim(arrays[0]) == 0:  # For the check of a batch to refuse.
        return jnp.asarray(arrays)
    least = min(map(len, arrays))
    thinned = [np.asarray(x)[np.arange(least) * len(x) // max(least, 1)] for x in arrays]
    return jnp.asarray(np.stack(thinned))
