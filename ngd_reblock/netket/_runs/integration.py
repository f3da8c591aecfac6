"""The time steps of `evolve`: Heun's method, the length of a step, and the error that it makes."""

import math
from functools import partial
from time import perf_counter
from typing import Any

import jax
import netket.experimental as nkx
import numpy as np
import optax

from ngd_reblock import _trees as trees
from ngd_reblock._machine.compiling import sized_jit
from ngd_reblock._rows.vectors import Vector, pack, unpack
from ngd_reblock._status import Status
from ngd_reblock._storage.leaves import to_host
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.direction import Hyperparameters
from ngd_reblock.netket._retries import Solver
from ngd_reblock.netket._runs.job import SampledJob, Snapshot
from ngd_reblock.netket._sampling.batches import has_local_energies, statistics
from ngd_reblock.netket._sampling.flow import Flow, Point

# Four more follow for each observable: the two parts of its mean, its error and its variance.
COLUMNS = ("time", "angle", "energy", "seconds")

# The Fubini-Study distance between the ends of Heun's step and of Euler's. Heun's own error is
# smaller by about the relative change of the velocity in the step.
_STEP_TOLERANCE = 1e-3
_SHARE_OF_THE_ERROR = 0.01  # A run that is far off already gains nothing from shorter steps.
_SAFETY, _FACTORS = 0.9, (0.1, 2.0)  # The usual control of a step's length, with its bounds.
_MOST_REJECTIONS = 12  # In a row.
_NUDGE = 1e-6  # Far below any infidelity that counts, and its square is far above rounding.


class Integration(SampledJob):
    """A snapshot has the chains from before its time's samples, so a resumed run draws the same."""

    def __init__(self, flow: Flow, solver: Solver, diag_shift: float, operators: list) -> None:
        super().__init__([flow.walkers])
        self._flow, self._solver, self._operators = flow, solver, operators
        self._hyper = Hyperparameters(*np.array([diag_shift, 0, np.inf]))
        self._here: Point | None = None

    def started(self, state: Snapshot) -> Snapshot:
        """`state` with settled walkers, and with the record of time zero."""
        started, variables = perf_counter(), state.variables
        for is_nudged in (False, True):
            self._flow.walkers.state.variables = variables
            self._flow.walkers.settle()
            chains, here = self.chains(), self._flow.point(0.0, variables, (0, 0))
            if is_nudged or not here.has_nodes:
                break
            # On a node log ψ has no derivative, so the start moves a little way off it.
            noise = optax.tree.random_like(jax.random.key(0), params := variables["params"])
            variables = variables | {"params": trees.add_scaled(params, _NUDGE, noise)}
        self._here, row = here, self._record(here, 0.0, 0.0, perf_counter() - started)
        return Snapshot(variables, chains, state.carried, row[None], here.batch.samples)

    def step(self, state: Snapshot, end: float, longest: float, is_fixed: bool) -> Snapshot | None:
        """One accepted step, or None if every try met NaN or Inf."""
        started, number = perf_counter(), len(state.history)
        time, angle, _, seconds = state.history[-1, : len(COLUMNS)]
        if self._here is None:
            self.place(state.chains)
            self._here = self._flow.point(time, state.variables, (0, number - 1))
        here, self._here = self._here, None
        first = self._velocity(here)
        wanted = longest if is_fixed else min(longest, float(state.carried["dt"]))
        tolerance = max(_STEP_TOLERANCE, _SHARE_OF_THE_ERROR * angle)
        for attempt in range(1 if is_fixed else _MOST_REJECTIONS):
            is_last = math.isclose(time + wanted, end) or time + wanted > end
            dt = end - time if is_last else wanted
            variables, last, gap = self._heun(here, first, time, dt, (1, number, attempt))
            factor = _SAFETY * math.sqrt(tolerance / gap) if gap else math.inf
            wanted = dt * np.clip(np.nan_to_num(factor), *_FACTORS)
            if not (gap <= tolerance or is_fixed and math.isfinite(gap)):
                continue
            later, chains = end if is_last else time + dt, self.chains()
            there = self._flow.point(later, variables, (0, number))
            # These samples had no part in `last`, so they also show its noise and its overfitting.
            if math.isfinite(defect := self._flow.norms(there, last)[1]):
                row = self._record(there, later, angle + dt * defect, seconds)
                row[COLUMNS.index("seconds")] += perf_counter() - started
                self._here, history = there, np.vstack([state.history, row])
                carried = {"dt": np.array(wanted)}
                return Snapshot(variables, chains, carried, history, there.batch.samples)
            wanted = dt * _FACTORS[0]
        return None

    def _heun(
        self, here: Point, first: Vector, time: float, dt: float, seed: tuple[int, ...]
    ) -> tuple[Tree, Vector, float]:
        """The variables and the velocity at a step's end, and its distance from Euler's step."""
        velocities, with_params = [first], partial(sized_jit(_with_params, 0), here.variables)

        def velocity(_: Any, packed: Vector, stage: int) -> Vector:
            if stage:
                point = self._flow.point(time + dt, with_params(packed), seed)
                velocities.append(self._velocity(point))
            return velocities[-1]

        start = sized_jit(pack, 0)(here.variables["params"])
        moved, gap, _ = nkx.dynamics.RK12(dt).step_with_error(
            velocity, dt, time, start, nkx.dynamics.AbstractSolverState()
        )
        return with_params(moved), velocities[-1], self._flow.norms(here, gap)[0]

    def _velocity(self, point: Point) -> Vector:
        """dθ/dt is minus half of SR's update for the local values i·E_loc. NaN if that failed."""
        energies: Any = point.batch.energies
        batch = point.batch._replace(energies=1j * energies)
        zeros = trees.zeros_placed_like(point.variables["params"])
        found = self._solver(point.variables, batch, zeros, self._hyper)
        factor = math.nan if found.status == Status.NONFINITE else -0.5
        return sized_jit(_packed_times, 0)(factor, found.direction.update)

    def _record(self, point: Point, time: float, angle: float, seconds: float) -> np.ndarray:
        observed = [self._flow.expect(point, operator) for operator in self._operators]
        energy = statistics(point.batch.energies, point.batch.weights)
        energy, observed = jax.device_get((energy, observed))
        parts = [(np.real(x.mean), np.imag(x.mean), x.error_of_mean, x.variance) for x in observed]
        return np.array([time, angle, energy.mean.real, seconds, *np.ravel(parts)], float)

    def local_values(self, contents: dict[str, Any], variables: Tree, samples: Any) -> np.ndarray:
        """Of the Hamiltonian at the start and at the saved time, and of the observables."""
        operators = [self._flow.hamiltonian(time) for time in contents["history"][[0, -1], 0]]
        operators += filter(has_local_energies, self._operators)
        found = [self._flow.reader(own).energies_at(variables, samples) for own in operators]
        return np.column_stack([to_host(values) for values in found])

    def hand_back(self, state: Snapshot) -> None:
        self.place(state.chains)
        self._flow.walkers.state.variables = state.variables
        self._flow.walkers.hand_back()


def _with_params(variables: Tree, packed: Vector) -> Tree:
    return variables | {"params": unpack(packed, variables["params"])}


def _packed_times(factor: float, update: Tree) -> Vector:
    return trees.scale(factor, pack(update))
