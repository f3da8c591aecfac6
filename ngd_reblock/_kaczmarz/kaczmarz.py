"""The streaming solver as an object, for users' own loops."""

from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock import _checks as checks
from ngd_reblock import _trees as trees
from ngd_reblock._kaczmarz.averaging import Averaging
from ngd_reblock._kaczmarz.host import read_rows, run_on_host
from ngd_reblock._kaczmarz.iteration import (
    MOST_STEPS,
    Blocks,
    History,
    Rule,
    Run,
    State,
    StepInfo,
    chunk_length,
    run_traced,
)
from ngd_reblock._kaczmarz.methods import Method
from ngd_reblock._machine.compiling import Frozen, call_compiled, can_freeze
from ngd_reblock._machine.devices import Devices
from ngd_reblock._rows.matrix import as_block
from ngd_reblock._samplers.protocol import prepare
from ngd_reblock._samplers.uniform import Uniform
from ngd_reblock._sources.matrices import DeviceMatrix
from ngd_reblock._sources.protocol import Source, check_source
from ngd_reblock._status import Status, flag, has_answer
from ngd_reblock._trees import Tree


class Kaczmarz:
    """The iteration behind `solve`, as `init` and `step`.

    Step t draws its rows from `fold_in(key, t)`, so a saved state resumes bit for bit. The
    keywords are those of `solve`, but `burn_in` is "anytime" unless you give a number or None.
    """

    def __init__(
        self,
        source: Source,
        *,
        block_size: int,
        method: str = "reblock",
        reg: float = 1e-3,
        step_size: float | None = None,
        sampler: Any = "uniform",
        burn_in: int | str | None = "anytime",
        tol: float | None = None,
    ) -> None:
        check_source(source)
        checks.number("tol", tol, positive=True, optional=True)
        anytime = isinstance(burn_in, str)
        if anytime:
            checks.choice("burn_in", burn_in, ("anytime",))
        else:
            checks.count("burn_in", burn_in, least=0, optional=True)
            if burn_in is not None and int(burn_in) >= MOST_STEPS:
                raise ValueError(f"burn_in must be below {MOST_STEPS:,}, the most steps of a run.")
        if tol is not None and not anytime:
            raise ValueError("tol ends the run at an unknown step, so leave burn_in out.")
        chosen = Method.checked(method, block_size, reg, step_size)
        averaging = Averaging(None if anytime or burn_in is None else np.int32(burn_in), anytime)
        self._rule = trees.to_device(Rule(chosen, averaging, tol))
        self._source = source
        self._sampler = prepare(sampler, source, chosen.block_size, self._rule.method.reg)
        self._on_host = getattr(source, "on_host", False)

    def init(self, key: jax.Array, x0: Tree = None) -> State:
        """The state before the first step. `x0` defaults to zero."""
        if not isinstance(key, jax.Array):
            raise TypeError(f"key must be a JAX key such as jax.random.key(0), but is {key!r}.")
        return _init(self._rule, key, _starting_point(x0, self._shapes[0]))

    def step(self, state: State) -> tuple[State, StepInfo]:
        """One step, with the norms of its block's residual and right-hand side."""
        if self._on_host:
            number = int(jax.device_get(state.steps))
            rows = read_rows(self._rule, self._source, self._sampler, state.key, number)
            return _step_on_rows(self._rule, state, trees.to_device(rows))
        return call_compiled(_step, None, self._rule, self._blocks(state), state)

    def run(self, state: State, steps: int) -> State:
        """`steps` more steps, or fewer on meeting `tol` or a failure. Faster than `step`."""
        run = (state, History.empty(1, 1, state.scale.dtype))
        return run_with_history(self, run, step_budget(steps, self._rule.tol, least=0))[0]

    def solution(self, state: State) -> Tree:
        """The tail average so far. After a failure it is NaN: see `state.status`."""
        return _solution(self._rule, state)

    def _blocks(self, state: State) -> Any:
        blocks = Blocks(self._source, self._sampler, self._rule.method.block_size)
        is_data = type(self._source) is DeviceMatrix and type(self._sampler) is Uniform
        if is_data:
            return blocks
        return Frozen.of(blocks, state.key) if can_freeze(state) else partial(blocks)

    @cached_property
    def _shapes(self) -> tuple[Tree, int]:
        """The shapes of x, and the length of a chunk of steps."""
        rule, source, sampler = self._rule, self._source, self._sampler
        declared = getattr(source, "unknowns", None)  # A trial block would move a Markov chain on.
        if {type(leaf) for leaf in jax.tree.leaves(declared)} == {jax.ShapeDtypeStruct}:
            return declared, 1
        lengths = []

        def unknowns(block: Any) -> Tree:
            lengths.append(chunk_length(block))
            return block.rmatvec(block.residual)

        if self._on_host:
            with jax.transfer_guard("allow"):
                rows = read_rows(rule, source, sampler, jax.random.key(0), 0)
            shapes = jax.eval_shape(lambda: unknowns(as_block(rows)))
        else:
            blocks = Blocks(source, sampler, rule.method.block_size)
            shapes = jax.eval_shape(lambda: unknowns(blocks(jax.random.key(0))))
        return shapes, lengths[0]


def step_budget(steps: int, tol: Any, *, least: int) -> int:
    """With `tol`, a budget beyond what a state can count only means "as many as it takes"."""
    checks.count("steps", steps, least=least)
    if steps > MOST_STEPS and tol is None:
        raise ValueError(f"steps is {steps:,}, and a run takes at most {MOST_STEPS:,}. Lower it.")
    return min(int(steps), MOST_STEPS)


def run_with_history(solver: Kaczmarz, run: Run, steps: int) -> Run:
    rule, length = solver._rule, solver._shapes[1]
    if solver._on_host:
        arguments = (rule, solver._source, solver._sampler, length, run)
        return run_on_host(*arguments, min(int(jax.device_get(run[0].steps)) + steps, MOST_STEPS))
    return call_compiled(
        _run, length, rule, solver._blocks(run[0]), run, trees.to_device(np.int32(steps))
    )


def summarise(solver: Kaczmarz, run: Run) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The status, the steps taken, and the relative residual of each stretch of the history."""
    return _summarise(solver._rule, run)


@jax.jit
def _summarise(rule: Rule, run: Run) -> tuple[jax.Array, jax.Array, jax.Array]:
    state, history = run
    status = state.status
    if rule.tol is not None:
        status = jnp.maximum(status, flag(~rule.has_settled(state), Status.NOT_CONVERGED))
    misfit, rhs = history.sums.T
    reached = jnp.arange(len(rhs)) * history.stride < state.steps
    residuals = jnp.sqrt(misfit / jnp.where(rhs > 0, rhs, 1))
    return status, state.steps, jnp.where(reached, residuals, jnp.nan)


_init = jax.jit(Rule.init)


def _step(settings: None, rule: Rule, blocks: Any, state: State) -> tuple[State, StepInfo]:
    return _step_on_rows(rule, state, blocks(jax.random.fold_in(state.key, state.steps)))


@jax.jit
def _step_on_rows(rule: Rule, state: State, rows: Any) -> tuple[State, StepInfo]:
    return rule.advance(state, *rule.method.prepare(as_block(rows)))


def _run(length: int, rule: Rule, blocks: Any, run: Run, steps: jax.Array) -> Run:
    stop = run[0].steps + jnp.minimum(steps, MOST_STEPS - run[0].steps)
    return run_traced(rule, blocks, length, run, stop)


@jax.jit
def _solution(rule: Rule, state: State) -> Tree:
    x = rule.averaging.value(state.average, state.x, state.steps)
    x = jax.tree.map(lambda leaf: jnp.where(has_answer(state.status), leaf, jnp.nan), x)
    return Devices.holding(x).whole(x)


def _starting_point(x0: Tree, shapes: Tree) -> Tree:
    if x0 is None:
        return jax.tree.map(lambda spec: trees.to_device(np.zeros(spec.shape, spec.dtype)), shapes)

    def conform(spec: Any, leaf: Any) -> Any:
        if spec is None:
            return None
        leaf = jnp.asarray(checks.native("x0", leaf))
        if leaf.shape not in (spec.shape, (*spec.shape, 1)):
            raise ValueError(f"x0 has shape {leaf.shape} where the unknowns have {spec.shape}.")
        if jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(spec):
            raise ValueError("x0 is complex but the problem is real. Make b complex too.")
        return leaf.reshape(spec.shape).astype(spec.dtype)

    return jax.tree.map(conform, shapes, x0, is_leaf=lambda spec: spec is None)
