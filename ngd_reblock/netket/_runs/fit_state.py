"""`fit_state`: train a network to represent a given state."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import netket as nk
import numpy as np
import optax

from ngd_reblock import _checks as checks
from ngd_reblock._status import Status
from ngd_reblock._storage.leaves import to_host
from ngd_reblock._trees import Tree
from ngd_reblock.netket._runs.arguments import check_operator, check_state, check_trainable
from ngd_reblock.netket._runs.descent import Descent, Tuning, solver_for
from ngd_reblock.netket._runs.result import CONFINED, LEFT, final_batches, report
from ngd_reblock.netket._sampling import space
from ngd_reblock.netket._sampling.overlap import Overlap, infidelity

_GROUPS = 16  # Of independent chains. The scatter of their estimates gives the error bar.
_POOR, _NO_OVERLAP = 0.1, 0.9  # Infidelities.


@dataclass(frozen=True, repr=False)
class FittedState:
    """The result of `fit_state`. Print it for a short report.

    Attributes:
        infidelity: 1 − |⟨ψ|φ⟩|² of the normalised state and target, from fresh samples.
        error: its standard error, which shrinks with the infidelity. It is zero for a full sum.
        status: `NONFINITE` if the run gave up. `NOT_CONVERGED` if the infidelity is above 0.1, or
            the sampling is at fault.
        message: why the status is not `OK`.
        steps: the steps taken, including those before a resume.
        history: arrays with an entry for each step, under "step", "infidelity", "rate",
            "diag_shift" and "seconds".
    """

    infidelity: float
    error: float
    status: Status
    message: str
    steps: int
    history: dict[str, np.ndarray]

    def __repr__(self) -> str:
        return report(
            f"Infidelity {self.infidelity:.2e} ± {self.error:.1e} after {self.steps} steps.",
            self.message and f"{self.status.name}: {self.message}",
        )


def fit_state(
    target: Any,
    vstate: Any,
    steps: int,
    *,
    operator: Any = None,
    progress: bool = True,
    checkpoint: str | Path | None = None,
    save_every: int = 50,
    learning_rate: optax.ScalarOrSchedule | None = None,
    diag_shift: optax.ScalarOrSchedule | None = None,
    momentum: optax.ScalarOrSchedule | None = None,
    mode: str | None = None,
    mixed_precision: bool | None = None,
) -> FittedState:
    """Minimise the infidelity of `vstate` to `operator @ target`, and leave the result in `vstate`.

    Each step takes `vstate.n_samples` samples, half of them from each state. The target is not
    changed.

    Args:
        target: an `MCState`, a `FullSumState`, or a vector of amplitudes in the order of
            `hilbert.all_states()`. It need not be normalised.
        vstate: the `MCState` or `FullSumState` to train.
        steps: the length of the run, including the steps before a resume.
        operator: a discrete operator to apply to the target. It need not be unitary.
        progress: show a progress bar.
        checkpoint: a folder to save in. If it has a checkpoint, the run goes on from there.
        save_every: the steps between checkpoints.
        learning_rate: a number or a schedule. None is the automatic rate.
        diag_shift: a number or a schedule. None is automatic, or 0.01 with a given rate.
        momentum: a number or a schedule. None is 0.8, or 0 with a given rate.
        mode: as in `ReBlocK`.
        mixed_precision: whether to sample in float32. None does so for a large model.

    Returns:
        The infidelity with its error bar, and a status.

    Raises:
        ValueError: if the target is on another Hilbert space, has the wrong length, or is zero.

    Examples:
        >>> exact = nk.exact.lanczos_ed(H, compute_eigenvectors=True)[1][:, 0]
        >>> fit_state(exact, vstate, steps=50, progress=False).infidelity < 0.01
        True
    """
    checks.count("steps", steps)
    tuning = Tuning(learning_rate, diag_shift, momentum).checked()
    target = _as_state(target, operator, check_trainable("vstate", vstate))
    overlap, variables = Overlap(target, vstate, mode, mixed_precision), dict(vstate.variables)
    solver = solver_for(
        overlap.wavefunction, vstate, vstate.parameters, mixed_precision=mixed_precision
    )
    run = Descent(overlap, solver, tuning).run(variables, steps, progress, checkpoint, save_every)
    value, error, fault = _measured(overlap, run.variables, final_batches(steps))
    status, message = Status.NOT_CONVERGED, fault or _shortfall(value)
    if run.has_given_up or not math.isfinite(value):
        status = Status.NONFINITE
        message = "The state or the target gives NaN or Inf. Check both for overflow and log(0)."
    if message:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    infidelities = run.history["variance"]
    history = {"step": np.arange(1, len(infidelities) + 1), "infidelity": infidelities}
    history |= {name: run.history[name] for name in ("rate", "diag_shift", "seconds")}
    status = status if message else Status.OK
    return FittedState(value, error, status, message, len(infidelities), history)


def _as_state(target: Any, operator: Any, hilbert: Any) -> Any:
    """`operator @ target` as an `MCState`. A vector gets an exact sampler."""
    if operator is not None:
        check_operator("The operator", operator, hilbert)
        if not isinstance(operator, nk.operator.DiscreteOperator):
            raise TypeError("fit_state can only apply a discrete operator to the target.")
    if isinstance(target, nk.vqs.VariationalState):
        check_state("The target", target, hilbert)
        if isinstance(target, nk.vqs.MCState):
            if operator is None:
                return target
            return nk.vqs.apply_operator(operator.to_jax_operator(), target, seed=0)
        target = to_host(target.to_array())
    vector = np.asarray(target)
    if vector.dtype.kind not in "iufc":
        raise TypeError(
            "The target must be an MCState, a FullSumState or a vector of amplitudes, not a "
            f"{type(target).__name__}."
        )
    if not getattr(hilbert, "is_indexable", False) or vector.squeeze().shape != (hilbert.n_states,):
        raise ValueError(
            f"A target vector needs one amplitude for each of hilbert.all_states(), but has the "
            f"shape {vector.shape}. Check that it was made on the state's Hilbert space, {hilbert}."
        )
    vector = vector.ravel() if operator is None else operator.to_sparse() @ vector.ravel()
    if not (np.isfinite(vector).all() and vector.any()):
        raise ValueError("The target, after any operator, is zero or holds NaN or Inf.")
    with np.errstate(divide="ignore"):
        variables = {"params": {"logstate": np.log(vector.astype(complex))}}
    sampler, model = nk.sampler.ExactSampler(hilbert), nk.models.LogStateVector(hilbert)
    return nk.vqs.MCState(sampler, model, variables=variables, sampler_seed=0)


def _measured(overlap: Overlap, variables: Tree, batches: int) -> tuple[float, float, str]:
    """The infidelity, its standard error, and what is wrong with the sampling, if anything."""
    if (count := overlap.own_samples) is None:
        return float(infidelity(overlap.logs(variables, overlap.samples(variables)), None)), 0.0, ""
    overlap.settle(variables)
    drawn = [overlap.samples(variables) for _ in range(batches)]
    found = [jax.tree.map(to_host, (x, overlap.logs(variables, x))) for x in drawn]
    visited, logs = jax.tree.map(lambda *x: np.stack(x, axis=1), *found)  # (chain, batch)

    def estimate(own: np.ndarray, others: np.ndarray) -> float:
        chosen = tuple(x[np.concatenate([own, others])].ravel() for x in logs)
        return float(infidelity(chosen, len(own) * batches))

    halves = np.split(np.arange(len(visited)), [count])
    groups = min(_GROUPS, *map(len, halves))
    estimates = list(map(estimate, *(np.array_split(half, groups) for half in halves)))
    faults = [LEFT] * (not space.lie_in(overlap.walkers[0].state.hilbert, visited))
    for own, half, values in zip(overlap.walkers, halves, logs):
        # A walker that is still on a node has found no move that leaves it.
        if np.isneginf(values[half].real).any() or not space.can_cross(own, visited[half]):
            faults.append(CONFINED)
    error = float(np.std(estimates, ddof=1)) / groups**0.5
    return estimate(*halves), error, next(iter(faults), "")


def _shortfall(value: float) -> str:
    if value > _NO_OVERLAP:
        return (
            "The state has almost no overlap with the target, so this is not a fit. Start from a "
            "state in the target's symmetry sector, with a network that can carry its signs."
        )
    if value > _POOR:
        return (
            "The state is still far from the target. Try more steps, a larger network, or one that "
            "can carry the target's signs and phases."
        )
    return ""
