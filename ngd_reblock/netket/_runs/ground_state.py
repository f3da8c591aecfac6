"""`ground_state`: a whole run of `VMC_ReBlocK`, and a result to trust."""

import math
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import netket as nk
import numpy as np
import optax

from ngd_reblock import _checks as checks
from ngd_reblock._run.loop import Loop, as_history
from ngd_reblock._status import Status
from ngd_reblock._storage.leaves import to_host
from ngd_reblock.netket._driver import VMC_ReBlocK
from ngd_reblock.netket._runs.training import COLUMNS, Training
from ngd_reblock.netket._sampling.batches import BatchReader, has_local_energies
from ngd_reblock.netket._sampling.estimates import Estimate, is_falling
from ngd_reblock.netket._sampling.walkers import Walkers, v_score

_STEPS_FOR_A_FINAL_BATCH, _FEWEST_FINAL_BATCHES = 10, 8
_POOR_V_SCORE = 0.01


@dataclass(frozen=True, repr=False)
class GroundState:
    """What `ground_state` found. Print it for a short report.

    Attributes:
        energy: from fresh samples, or a full sum. A float that also has NetKet's `mean`,
            `error_of_mean` and `variance`.
        error: one standard error of that energy. It does not cover the variational error.
        variance: that of the local energies, which is zero for an eigenstate.
        v_score: VarBench's measure of the variational error. NaN in continuous space.
        falling: whether the run was still improving in its last quarter.
        stuck: whether the Markov chains failed to mix, so that the energy may be wrong.
        status: `NONFINITE` if there is no energy, `NOT_CONVERGED` if the chains are stuck, and
            otherwise `OK`.
        steps: steps taken, with those before a resume.
        undone: how many of them were taken back.
        history: arrays with an entry for each step, under "step", "energy", "error", "variance",
            "rate", "diag_shift" and "seconds". The rate and the shift are NaN if a rate was given.
    """

    energy: Estimate
    error: float
    variance: float
    v_score: float
    falling: bool
    stuck: bool
    status: Status
    steps: int
    undone: int
    history: dict[str, np.ndarray] = field(repr=False)

    def __repr__(self) -> str:
        score = "" if math.isnan(self.v_score) else f", V-score {self.v_score:.1e}"
        lines = [
            f"Energy {self.energy:.9g} ± {self.error:.1e} after {self.steps} steps "
            f"(variance {self.variance:.1e}{score})."
        ]
        if self.status == Status.NONFINITE:
            lines.append(_NO_ENERGY)
        elif self.falling:
            lines.append("It was still falling, so a longer run would lower it.")
        else:
            lines.append("It has levelled off, so more steps will hardly help.")
            if self.v_score > _POOR_V_SCORE:
                lines.append(
                    "The V-score says that this is not near an eigenstate. Try more samples, a "
                    "larger network, or one with the model's symmetries and signs."
                )
        lines += [_STUCK] * self.stuck
        lines += [f"{self.undone} step(s) ruined the state, and were undone."] * bool(self.undone)
        return "\n".join(lines)


_NO_ENERGY = "The local energies hold NaN or Inf. Check the model for overflow, and for log(0)."
_STUCK = (
    "The Markov chains are stuck, so the energy and its error bar may be wrong. Raise the "
    "sampler's sweep_size, or use a rule that reaches every configuration."
)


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

    Each step takes `vstate.n_samples` samples, one from each of as many lasting walkers, which
    make short sweeps of the state's own rule. The sampler's settings stay as they were.

    Args:
        hamiltonian: a NetKet operator.
        vstate: an `MCState` or a `FullSumState`.
        steps: the run's length, with the steps before a resume.
        seconds: its length in time, with compiling. Given both, the sooner one ends it. Measuring
            the final energy takes a tenth to a fifth as long again.
        progress: show a progress bar.
        out: NetKet's loggers, or a file prefix.
        obs: a dict of observables to log at each step.
        callback: NetKet's callbacks. The state in their driver is the one with the walkers.
        checkpoint: a folder to save in. If it has a checkpoint, the run goes on from there.
        save_every: steps between checkpoints. There is also one at the end, and one when the run
            is interrupted.
        final_samples: samples for the final energy. None is a tenth of those that trained.
        learning_rate: a number or a schedule, in place of the automatic rate.
        **settings: for `VMC_ReBlocK`.
    """
    if steps is None and seconds is None:
        raise ValueError("ground_state needs the run's length: steps=300, or seconds=60.")
    checks.count("steps", steps, optional=True)
    checks.number("seconds", seconds, positive=True, optional=True)
    checks.count("final_samples", final_samples, optional=True)
    checks.number("learning_rate", learning_rate, optional=True, schedule=True)
    _check_problem(hamiltonian, vstate)
    if learning_rate is not None:
        settings["optimizer"] = optax.sgd(learning_rate)
    walkers = Walkers(vstate)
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

    batches = loop.step // _STEPS_FOR_A_FINAL_BATCH
    if final_samples is not None:
        batches = math.ceil(final_samples / getattr(vstate, "n_samples", 1))
    energy, stuck = walkers.measure(hamiltonian, max(batches, _FEWEST_FINAL_BATCHES))
    walkers.hand_back()
    status = Status.NOT_CONVERGED if stuck else Status.OK
    status = status if math.isfinite(energy) else Status.NONFINITE
    if status != Status.OK:
        warnings.warn(_STUCK if stuck else _NO_ENERGY, RuntimeWarning, stacklevel=2)
    history = as_history(COLUMNS, loop.state.records)
    return GroundState(
        energy=energy,
        error=energy.error_of_mean,
        variance=energy.variance,
        v_score=v_score(hamiltonian, energy),
        falling=is_falling(history["energy"], history["error"], history["variance"]),
        stuck=stuck,
        status=status,
        steps=loop.step,
        undone=0 if driver.control is None else int(driver.control.undone),
        history={"step": np.arange(1, loop.step + 1)} | history,
    )


def _check_problem(hamiltonian: Any, vstate: Any) -> None:
    if not isinstance(hamiltonian, nk.operator.AbstractOperator):
        raise TypeError(
            f"The Hamiltonian must be a NetKet operator, not a {type(hamiltonian).__name__}. "
            "The call is ground_state(H, vstate, steps=300)."
        )
    if not isinstance(vstate, nk.vqs.MCState | nk.vqs.FullSumState):
        raise TypeError(f"vstate must be an MCState or a FullSumState, not {vstate!r}.")
    if hasattr(vstate, "sampler") and vstate.sampler.machine_pow != 2:
        raise ValueError("The energy is a mean over |ψ|², so the sampler needs machine_pow=2.")
    if not _is_finite(vstate.parameters):
        raise ValueError("The state's parameters hold NaN or Inf. Initialise them again.")


def _check_start(hamiltonian: Any, walkers: Walkers) -> None:
    if not has_local_energies(hamiltonian):
        raise TypeError("The Hamiltonian has no local energies. Use VMC_ReBlocK with an optimizer.")
    state = walkers.state
    if not _is_finite(BatchReader(state, hamiltonian).read().energies):
        walkers.settle()  # A random configuration may lie on a node, and walkers soon leave it.
        if not _is_finite(BatchReader(state, hamiltonian).read().energies):
            raise ValueError(f"The state cannot be trained from its start. {_NO_ENERGY}")


def _is_finite(tree: Any) -> bool:
    return all(np.isfinite(to_host(leaf)).all() for leaf in jax.tree.leaves(tree))
