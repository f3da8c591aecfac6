"""The result of `ground_state`, and whether it can be trusted."""

import math
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ngd_reblock._status import Status
from ngd_reblock.netket._sampling.estimates import Estimate, is_falling
from ngd_reblock.netket._sampling.measurement import Measurement
from ngd_reblock.netket._sampling.space import mean_energy

# Of E∞ − E, which is the scale of VarBench's relative errors. The true excess is larger still.
_FAR = 0.01
_FAR_V_SCORE = (
    0.5  # Where `excess` finds little. A product state of spins has a V-score of order 1.
)

FEWEST_FINAL_BATCHES = 8

NO_ENERGY = "The local energies hold NaN or Inf. Check the model for overflow, and for log(0)."
GAVE_UP = (
    "The run gave up, since the local energies or the derivatives of log ψ held NaN or Inf in step "
    "after step. Check the model for overflow, for log(0), and for a root or a norm of zero."
)
LEFT = (
    "The sampler's moves took the walkers out of the Hilbert space, so this energy is not that of "
    "your problem. Use a sampler that keeps the constraint, such as MetropolisExchange."
)
CONFINED = (
    "The sampler's moves cannot reach the whole Hilbert space: they conserve something, such as "
    "the particle number, that the space leaves free, so each walker is stuck in its first sector. "
    "Constrain the Hilbert space to the sector that you mean, or use other moves."
)
_STUCK = (
    "The Markov chains are stuck, so the energy and its error bar may be wrong. Raise the "
    "sampler's sweep_size, or use a rule that reaches every configuration."
)
_LEVELLED_FAR = (
    "The run has levelled off far from any eigenstate. Try more samples, a larger network, or one "
    "that has the model's symmetries and can carry its signs."
)


@dataclass(frozen=True, repr=False)
class GroundState:
    """What `ground_state` found. Print it for a short report.

    Attributes:
        energy: from fresh samples, or a full sum. A float that also has NetKet's `mean`,
            `error_of_mean` and `variance`.
        error: one standard error of that energy. It does not cover the variational error.
        variance: that of the local energies, which is zero for an eigenstate.
        v_score: VarBench's measure of the variational error. NaN in continuous space.
        falling: whether the energy or the variance was clearly lower in the last quarter of the
            run than in the quarter before, and than in the first step. The decay of the rate can
            cause that by itself.
        stuck: whether the Markov chains failed to mix, so that the energy may be wrong.
        status: `NONFINITE` if there is no energy or the run gave up. `NOT_CONVERGED` if the
            sampling is at fault, or the run levelled off far from any eigenstate. Otherwise `OK`.
        steps: steps taken, with those before a resume.
        undone: how many of them were taken back.
        history: arrays with an entry for each step, under "step", "energy", "error", "variance",
            "rate", "diag_shift" and "seconds". The rate and the shift are NaN if a rate was given.
        excess: a lower bound on how far `energy` lies above the ground state's, from one Lanczos
            step. NaN where there is no estimate, as in continuous space.
        excess_error: its standard error.
        observables: for each of `obs`, its `mean`, `error_of_mean` and `variance` in the end.
        message: why the status is not `OK`.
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
    excess: float = math.nan
    excess_error: float = math.nan
    observables: Any = field(default_factory=dict)
    message: str = ""

    def __repr__(self) -> str:
        score = "" if math.isnan(self.v_score) else f", V-score {self.v_score:.1e}"
        lines = [
            f"Energy {self.energy:.9g} ± {self.error:.1e} after {self.steps} steps "
            f"(variance {self.variance:.1e}{score})."
        ]
        if math.isfinite(self.excess):
            lines.append(
                f"That is at least {self.excess:.1e} ± {self.excess_error:.1e} above the ground "
                f"state: one Lanczos step would improve it to {self.energy - self.excess:.9g}."
            )
        if self.status != Status.NONFINITE:
            lines.append(
                "The energy or its variance was still falling in the last quarter of the run."
                if self.falling
                else "It has levelled off, so more steps will hardly help."
            )
        lines += [f"{self.undone} step(s) ruined the state, and were undone."] * bool(self.undone)
        lines += [f"{self.status.name}: {self.message}"] * bool(self.message)
        return report(*lines)


def final_batches(steps: int) -> int:
    """A tenth as many batches as trained, and at least enough for an error bar."""
    return max(steps // 10, FEWEST_FINAL_BATCHES)


def report(*lines: str) -> str:
    return "\n".join(textwrap.fill(line, 120) for line in lines if line)


def judged(
    hamiltonian: Any, found: Measurement, history: dict[str, np.ndarray], undone: int, gave_up: bool
) -> GroundState:
    energy, hilbert = found.energy, hamiltonian.hilbert
    depth = abs(mean_energy(hamiltonian) - energy) or math.nan
    # N·Var / (E − E∞)², from Wu et al., arXiv:2302.04919.
    v_score = (getattr(hilbert, "n_fermions", None) or hilbert.size) * energy.variance / depth**2
    falling = is_falling(history["energy"], history["error"], history["variance"])
    is_far = found.excess - found.excess_error > _FAR * depth or v_score > _FAR_V_SCORE
    faults = [
        (gave_up, Status.NONFINITE, GAVE_UP),
        (not math.isfinite(energy), Status.NONFINITE, NO_ENERGY),
        (found.has_left, Status.NOT_CONVERGED, LEFT),
        (found.is_confined, Status.NOT_CONVERGED, CONFINED),
        (found.is_stuck, Status.NOT_CONVERGED, _STUCK),
        (is_far and not falling, Status.NOT_CONVERGED, _LEVELLED_FAR),
    ]
    status, message = next(((s, text) for applies, s, text in faults if applies), (Status.OK, ""))
    return GroundState(
        energy=energy,
        error=energy.error_of_mean,
        variance=energy.variance,
        v_score=v_score,
        falling=falling,
        stuck=found.is_stuck or found.is_confined,
        status=status,
        steps=len(history["energy"]),
        undone=undone,
        history={"step": np.arange(1, len(history["energy"]) + 1)} | history,
        excess=found.excess,
        excess_error=found.excess_error,
        observables=found.observables,
        message=message,
    )
