"""`evolve`: real-time evolution by the time-dependent variational principle (TDVP)."""

import math
import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ngd_reblock import _checks as checks
from ngd_reblock._run.loop import Loop, as_history
from ngd_reblock._status import Status
from ngd_reblock._storage.leaves import to_host
from ngd_reblock.netket._runs.arguments import check_operator, check_trainable
from ngd_reblock.netket._runs.descent import solver_for
from ngd_reblock.netket._runs.integration import COLUMNS, Integration
from ngd_reblock.netket._runs.job import Snapshot
from ngd_reblock.netket._runs.result import CONFINED, LEFT, NO_ENERGY, report
from ngd_reblock.netket._sampling import space
from ngd_reblock.netket._sampling.estimates import Series
from ngd_reblock.netket._sampling.flow import Flow
from ngd_reblock.netket._sampling.walkers import Walkers
from ngd_reblock.netket._wavefunction import Wavefunction, can_carry_a_phase

_FEWEST_STEPS = 50  # So that the observables make a curve, and no step leaps over a pulse.
_LARGE_ERROR = 0.1


@dataclass(frozen=True, repr=False)
class Evolution:
    """The result of `evolve`. Print it for a short report.

    Attributes:
        times: zero, and the time after each step.
        observables: for each of `obs`, its `mean`, `error_of_mean` and `variance` as arrays over
            the times. The object itself can be indexed and plotted like the array of means.
        error: an estimated upper bound on the infidelity to the exactly evolved state at the last
            time. It accumulates the projection error, the sampling noise and the time-step error.
        status: `NONFINITE` if the run had to stop early. `NOT_CONVERGED` if `error` is above 0.1,
            or the sampling is at fault.
        message: why the status is not `OK`.
        history: arrays over the times, under "time", "error", "energy" and "seconds".
    """

    times: np.ndarray
    observables: Any
    error: float
    status: Status
    message: str
    history: dict[str, np.ndarray]

    def __repr__(self) -> str:
        return report(
            f"Evolved to t = {self.times[-1]:.6g} in {len(self.times) - 1} steps. The infidelity "
            f"to the exact state is estimated to be at most {self.error:.1e}.",
            self.message and f"{self.status.name}: {self.message}",
        )


def evolve(
    hamiltonian: Any,
    vstate: Any,
    time: float,
    *,
    obs: Any = None,
    dt: float | None = None,
    progress: bool = True,
    checkpoint: str | Path | None = None,
    save_every: int = 50,
    diag_shift: float = 1e-6,
    rtol: float = 1e-3,
    mixed_precision: bool | None = None,
) -> Evolution:
    """Evolve `vstate` in place by i·dψ/dt = Hψ, from t = 0 to `time`.

    Args:
        hamiltonian: a Hermitian NetKet operator, or a function that returns one for a time t.
        vstate: an `MCState` or a `FullSumState`, with a network whose phase can change.
        time: the final time, in the inverse of the Hamiltonian's units.
        obs: a dict of observables to record at each step.
        dt: the length of a step. None chooses each step's length from its estimated error.
        progress: show a progress bar.
        checkpoint: a folder to save in. If it has a checkpoint, the run goes on from there.
        save_every: the steps between checkpoints.
        diag_shift: the shift of the S matrix. It biases the evolution, so it is small.
        rtol: the relative residual at which an iterative solve stops.
        mixed_precision: as in `ReBlocK`.

    Returns:
        The times, the observables with their error bars, the accumulated error, and a status.

    Raises:
        ValueError: if the network cannot carry a phase, or an operator is on another Hilbert space.

    Examples:
        >>> state = nk.vqs.FullSumState(hilbert, nk.models.RBM(param_dtype=complex), seed=0)
        >>> X = nk.operator.spin.sigmax(H.hilbert, 0)
        >>> run = evolve(H, state, time=0.05, dt=0.01, obs={"X": X}, progress=False)
        >>> len(run.times), run.observables["X"].mean.shape
        (6, (6,))
    """
    checks.number("time", time)
    checks.number("dt", dt, positive=True, optional=True)
    checks.number("diag_shift", diag_shift)
    hilbert = check_trainable("vstate", vstate)
    operators, structure = jax.tree.flatten(obs or {}, is_leaf=lambda x: hasattr(x, "hilbert"))
    if any(getattr(operator, "hilbert", None) != hilbert for operator in operators):
        raise ValueError(f"obs must be a dict of NetKet observables on the state's {hilbert}.")
    flow = Flow(_as_function(hamiltonian, hilbert), vstate, mixed_precision)
    if not can_carry_a_phase(flow.log_psi, vstate):
        raise ValueError(
            f"{type(vstate.model).__name__} cannot carry a phase, which real-time evolution needs: "
            "the phase of its ψ does not depend on the parameters. Use param_dtype=complex, or a "
            "network that returns log|ψ| + i·phase."
        )
    wavefunction = Wavefunction.of(flow.log_psi, vstate, None, None)
    settings = dict(rtol=rtol, mixed_precision=mixed_precision)
    solver = solver_for(wavefunction, vstate, vstate.parameters, **settings)
    job = Integration(flow, solver, diag_shift, operators)

    carried, longest = {"dt": np.array(math.inf)}, dt or time / _FEWEST_STEPS
    start = Snapshot(dict(vstate.variables), job.chains(), carried, np.zeros(0), None)
    loop, is_warned = Loop(job, start, checkpoint, save_every), False
    state = loop.state if loop.step else job.started(start)
    if not np.isfinite(state.history[0, COLUMNS.index("energy")]):
        raise ValueError(f"The state cannot be evolved from its start. {NO_ENERGY}")
    bar = dict(
        initial=state.history[-1, 0], bar_format="{l_bar}{bar}| t = {n:.4g} [{elapsed}<{remaining}]"
    )
    with loop.running(time, progress, **bar):
        while (now := state.history[-1, 0]) < time:
            if (later := job.step(state, time, longest, is_fixed=dt is not None)) is None:
                break
            loop.commit(state := later, advance=later.history[-1, 0] - now)
            if not is_warned and (message := _inaccuracy(state.history)):
                warnings.warn(message, RuntimeWarning, stacklevel=2)
                is_warned = True
    job.hand_back(state)

    status, message = Status.NOT_CONVERGED, _sampling_fault(flow.walkers)
    if now < time:
        status = Status.NONFINITE
        message = (
            f"The run stopped at t = {now:.6g}, since every step from there met NaN or Inf, or was "
            "too inaccurate. Check the model for overflow. Try a higher diag_shift or a lower dt."
        )
    if message:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    message = message or _inaccuracy(state.history)
    history = as_history(COLUMNS, state.history)
    history["error"] = _infidelity(history.pop("angle"))
    columns = state.history.T[len(COLUMNS) :].reshape(-1, 4, len(state.history))
    observed = [Series(np.real_if_close(x + 1j * y), *spread) for x, y, *spread in columns]
    outcome = (float(history["error"][-1]), status if message else Status.OK, message, history)
    return Evolution(history["time"], jax.tree.unflatten(structure, observed), *outcome)


def _as_function(hamiltonian: Any, hilbert: Any) -> Any:
    is_function = callable(hamiltonian) and not hasattr(hamiltonian, "hilbert")

    @lru_cache(maxsize=1)  # A step needs the Hamiltonian twice at its end.
    def checked(time: float | None) -> Any:
        operator = hamiltonian(time) if is_function else hamiltonian
        check_operator("The Hamiltonian", operator, hilbert)
        if not operator.is_hermitian:
            raise ValueError("evolve needs a Hermitian Hamiltonian. For others use NetKet's TDVP.")
        return operator

    return lambda time: checked(float(time) if is_function else None)


def _infidelity(angle: np.ndarray) -> np.ndarray:
    """Exact evolution keeps Fubini-Study distances, so the steps' errors add up at worst."""
    return np.sin(np.minimum(angle, np.pi / 2)) ** 2


def _inaccuracy(history: np.ndarray) -> str:
    late = history[_infidelity(history[:, COLUMNS.index("angle")]) > _LARGE_ERROR, 0]
    if not len(late):
        return ""
    return (
        f"From t = {late[0]:.4g} on, the accumulated projection error allows an infidelity above "
        f"{_LARGE_ERROR}. Use a larger network or more samples, or a lower dt if you gave one."
    )


def _sampling_fault(walkers: Walkers) -> str:
    if not hasattr(walkers.state, "sampler"):
        return ""
    visited = np.concatenate([to_host(walkers.state.sample()) for _ in range(2)], axis=1)
    if not space.lie_in(walkers.state.hilbert, visited):
        return LEFT
    return "" if space.can_cross(walkers, visited) else CONFINED
