"""`ground_state`: a whole run of `VMC_ReBlocK`, and a result to trust."""

import math
import warnings
from pathlib import Path
from typing import Any

import optax

from ngd_reblock import _checks as checks
from ngd_reblock._machine.compiling import is_small
from ngd_reblock._run.loop import Loop, as_history
from ngd_reblock._status import Status
from ngd_reblock.netket._driver import VMC_ReBlocK
from ngd_reblock.netket._runs.arguments import check_operator, check_trainable, is_finite
from ngd_reblock.netket._runs.result import (
    FEWEST_FINAL_BATCHES,
    NO_ENERGY,
    GroundState,
    final_batches,
    judged,
)
from ngd_reblock.netket._runs.training import COLUMNS, Training
from ngd_reblock.netket._sampling import blurring
from ngd_reblock.netket._sampling.batches import BatchReader, has_local_energies
from ngd_reblock.netket._sampling.measurement import measure
from ngd_reblock.netket._sampling.walkers import Walkers


def ground_state(
    hamiltonian: Any,
    vstate: Any,
    steps: int | None = None,
    *,
    seconds: float | None = None,
    progress: bool = True,
    out: Any = None,
    obs: Any = None,
    callback: Any = None,
    checkpoint: str | Path | None = None,
    save_every: int = 50,
    final_samples: int | None = None,
    learning_rate: optax.ScalarOrSchedule | None = None,
    **settings: Any,
) -> GroundState:
    """Minimise the energy with nothing to tune, and leave the parameters in `vstate`.

    Each step takes `vstate.n_samples` samples, each from a Markov chain of its own. The chains
    follow the rule of the state's sampler, whose settings are not changed.

    Args:
        hamiltonian: a NetKet operator.
        vstate: an `MCState` or a `FullSumState`.
        steps: the length of the run, including the steps before a resume.
        seconds: its length in time, with compiling. Given both, the sooner one ends it. Measuring
            the final energy takes a tenth to a fifth as long again.
        progress: show a progress bar.
        out: NetKet's loggers, or a file prefix.
        obs: a dict of observables to log at each step, and to measure in the end.
        callback: NetKet's callbacks. The state in their driver is the one with the walkers.
        checkpoint: a folder to save in. If it has a checkpoint, the run goes on from there.
        save_every: steps between checkpoints. There is also one at the end, and one when the run
            is interrupted.
        final_samples: samples for the final energy. None is a tenth of those that trained.
        learning_rate: a number or a schedule, in place of the automatic rate.
        **settings: for `VMC_ReBlocK`. `blur=0` gives plain samples of |ψ|² throughout.

    Returns:
        The energy with its error bar, a lower bound on its variational error, and a status.

    Raises:
        ValueError: if the Hamiltonian is on another Hilbert space, or the start gives NaN or Inf.
        CheckpointError: if `checkpoint` cannot be written, or belongs to another problem.

    Examples:
        >>> round(ground_state(H, vstate, steps=100, progress=False).energy, 2)
        -5.23
    """
    if steps is None and seconds is None:
        raise ValueError("ground_state needs the run's length: steps=300, or seconds=60.")
    checks.count("steps", steps, optional=True)
    checks.number("seconds", seconds, positive=True, optional=True)
    checks.count("final_samples", final_samples, optional=True)
    checks.number("learning_rate", learning_rate, optional=True, schedule=True)
    check_operator("The Hamiltonian", hamiltonian, getattr(vstate, "hilbert", None))
    check_trainable("vstate", vstate)
    if learning_rate is not None:
        settings["optimizer"] = optax.sgd(learning_rate)
    is_open = settings.keys().isdisjoint(("route", "rows"))
    if is_open and is_small(vstate.n_parameters * getattr(vstate, "n_samples", math.inf)):
        settings.setdefault("dense", True)  # Factors would take longer to compile than they save.
    walkers = Walkers(vstate, hamiltonian)
    driver = VMC_ReBlocK(hamiltonian, variational_state=walkers.state, steps=steps, **settings)
    hamiltonian, training = (
        driver.preconditioner.operator,
        Training(driver, walkers, steps, seconds),
    )
    loop = Loop(training, training.snapshot(), checkpoint, save_every)
    if not loop.step:
        _check_start(hamiltonian, walkers)
        walkers.settle()
    training.run(loop, progress, callback, out=out, obs=obs)

    batches = final_batches(loop.step)
    if final_samples is not None:
        batches = math.ceil(final_samples / getattr(vstate, "n_samples", 1))
    # A given rate turns blurring off in training only, so that the update stays NetKet's.
    blur = blurring.SHARE if settings.get("blur") is None else settings["blur"]
    found = measure(
        walkers, hamiltonian, max(batches, FEWEST_FINAL_BATCHES), blur, {} if obs is None else obs
    )
    walkers.hand_back()
    undone = 0 if driver.control is None else int(driver.control.undone)
    history = as_history(COLUMNS, loop.state.records)
    result = judged(hamiltonian, found, history, undone, training.has_given_up(loop.state))
    if result.status != Status.OK:
        warnings.warn(result.message, RuntimeWarning, stacklevel=2)
    return result


def _check_start(hamiltonian: Any, walkers: Walkers) -> None:
    if not has_local_energies(hamiltonian):
        raise TypeError("The Hamiltonian has no local energies. Use VMC_ReBlocK with an optimizer.")
    reader = BatchReader(walkers.state, hamiltonian)
    # With no sample moved, this is the program that measures the final energy.
    blur = None if reader.blurring_operator is None else blurring.Blur(0.0, (0,))
    if not is_finite(reader.read(blur=blur).energies):
        walkers.settle()  # A random configuration may lie on a node, and walkers soon leave it.
        if not is_finite(reader.read(blur=blur).energies):
            raise ValueError(f"The state cannot be trained from its start. {NO_ENERGY}")
