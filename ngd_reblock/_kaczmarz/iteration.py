"""The streaming iteration as pure functions: one step, and many over a traceable source."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock import _trees as trees
from ngd_reblock._kaczmarz.averaging import Average, Averaging, has_settled
from ngd_reblock._kaczmarz.methods import Method
from ngd_reblock._rows.matrix import MatrixBlock, as_block
from ngd_reblock._rows.step import block_step
from ngd_reblock._status import Status, flag, has_answer
from ngd_reblock._trees import Tree

MOST_STEPS = 2**31 - 1  # A state counts its steps in 32 bits.
_DIVERGENCE = 1e6
_STEPS_FOR_SCALE = 4
_CHUNK_BYTES = 2**21
_LONGEST_CHUNK = 64


class State(NamedTuple):
    """All that a run needs to go on. `x` is the last iterate, and not the average."""

    x: Tree
    average: Average
    key: jax.Array
    steps: jax.Array
    status: jax.Array
    scale: jax.Array  # The size of residual against which divergence is judged.


class StepInfo(NamedTuple):
    """‖b_S − A_S x‖ before the step, and ‖b_S‖."""

    residual_norm: jax.Array
    rhs_norm: jax.Array


class History(NamedTuple):
    """Sums of the squares of `StepInfo` over stretches of `stride` steps."""

    sums: jax.Array
    stride: jax.Array

    @classmethod
    def empty(cls, length: int, stride: int, dtype: Any) -> "History":
        return cls(*jax.device_put((np.zeros((length, 2), dtype), np.int32(stride))))

    def add(self, step: jax.Array, info: StepInfo) -> "History":
        squares = (jnp.stack(info) ** 2).astype(self.sums.dtype)
        return self._replace(sums=self.sums.at[step // self.stride].add(squares, mode="drop"))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rule:
    """What is done with a block, wherever it came from."""

    method: Method
    averaging: Averaging
    tol: Any

    def init(self, key: jax.Array, x: Tree) -> State:
        dtype = jnp.finfo(jnp.result_type(jnp.float32, *jax.tree.leaves(x))).dtype
        zero = jnp.zeros((), jnp.int32)
        return State(x, self.averaging.init(x, dtype), key, zero, zero, jnp.zeros((), dtype))

    def advance(self, state: State, block: Any, preconditioner: Any) -> tuple[State, StepInfo]:
        """One step. A failure sets the status and leaves the rest of the state as it was."""
        step = block_step(block, state.x, block.residual, preconditioner.solve)
        info = StepInfo(trees.norm(step.misfit), trees.norm(block.residual))
        early = jnp.where(state.steps < _STEPS_FOR_SCALE, info.residual_norm, 0)
        scale = jnp.maximum(state.scale, jnp.maximum(info.rhs_norm, early))
        status = jnp.maximum(state.status, flag(preconditioner.raised, Status.STABILISED))
        if self.method.name == "sgd":  # The projections of the other methods cannot diverge.
            has_grown = (scale > 0) & (info.residual_norm > _DIVERGENCE * scale)
            status = jnp.maximum(
                status, flag(has_grown & jnp.isfinite(info.residual_norm), Status.DIVERGED)
            )
        finite = jnp.isfinite(trees.norm(step.dual) + info.residual_norm)
        status = jnp.maximum(status, flag(~finite & has_answer(status), Status.NONFINITE))
        is_last = state.steps >= MOST_STEPS - 1
        status = jnp.maximum(status, flag(is_last, Status.NOT_CONVERGED))
        ok = has_answer(status) & (state.steps < MOST_STEPS)
        x = trees.where(ok, step.x, state.x)
        average = self.averaging.update(state.average, x, state.steps + 1, ok)
        scale = jnp.where(ok, scale, state.scale).astype(state.scale.dtype)
        return State(x, average, state.key, state.steps + ok, status, scale), info

    def is_running(self, state: State, stop: jax.Array) -> jax.Array:
        running = (state.steps < stop) & has_answer(state.status)
        return running if self.tol is None else running & ~self.has_settled(state)

    def has_settled(self, state: State) -> jax.Array:
        return has_settled(state.average, state.steps, self.tol)


Run = tuple[State, History]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks:
    """A function from a key to a block."""

    source: Any
    sampler: Any
    size: int = field(metadata=dict(static=True))

    def __call__(self, key: jax.Array) -> Any:
        return as_block(self.source.rows(self.sampler.draw(key, self.source, self.size)))


def chunk_length(block: Any) -> int:
    """How many blocks to draw and factor at once. Small ones cost little but their overhead."""
    if not isinstance(block, MatrixBlock):
        return 1
    size = math.prod(block.matrix.shape) + len(block.residual) ** 2
    return max(1, min(_LONGEST_CHUNK, _CHUNK_BYTES // (size * block.matrix.dtype.itemsize)))


def consume_one(rule: Rule, run: Run, block: Any) -> Run:
    state, info = rule.advance(run[0], *rule.method.prepare(block))
    return state, run[1].add(run[0].steps, info)


def consume_chunk(rule: Rule, run: Run, blocks: Any, stop: jax.Array) -> Run:
    """Step through stacked blocks. Chunks start at multiples of their length, so that a run
    gives the same bits however it is interrupted."""
    length = len(blocks.residual)
    prepared = jax.vmap(rule.method.prepare)(blocks)
    stop = run[0].steps + jnp.minimum(stop - run[0].steps, length - run[0].steps % length)

    def one_step(run: Run) -> Run:
        position = run[0].steps % length
        state, info = rule.advance(run[0], *jax.tree.map(lambda leaf: leaf[position], prepared))
        return state, run[1].add(run[0].steps, info)

    return jax.lax.while_loop(lambda run: rule.is_running(run[0], stop), one_step, run)


def run_traced(rule: Rule, blocks: Any, length: int, run: Run, stop: jax.Array) -> Run:
    def block_at(step: jax.Array) -> Any:
        return blocks(jax.random.fold_in(run[0].key, step))

    def one_chunk(run: Run) -> Run:
        if length == 1:
            return consume_one(rule, run, block_at(run[0].steps))
        steps = run[0].steps // length * length + jnp.arange(length)
        return consume_chunk(rule, run, jax.vmap(block_at)(steps), stop)

    return jax.lax.while_loop(lambda run: rule.is_running(run[0], stop), one_chunk, run)
