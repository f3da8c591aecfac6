"""The streaming iteration over a source that JAX cannot trace."""

from functools import partial
from typing import Any

import jax
import numpy as np

from ngd_reblock import _checks as checks
from ngd_reblock import _trees as trees
from ngd_reblock._kaczmarz.iteration import Rule, Run, consume_chunk, consume_one
from ngd_reblock._machine.compiling import Frozen, call_compiled, is_array
from ngd_reblock._rows.matrix import as_block

_fold_in = jax.jit(jax.random.fold_in)
_is_running = jax.jit(Rule.is_running)
_consume_one = jax.jit(lambda rule, run, rows: consume_one(rule, run, as_block(rows)))


@jax.jit
def _consume_chunk(rule: Rule, run: Run, rows: Any, stop: jax.Array) -> Run:
    return consume_chunk(rule, run, jax.vmap(as_block)(rows), stop)


class _Sized(int):
    """All that most samplers need of a source."""

    @property
    def size(self) -> int:
        return int(self)


def _draw_indices(settings: None, indices: Frozen, key: jax.Array, steps: Any) -> Any:
    return jax.vmap(lambda step: indices(jax.random.fold_in(key, step)))(steps)


def _read(source: Any, index: Any) -> Any:
    rows = jax.tree.map(partial(checks.native, "A block of the source"), source.rows(index))
    is_object = hasattr(rows, "rmatvec") and not all(map(is_array, jax.tree.leaves(rows)))
    return as_block(rows) if is_object else rows


def read_rows(rule: Rule, source: Any, sampler: Any, key: jax.Array, step: int) -> Any:
    step_key = _fold_in(key, trees.to_device(np.int32(step)))
    return _read(source, sampler.draw(step_key, source, rule.method.block_size))


def run_on_host(rule: Rule, source: Any, sampler: Any, length: int, run: Run, stop: int) -> Run:
    key, first = run[0].key, int(jax.device_get(run[0].steps))
    limit = trees.to_device(np.int32(stop))

    def is_running() -> bool:
        return bool(jax.device_get(_is_running(rule, run[0], limit)))

    if source.size is None:
        # Such a source may hold Markov chains, which reading ahead would move on.
        for step in range(first, stop):
            if not is_running():
                break
            rows = read_rows(rule, source, sampler, key, step)
            run = _consume_one(rule, run, trees.to_device(rows))
        return run

    if not (reads_rows := getattr(sampler, "reads_rows", False)):
        sized, count = _Sized(source.size), rule.method.block_size
        indices = Frozen.of(lambda key: sampler.draw(key, sized, count), key)

    def read_chunk(start: int) -> Any:
        steps = np.clip(start + np.arange(length, dtype=np.int64), first, stop - 1).astype(np.int32)
        if reads_rows:
            rows = {step: read_rows(rule, source, sampler, key, step) for step in set(steps)}
        else:
            draws = call_compiled(_draw_indices, None, indices, key, trees.to_device(steps))
            rows = {
                step: _read(source, i)
                for step, i in dict(zip(steps, jax.device_get(draws))).items()
            }
        if length == 1:
            return trees.to_device(rows[start])
        return trees.to_device(
            jax.tree.map(lambda *leaves: np.stack(leaves), *map(rows.get, steps))
        )

    def consume(rows: Any) -> Run:
        if length == 1:
            return _consume_one(rule, run, rows)
        return _consume_chunk(rule, run, rows, limit)

    if not is_running():
        return run
    # JAX returns before the device has finished, so each read overlaps the steps before it. A
    # thread would do no better, and would not have the caller's settings.
    starts = range(first // length * length, stop, length)
    run = consume(read_chunk(starts[0]))
    for start in starts[1:]:
        rows = read_chunk(start)
        if not is_running():
            break
        run = consume(rows)
    return run
