"""Minimise an objective by SR: the run under `excited_states` and `fit_state`."""

import math
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from ngd_reblock import _checks as checks
from ngd_reblock import _trees as trees
from ngd_reblock._machine.compiling import is_small, sized_jit
from ngd_reblock._run.loop import Loop, as_history
from ngd_reblock._run.troubles import Troubles
from ngd_reblock._solvers.problem import Settings
from ngd_reblock._status import Status
from ngd_reblock._storage.leaves import to_host
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import Batch
from ngd_reblock._vmc.control import MOMENTUM, decay_at, first_control
from ngd_reblock._vmc.direction import Hyperparameters
from ngd_reblock.netket._first_step import with_first_rate
from ngd_reblock.netket._retries import Found, Solver
from ngd_reblock.netket._runs.job import SampledJob, Snapshot
from ngd_reblock.netket._runs.training import COLUMNS, MOST_FAILURES
from ngd_reblock.netket._sampling.batches import statistics
from ngd_reblock.netket._sampling.precision import warn_of_float32
from ngd_reblock.netket._sampling.walkers import Walkers
from ngd_reblock.netket._wavefunction import Wavefunction

_GIVEN_RATE_SHIFT = 0.01  # As in `ReBlocK` and NetKet's SR.


class Objective(Protocol):
    """It turns the parameters into samples and local values, whose mean SR lowers."""

    wavefunction: Wavefunction
    walkers: list[Walkers]
    may_use_float32: bool

    def settle(self, variables: Tree) -> None:
        """Move the walkers until they have forgotten where they were."""

    def draw(self, variables: Tree, seed: tuple[int, ...], in_float32: bool) -> Batch | None:
        """Move the walkers on, and give their batch. None says that float32 did not suffice."""

    def values_at(self, variables: Tree, batch: Batch) -> jax.Array:
        """The local values of the batch's samples under other variables."""

    def probe(self, variables: Tree, samples: Any) -> jax.Array:
        """Numbers that tell this problem from others, each from one sample alone."""

    def hand_back(self, variables: Tree) -> None:
        """Give the user's states these variables."""


class Tuning(NamedTuple):
    """The user's settings. None is automatic."""

    learning_rate: Any
    diag_shift: Any
    momentum: Any

    def checked(self) -> "Tuning":
        checks.number("learning_rate", self.learning_rate, optional=True, schedule=True)
        checks.number("diag_shift", self.diag_shift, optional=True, schedule=True)
        checks.number("momentum", self.momentum, below=1, optional=True, schedule=True)
        return self

    def at(self, step: int) -> tuple[Any, Hyperparameters]:
        rate, shift, momentum = (value(step) if callable(value) else value for value in self)
        usual = (None, MOMENTUM) if rate is None else (_GIVEN_RATE_SHIFT, 0.0)
        values = (x if given is None else given for given, x in zip((shift, momentum), usual))
        return rate, Hyperparameters(
            *(x if x is None else np.float64(x) for x in (*values, np.inf))
        )


class Outcome(NamedTuple):
    variables: Tree
    history: dict[str, np.ndarray]  # Under `ground_state`'s names, of the local values.
    undone: int
    has_given_up: bool


def solver_for(wavefunction: Wavefunction, vstate: Any, params: Tree, **settings: Any) -> Solver:
    entries = sum(leaf.size for leaf in jax.tree.leaves(params))
    # For a small problem, factors would take longer to compile than they save.
    is_dense = is_small(entries * getattr(vstate, "n_samples", math.inf))
    return Solver(wavefunction, Settings(vstate.chunk_size, is_dense, **settings), Troubles())


class Descent(SampledJob):
    def __init__(self, objective: Objective, solver: Solver, tuning: Tuning) -> None:
        super().__init__(objective.walkers)
        self._objective, self._solver, self._tuning = objective, solver, tuning

    def run(
        self,
        variables: Tree,
        steps: int,
        progress: bool,
        checkpoint: str | Path | None,
        save_every: int,
    ) -> Outcome:
        params, failures = variables["params"], 0
        carried = dict(warm_start=trees.zeros_placed_like(params), control=first_control(params))
        state = Snapshot(variables, self.chains(), carried, np.zeros((0, len(COLUMNS))), None)
        loop = Loop(self, state, checkpoint, save_every)
        self.place(loop.state.chains)
        if not loop.step:
            self._objective.settle(variables)
        with loop.running(steps, progress):
            while loop.step < steps and failures < MOST_FAILURES:
                state, status = self._step(loop.state, decay_at(loop.step, steps))
                failures = failures + 1 if status == Status.NONFINITE else 0
                loop.bar.set_postfix_str(f"variance {state.history[-1, 2]:.2e}", refresh=False)
                loop.commit(state)
        state = loop.state
        self.hand_back(state)
        undone = int(to_host(state.carried["control"].undone))
        has_given_up = failures >= min(MOST_FAILURES, loop.step)
        return Outcome(state.variables, as_history(COLUMNS, state.history), undone, has_given_up)

    def _step(self, state: Snapshot, decay: Any) -> tuple[Snapshot, Status]:
        started, variables, step = perf_counter(), state.variables, len(state.history)
        rate, hyper = self._tuning.at(step)
        batch, control = self._draw(variables, step), state.carried["control"]

        def solve(batch: Batch, control: Any) -> Found:
            shared = (variables, batch, state.carried["warm_start"], hyper)
            return self._solver(*shared, control=control, decay=decay)

        found = solve(batch, control if rate is None else None)
        if found.is_first:
            values_at = self._objective.values_at
            found = with_first_rate(solve, values_at, variables, batch, control, found)
        found.warn(self._solver.troubles)
        factor = np.float64(-1 if rate is None else -rate)  # An automatic rate is in the update.
        params = sized_jit(trees.add_scaled, 0)(variables["params"], factor, found.direction.update)
        used = (rate, hyper.diag_shift)
        if found.control is not None:
            control, used = found.control, (found.control.step_size, found.control.diag_shift)
        stats, used = jax.device_get((statistics(batch.energies, batch.weights), used))
        seconds = perf_counter() - started + (state.history[-1, -1] if step else 0)
        row = [stats.mean.real, stats.error_of_mean, stats.variance, *used, seconds]
        carried = dict(warm_start=found.direction.warm_start, control=control)
        history = np.vstack([state.history, np.array(row, float)])
        moved = variables | {"params": params}
        return Snapshot(moved, self.chains(), carried, history, batch.samples), found.status

    def _draw(self, variables: Tree, step: int) -> Batch:
        draw, before = partial(self._objective.draw, variables, (0, step)), self.chains()
        if self._objective.may_use_float32:
            if (batch := draw(in_float32=True)) is not None:
                return batch
            warn_of_float32(self._solver.troubles)
            self.place(before)
        batch = draw(in_float32=False)
        assert batch is not None
        return batch

    def local_values(self, contents: dict[str, Any], variables: Tree, samples: Any) -> np.ndarray:
        return to_host(self._objective.probe(variables, samples))

    def hand_back(self, state: Snapshot) -> None:
        self.place(state.chains)
        self._objective.hand_back(state.variables)
