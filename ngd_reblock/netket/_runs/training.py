"""`VMC_ReBlocK` on the run loop: the history, the clock, and the probe of the Hamiltonian."""

import copy
import math
import sys
import warnings
from time import perf_counter
from typing import Any, NamedTuple

import jax
import netket as nk
import numpy as np
from jax.experimental import multihost_utils
from netket.utils import struct

from ngd_reblock._run.loop import Job, Loop
from ngd_reblock._run.probe import SHRINK, Probe
from ngd_reblock._status import Status
from ngd_reblock._storage.leaves import to_host
from ngd_reblock.netket import _checkpoint as checkpoints
from ngd_reblock.netket._driver import VMC_ReBlocK
from ngd_reblock.netket._sampling.batches import BatchReader, statistics
from ngd_reblock.netket._sampling.space import lie_in
from ngd_reblock.netket._sampling.walkers import Walkers

COLUMNS = ("energy", "error", "variance", "rate", "diag_shift", "seconds")
MOST_FAILURES = 10  # In a row.
_PROBED_SAMPLES = 64


class Snapshot(NamedTuple):
    driver: dict[str, Any]  # What a checkpoint holds of it.
    records: np.ndarray  # A row of COLUMNS for each step.

    @property
    def seconds(self) -> float:
        return float(self.records[-1, -1]) if len(self.records) else 0.0


class Training(Job[Snapshot]):
    def __init__(
        self, driver: VMC_ReBlocK, walkers: Walkers, steps: int | None, seconds: float | None
    ) -> None:
        self.driver, self._walkers, self._steps, self._seconds = driver, walkers, steps, seconds
        self._clock, self._failures = perf_counter(), 0
        self.leeway = checkpoints.LEEWAY.with_extra("['probed']")._replace(
            growing=lambda path: path in ("['history']", "['probed']")
        )

    def snapshot(self, records: np.ndarray | None = None) -> Snapshot:
        records = np.zeros((0, len(COLUMNS))) if records is None else records
        return Snapshot(checkpoints.contents_of(self.driver), records)

    def run(self, loop: Loop[Snapshot], progress: bool, callback: Any, **logging: Any) -> None:
        callbacks = list(callback) if isinstance(callback, list | tuple) else [callback]
        callbacks = [*filter(None, callbacks), _Watch(self, loop)]
        with loop.running(self._steps, progress):
            if not self.is_over(loop.state):
                left = (self._steps or sys.maxsize) - loop.step
                self.driver.run(left, callback=callbacks, show_progress=False, **logging)
        self.hand_back(loop.state)  # A callback may have stopped the run within a step.

    def is_over(self, state: Snapshot) -> bool:
        is_late = state.seconds >= (self._seconds or math.inf)
        has_failed = self._failures >= MOST_FAILURES
        return is_late or has_failed or len(state.records) >= (self._steps or math.inf)

    def expected_steps(self, state: Snapshot) -> int | None:
        if self._seconds is None or len(state.records) < 3:
            return self._steps
        pace = np.median(np.diff(state.records[-50:, -1]))  # Some steps include compiling.
        left = math.ceil((self._seconds - state.seconds) / pace)
        return min(len(state.records) + max(left, 1), self._steps or sys.maxsize)

    def commit(self, loop: Loop[Snapshot]) -> None:
        driver, now = self.driver, perf_counter()
        stats, info = jax.device_get((driver.energy, driver.info))  # The step has waited for them.
        spent, self._clock = now - self._clock, now
        if jax.process_count() > 1:  # All processes must stop at the same step.
            spent = float(multihost_utils.broadcast_one_to_all(spent))
        chosen = (info.get(name, math.nan) for name in ("rate", "diag_shift"))
        measured = (stats.mean.real, stats.error_of_mean, stats.variance)
        row = np.array([*measured, *chosen, loop.state.seconds + spent], float)
        self._failures = self._failures + 1 if info["status"] == Status.NONFINITE else 0
        self._walkers.vstate.variables = driver.state.variables  # Callbacks may read it.
        loop.bar.total = driver.steps
        loop.bar.set_postfix_str(f"energy {stats}", refresh=False)
        loop.commit(self.snapshot(np.vstack([loop.state.records, row])))

    def contents(self, state: Snapshot) -> dict[str, Any]:
        # An empty array is not a part of a checkpoint, so the start has a row as well.
        history = state.records if len(state.records) else np.zeros((1, len(COLUMNS)))
        return state.driver | {"history": history, "probed": self._some_samples(state.driver)}

    def restored(self, contents: dict[str, Any]) -> Snapshot:
        checkpoints.load(self.driver, contents)
        self.driver._step_count = len(contents["history"])
        return self.snapshot(contents["history"])

    def probe(self, contents: dict[str, Any]) -> Probe:
        variables, operator = contents["variables"], self.driver.preconditioner.operator
        shrunk = jax.tree.map(lambda leaf: SHRINK * leaf, variables["params"])
        found = self._energies({**variables, "params": shrunk}, contents["probed"])
        deviations = np.abs(found - np.median(found.real))
        sizes = np.tile(deviations + np.median(deviations), 2)
        # The same energies can belong to another sector, or to a space with more states.
        hilbert = operator.hilbert
        count = math.log(hilbert.n_states) if getattr(hilbert, "is_indexable", False) else 0
        space = [count, lie_in(hilbert, contents["probed"])]
        values = np.concatenate([found.real, found.imag, space])
        return Probe.of(values[None], np.append(sizes, [0, 0]), shrunk)

    def adopt(self, state: Snapshot) -> Snapshot | None:
        """A script that anneals its Hamiltonian resumes with another one, and may go on."""
        if self.is_over(state) or not lie_in(
            self.driver.state.hilbert, self._some_samples(state.driver)
        ):
            return None
        warnings.warn(
            f"The checkpoint's {len(state.records)} steps were taken with another Hamiltonian or "
            "model. The run goes on from them. To start afresh, use another directory.",
            stacklevel=5,
        )
        self.driver.forget_energy()
        return self.snapshot(state.records)

    def has_given_up(self, state: Snapshot) -> bool:
        return self._failures >= min(MOST_FAILURES, max(len(state.records), 1))

    def _some_samples(self, saved: dict[str, Any]) -> np.ndarray | None:
        if saved["chains"] is None:
            return None
        if not self._walkers.are_lasting:
            twin = copy.copy(self.driver.state)
            twin.variables, twin.sampler_state = saved["variables"], saved["chains"]
        found = to_host(saved["chains"].σ if self._walkers.are_lasting else twin.sample())
        return found.reshape(-1, found.shape[-1])[:_PROBED_SAMPLES]

    def _energies(self, variables: Any, samples: np.ndarray | None) -> np.ndarray:
        """At given samples. A full sum gives its energy less and plus its spread instead."""
        twin = copy.copy(self.driver.state)
        twin.variables = variables
        reader = BatchReader(twin, self.driver.preconditioner.operator)
        if samples is None:
            exact = jax.device_get(statistics((batch := reader.read()).energies, batch.weights))
            return exact.mean + np.array([-1, 1]) * exact.variance**0.5
        shape = (len(samples) + -len(samples) % jax.device_count(), 1, samples.shape[1])
        padded: Any = np.resize(samples, shape)
        return to_host(reader.energies_at(variables, padded))[: len(samples), 0]

    def hand_back(self, state: Snapshot) -> None:
        checkpoints.load(self.driver, state.driver)
        self._walkers.hand_back()


class _Watch(nk.callbacks.AbstractCallback, mutable=True):  # type: ignore[call-arg]
    training: Training = struct.field(pytree_node=False, serialize=False)
    loop: Loop = struct.field(pytree_node=False, serialize=False)

    def __init__(self, training: Training, loop: Loop) -> None:
        self.training, self.loop = training, loop

    @property
    def callback_order(self) -> int:
        return 99  # After those that may change the state, and before NetKet's that stop a run.

    def on_step_start(self, step: int, log_data: Any, driver: Any) -> None:
        if self.training.is_over(self.loop.state):
            raise nk.callbacks.RunFinished
        driver.steps = self.training.expected_steps(self.loop.state)

    def on_step_end(self, step: int, log_data: Any, driver: Any) -> None:
        self.training.commit(self.loop)
