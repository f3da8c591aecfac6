"""Checkpoints of a whole NetKet run, with the momentum that NetKet's own would drop."""

from pathlib import Path
from typing import Any

import jax
import netket as nk
from flax import serialization
from netket.utils import struct

from ngd_reblock import _checks as checks
from ngd_reblock import _trees as trees
from ngd_reblock._storage import format as storage
from ngd_reblock.netket._preconditioner import ReBlocK
from ngd_reblock.netket._wavefunction import same_arrays


def save(directory: str | Path, driver: Any, *, keep: int | None = 3) -> None:
    """Save a `VMC_ReBlocK`, or an `nk.driver.VMC` with `ReBlocK`, after its last whole step.

    It holds the variables, the Markov chains and their key, the optimiser's state and the
    momentum. Settings such as `n_samples` and `diag_shift` come from your script.

    Args:
        directory: a folder, or the URL of a bucket as a string.
        driver: the driver to save.
        keep: how many checkpoints to keep. None keeps all.

    Raises:
        CheckpointError: if the folder has this step, a later one, or another model's checkpoint.

    Examples:
        >>> driver = VMC_ReBlocK(H, optax.sgd(0.01), variational_state=vstate)
        >>> _ = driver.run(2, show_progress=False)
        >>> save("run", driver)
    """
    contents = _before_this_step(driver) if _is_within_a_step(driver) else contents_of(driver)
    storage.write(directory, contents, _steps_taken(driver), keep, _ANY_RUN)


def restore(directory: str | Path, driver: Any, *, step: int | None = None) -> None:
    """Load the latest checkpoint, or that of `step`, into `driver` and its variational state.

    The checkpoint may be `ground_state`'s. If the number of chains has changed, the saved
    chains are repeated or cut to fit.

    Args:
        directory: where the checkpoint was saved.
        driver: a driver with the same model and the same kind of optimizer.
        step: which checkpoint to open. None is the latest.

    Raises:
        CheckpointError: if the checkpoint is missing or damaged, or belongs to another model.

    Examples:
        After the example of `save`:

        >>> driver = VMC_ReBlocK(H, optax.sgd(0.01), variational_state=vstate)
        >>> restore("run", driver)
        >>> driver.step_count
        2
    """
    contents, driver._step_count = storage.read(directory, contents_of(driver), step, _ANY_RUN)
    load(driver, contents)


class Checkpoint(nk.callbacks.AbstractCallback, mutable=True):  # type: ignore[call-arg]
    """A callback that saves `every` so many steps and when the run ends, and keeps the last few.

    If another callback stops the run, the driver is left as it was saved: after its last whole
    step, with that step counted.
    """

    directory: Any = struct.field(pytree_node=False, serialize=False)
    every: int = struct.field(pytree_node=False, serialize=False)
    keep: int | None = struct.field(pytree_node=False, serialize=False)
    _saved_step: int = struct.field(pytree_node=False, serialize=False)
    _between_steps: Any = struct.field(pytree_node=False, serialize=False)

    def __init__(self, directory: str | Path, *, every: int = 50, keep: int | None = 3) -> None:
        checks.count("every", every)
        checks.count("keep", keep, optional=True)
        self.directory, self.every, self.keep = directory, every, keep
        self._saved_step, self._between_steps = 0, None

    @property
    def callback_order(self) -> int:
        return 99  # After those that may change the state, and before NetKet's that stop a run.

    def on_run_start(self, step: int, driver: Any) -> None:
        self._between_steps = contents_of(driver)
        storage.prove_usable(self.directory, self._between_steps)
        self._saved_step = driver._step_count = step = _steps_taken(driver)
        if (latest := storage.latest_step(self.directory)) is not None and latest > step:
            raise storage.CheckpointError(
                f"{self.directory} already holds step {latest}, and the driver is at {step}. "
                "Call ngd_reblock.netket.restore first, or use another directory."
            )

    def on_step_end(self, step: int, log_data: Any, driver: Any) -> None:
        self._between_steps = contents_of(driver)
        if (step + 1) % self.every == 0:  # The driver counts the step only after its callbacks.
            self._save(driver, step + 1)

    def on_run_end(self, step: int, driver: Any) -> None:
        if _is_within_a_step(driver):
            load(driver, self._between_steps)
        driver._step_count = _steps_taken(driver)
        self._save(driver, driver.step_count)

    def _save(self, driver: Any, step: int) -> None:
        if step > self._saved_step:
            storage.write(self.directory, contents_of(driver), step, self.keep, _ANY_RUN)
            self._saved_step = step


def _reblock(driver: Any) -> ReBlocK:
    preconditioner = getattr(driver, "preconditioner", None)
    if not isinstance(preconditioner, ReBlocK):
        raise TypeError("driver must be a VMC_ReBlocK, or have a ReBlocK as its preconditioner.")
    return preconditioner


# The base class declares `_optimizer_state`, `_step_count` and `_loss_stats` for its subclasses,
# and has no setters for them.


def contents_of(driver: Any) -> dict[str, Any]:
    warm_start, state = _reblock(driver).warm_start, driver.state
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


def load(driver: Any, contents: dict[str, Any]) -> None:
    driver.state.variables = contents["variables"]
    if contents["chains"] is not None:
        driver.state.sampler_state = contents["chains"]
    driver.state.reset()
    driver.preconditioner.warm_start = contents["warm_start"]
    driver.preconditioner.step_start = None
    driver._optimizer_state = contents["optimizer"]


def _is_within_a_step(driver: Any) -> bool:
    """Whether the chains and the momentum have moved on, but the parameters have not."""
    start = _reblock(driver).step_start
    return (
        start is not None
        and start.step == driver.step_count
        and same_arrays(start.vstate.parameters, driver.state.parameters)
    )


def _steps_taken(driver: Any) -> int:
    """A run that stops at the end of a step has moved the parameters, but not counted it."""
    start = _reblock(driver).step_start
    has_begun = start is not None and start.step == driver.step_count
    is_own = driver._loss_stats is not None  # Else the preconditioner comes from another driver.
    return driver.step_count + int(has_begun and is_own and not _is_within_a_step(driver))


def _before_this_step(driver: Any) -> dict[str, Any]:
    start, contents = driver.preconditioner.step_start, contents_of(driver)
    contents |= {"variables": start.vstate.variables, "warm_start": start.warm_start}
    if contents["chains"] is not None:
        # A state serialises its chains as they were before its present samples.
        earlier = serialization.to_state_dict(start.vstate)["sampler_state"]
        contents["chains"] = serialization.from_state_dict(start.vstate.sampler_state, earlier)
    return contents


def _is_in_chains(path: str) -> bool:
    return path.startswith("['chains']")


def _is_optional(path: str) -> bool:
    """NetKet adds and drops a sampler's counters and caches. Its positions and key must match."""
    return _is_in_chains(path) and not path.endswith((".σ", ".rng", ".key"))


def _takes_saved_dtype(path: str) -> bool:
    """A sampler's caches and a model's running statistics change dtype in the first step."""
    is_model_state = path.startswith("['variables']") and not path.startswith(
        "['variables']['params']"
    )
    return _is_optional(path) or is_model_state


LEEWAY = storage.Leeway(refilled=_is_in_chains, optional=_is_optional, retyped=_takes_saved_dtype)
_ANY_RUN = LEEWAY.with_extra("['history']", "['probe")  # What `ground_state` saves as well.
