"""The loop under every whole run.

The caller takes the steps, since NetKet's driver must take its own, and commits each finished one:

    loop = Loop(job, first_state, checkpoint, save_every)  # Resumes if there is a checkpoint.
    with loop.running(total, progress):
        while loop.step < total:
            loop.commit(advance(loop.state))

A committed state is never changed in place, so it can be saved whenever the run is interrupted.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from tqdm.auto import tqdm

from ngd_reblock import _checks as checks
from ngd_reblock._run.probe import Probe
from ngd_reblock._run.signals import Signals
from ngd_reblock._storage import format as storage

State = TypeVar("State")

_CHECKPOINTS_KEPT = 3


class Job(Generic[State]):
    """What the loop needs to know about one kind of run."""

    leeway = storage.Leeway()

    def contents(self, state: State) -> dict[str, Any]:
        """The pytree that a checkpoint holds."""
        raise NotImplementedError

    def restored(self, contents: dict[str, Any]) -> State:
        raise NotImplementedError

    def probe(self, contents: dict[str, Any]) -> Probe:
        """Some numbers that the present problem gives at the parameters in `contents`."""
        raise NotImplementedError

    def adopt(self, state: State) -> State | None:
        """The state from which to go on with another problem's run, or None to refuse it."""
        return None

    def hand_back(self, state: State) -> None:
        """Put the work done so far into the host's own object."""


class Loop(Generic[State]):
    def __init__(
        self, job: Job[State], state: State, checkpoint: str | Path | None, save_every: int
    ) -> None:
        checks.count("save_every", save_every)
        self._job, self._folder, self._save_every = job, checkpoint, save_every
        self._committed, self._saved_step = (state, 0), 0
        self._leeway = job.leeway.with_extra("['probe']")
        self._signals = Signals(has_checkpoint=checkpoint is not None)
        if checkpoint is not None:
            contents = job.contents(state)
            storage.prove_usable(checkpoint, contents)
            if step := storage.latest_step(checkpoint):
                self._committed = (self._resumed(checkpoint, contents, step), step)
                self._saved_step = step

    @property
    def state(self) -> State:
        return self._committed[0]

    @property
    def step(self) -> int:
        return self._committed[1]

    @contextmanager
    def running(self, total: float | None, progress: bool, **bar: Any) -> Iterator[None]:
        """The last committed step is saved however the block ends, and handed back if it fails."""
        bar = dict(total=total, initial=self.step, disable=not progress) | bar
        with self._signals.caught(), tqdm(**bar) as self.bar:
            try:
                yield
            except BaseException:
                if jax.process_count() == 1:  # A save would wait for processes that never join it.
                    self._secure()
                raise
            with self._signals.held():
                self._save()
            self.poll()

    def commit(self, state: State, *, advance: float = 1, poll: bool = True) -> None:
        """Count one more step. `advance` moves the progress bar."""
        self._committed = (state, self.step + 1)
        self.bar.update(advance)
        if self.step % self._save_every == 0:
            with self._signals.held():
                self._save()
        if poll:
            self.poll()

    def poll(self) -> None:
        """Act on a signal that had to wait. Several processes must call this at the same step."""
        if self._signals.is_pending():
            self._secure()
            self._signals.deliver()

    def _secure(self) -> None:
        with self._signals.held():
            try:
                self._save()
            finally:
                self._job.hand_back(self.state)

    def _save(self) -> None:
        if self._folder is not None and self.step > self._saved_step:
            self._saved_step, contents = self.step, self._job.contents(self.state)
            contents |= {"probe": self._job.probe(contents).ranges}
            storage.write(self._folder, contents, self.step, _CHECKPOINTS_KEPT, self._leeway)

    def _resumed(self, folder: str | Path, like: dict[str, Any], step: int) -> State:
        no_probe = np.zeros((1, 2))  # Formats before 4 have none.
        contents, _ = storage.read(folder, like | {"probe": no_probe}, step, self._leeway)
        state = self._job.restored(contents)
        if contents["probe"] is no_probe or self._job.probe(contents).matches(contents["probe"]):
            return state
        if (adopted := self._job.adopt(state)) is None:
            raise storage.CheckpointError(
                f"{folder} belongs to another problem: at the saved parameters, this one gives "
                "other residuals or local energies than those that were saved. Use one directory "
                "for each problem. To start from an earlier result, pass in its parameters."
            )
        return adopted


def as_history(columns: Sequence[str], records: np.ndarray) -> dict[str, np.ndarray]:
    """A result's `history`, from a table with one row for each step or check."""
    return dict(zip(columns, records.T))
