"""A process that does little but save checkpoints, for `test_checkpoint` to kill."""

import itertools

import numpy as np
import orbax.checkpoint  # noqa: F401  Loaded once, by the server that forks each process.

from ngd_reblock import checkpoint


def state(step):
    return {"x": np.full(50_000, step, np.float32)}


def run(directory, has_saved):
    latest = checkpoint.latest_step(directory)
    for step in itertools.count(0 if latest is None else latest + 1):
        checkpoint.save(directory, state(step), step=step, keep=2)
        has_saved.set()
