"""Independent work on each core of a CPU.

XLA shares out one operation at a time, which leaves cores idle when operations fit in the cache.
"""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax

from ngd_reblock import _trees as trees
from ngd_reblock._machine import containers, profile
from ngd_reblock._machine.devices import Devices
from ngd_reblock._trees import Tree


def useful_threads(data: Tree) -> int:
    """One, unless `data` is at hand on a single device whose cores are the host's."""
    if profile.current().wide or trees.is_traced(data) or Devices.holding(data).axes:
        return 1
    return _core_count()


@cache
def _core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(cores or 1, containers.core_limit()))


def call_on_each(jitted: Any, static: tuple, shared: Tree, pieces: Sequence[Tree]) -> list[Tree]:
    """`jitted(*static, shared, piece)` for pieces of one shape, each in a thread of its own."""
    # Compiled here, since a new thread has none of the caller's JAX settings.
    compiled = jitted.lower(*static, shared, pieces[0]).compile()
    is_double = jax.config.read("jax_enable_x64")

    def call(piece: Tree) -> Tree:
        with jax.enable_x64(is_double):
            return jax.block_until_ready(compiled(shared, piece))

    with ThreadPoolExecutor(len(pieces)) as pool:
        return list(pool.map(call, pieces))
