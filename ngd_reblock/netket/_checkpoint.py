"""Checkpoints of a whole NetKet run, with the warm start that NetKet's own would drop."""

from pathlib import Path
from typing import Any

import jax
import netket as nk
from netket.utils import struct

from ngd_reblock import _checks as checks
from ngd_reblock import _storage as storage
from ngd_reblock import _trees as trees
from ngd_reblock.netket._preconditioner import ReBlocK


def save(directory: str | Path, driver: Any, *, keep: int | None = 3) -> None:
    """Save a `VMC_ReBlocK`, or an `nk.driver.VMC` with `ReBlocK`, at its current step.

    It holds the variables, the Markov chains and their key, the optimiser's state and the warm
    start. Settings such as `n_samples` and `diag_shift` come from your script.
    """
    storage.write(directory, _contents(driver), driver.step_count, keep, _is_per_chain)


def restore(directory: str | Path, driver: Any, *, step: int | None = None) -> None:
    """Load the latest checkpoint, or that of `step`, into `driver` and its variational state.

    If the number of chains has changed, the saved chains are repeated or cut to fit.
    """
    contents, step = storage.read(directory, _contents(driver), step, _is_per_chain)
    driver.state.variables = contents["variables"]
    if contents["chains"] is not None:
        driver.state.sampler_state = contents["chains"]
    driver.state.reset()
    driver.preconditioner.warm_start = contents["warm_start"]
    # The base class declares these two for its subclasses, and has no setters for them.
    driver._optimizer_state, driver._step_count = contents["optimizer"], step


class Checkpoint(nk.callbacks.AbstractCallback, mutable=True):  # type: ignore[call-arg]
    """A callback that saves `every` so many steps and when the run ends, and keeps the last few."""

    directory: Any = struct.field(pytree_node=False, serialize=False)
    every: int = struct.field(pytree_node=False, serialize=False)
    keep: int | None = struct.field(pytree_node=False, serialize=False)
    _unsaved_step: int | None = struct.field(pytree_node=False, serialize=False)

    def __init__(self, directory: str | Path, *, every: int = 50, keep: int | None = 3) -> None:
        checks.count("every", every)
        checks.count("keep", keep, optional=True)
        self.directory, self.every, self.keep = directory, every, keep
        self._unsaved_step = None

    def on_run_start(self, step: int, driver: Any) -> None:
        _contents(driver)
        if (latest := storage.latest_step(self.directory)) is not None and latest > step:
            raise storage.CheckpointError(
                f"{self.directory} already holds step {latest}, and the driver is at {step}. "
                "Call ngd_reblock.netket.restore first, or use another directory."
            )

    def on_step_end(self, step: int, log_data: Any, driver: Any) -> None:
        self._unsaved_step = step + 1  # The driver counts the step only after its callbacks.
        if self._unsaved_step % self.every == 0:
            self._save(driver)

    def on_run_end(self, step: int, driver: Any) -> None:
        self._save(driver)

    def _save(self, driver: Any) -> None:
        if self._unsaved_step is not None:
            storage.write(
                self.directory, _contents(driver), self._unsaved_step, self.keep, _is_per_chain
            )
            self._unsaved_step = None


def _contents(driver: Any) -> dict[str, Any]:
    preconditioner = getattr(driver, "preconditioner", None)
    if not isinstance(preconditioner, ReBlocK):
        raise TypeError("driver must be a VMC_ReBlocK, or have a ReBlocK as its preconditioner.")
    state, warm_start = driver.state, preconditioner.warm_start
    chains = getattr(state, "sampler_state", None)
    if chains is not None and jax.tree_util.all_leaves([chains]):
        raise TypeError(f"{type(chains).__name__} cannot be saved. Use a JAX sampler.")
    return {
        "variables": state.variables,
        "chains": chains,
        "optimizer": driver._optimizer_state,
        "warm_start": trees.zeros_placed_like(state.parameters)
        if warm_start is None
        else warm_start,
    }


def _is_per_chain(path: str) -> bool:
    return path.startswith("['chains']")
