"""ReBlocK as a NetKet preconditioner."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import netket as nk
import numpy as np
from flax import serialization

from ngd_reblock import _checks as checks
from ngd_reblock import _trees as trees
from ngd_reblock._machine.compiling import sized_jit
from ngd_reblock._run.troubles import Troubles
from ngd_reblock._samplers.protocol import for_stream
from ngd_reblock._solvers.problem import Plan, Settings
from ngd_reblock._status import SolveInfo, Status
from ngd_reblock._tracing.linearize import LeafReport
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import Batch
from ngd_reblock._vmc.control import RateControl
from ngd_reblock._vmc.direction import Hyperparameters
from ngd_reblock.netket._born import BornRows, streamed_direction
from ngd_reblock.netket._cached import evaluation_behind, plain
from ngd_reblock.netket._first_step import with_first_rate
from ngd_reblock.netket._gradient import GradientCheck
from ngd_reblock.netket._retries import Found, Solver
from ngd_reblock.netket._sampling.batches import (
    BatchReader,
    has_local_energies,
    has_usual_gradient,
    statistics,
)
from ngd_reblock.netket._sampling.blurring import Blur, without_nodes
from ngd_reblock.netket._sampling.precision import MixedReader
from ngd_reblock.netket._wavefunction import Wavefunction, check_mode

Schedule = float | Callable[[int], Any]

_STREAMED_BLOCK_SIZE = 512


class Steering(NamedTuple):
    """What `VMC_ReBlocK` adds to a step. With no `control`, its optimiser has the rate."""

    clip: float | None = None
    control: RateControl | None = None
    decay: Any = None
    resample: bool = False  # The state has no samples yet, so they may be drawn in float32.
    blur: float = 0.0


_UNSTEERED = Steering()


class StepStart(NamedTuple):
    """What the latest step began from. A checkpoint of a run that stopped within it needs this."""

    step: int | None
    vstate: Any  # A shallow copy.
    warm_start: Tree


class ReBlocK:
    """Stochastic reconfiguration for `preconditioner=` in NetKet's drivers.

    Each call solves (S + diag_shift)·x = gradient + diag_shift·momentum·x_previous. That is SR
    with no momentum, and SPRING with it.

    Args:
        operator: the Hamiltonian that the driver minimises. Its local energies are the rows'
            right-hand side, and every call checks that the gradient is theirs. With None, any
            gradient is solved for. Either way, a `cached` Hamiltonian's energies are reused.
        diag_shift: a number or a schedule.
        momentum: a number in [0, 1) or a schedule.
        max_norm: clip the update to this length; a number or a schedule. SPRING's norm
            constraint C at learning rate η is √C / η. The momentum is not clipped.
        block_size: samples in a block. None picks the cheapest route; read it from `plan`.
        passes: the most iterations of the solve. None stops at `rtol`.
        rtol: the relative residual at which they stop.
        mode: "real" (a fixed sign or phase), "complex" or "holomorphic". None infers it.
        holomorphic: NetKet's other spelling of `mode`.
        chunk_size_bwd: samples differentiated at a time. None follows the state's `chunk_size`.
        dense: write the Jacobian out.
        stream_steps: take this many tail-averaged steps on fresh blocks from the state's Markov
            chains, and hold no batch. `diag_shift` is then the iteration's `reg`, and no ridge.
        sampler: for streaming: "uniform" takes samples as they come, and "pooled_kdpp" the most
            diverse of four times as many.
        seed: for the pooled sampler's choice, and for which samples `VMC_ReBlocK` blurs.
        route: "one_block", "parameters", "blocks" or "folded". None picks the cheapest.
        rows: the form of the rows: "stored", "dense", "layers", "rounded" or "recomputed".
        mixed_precision: whether `VMC_ReBlocK` evaluates a float64 model in float32, with a check at
            each step. None does so for a large model, unless `rtol` or `passes` asks for digits.
            False also keeps the rows in float64.

    Attributes:
        info: the last solve's `residual`, `passes` and `status`.
        plan: the last solve's `route` and `block_size`.
        leaves: which parameter leaves were factored, and why.
        warm_start: the last direction, unclipped. Set it to None to start cold.
    """

    def __init__(
        self,
        operator: Any = None,
        *,
        diag_shift: Schedule = 0.01,
        momentum: Schedule | None = 0.0,
        max_norm: Schedule | None = None,
        block_size: int | None = None,
        passes: int | None = None,
        rtol: float | None = None,
        mode: str | None = None,
        holomorphic: bool | None = None,
        chunk_size_bwd: int | None = None,
        dense: bool = False,
        stream_steps: int | None = None,
        sampler: Any = "uniform",
        seed: int = 0,
        route: str | None = None,
        rows: str | None = None,
        mixed_precision: bool | None = None,
    ) -> None:
        check_mode(mode, holomorphic)
        checks.count("chunk_size_bwd", chunk_size_bwd, optional=True)
        self._stream_steps, self._seed = stream_steps, seed
        self._sampler = for_stream(sampler, stream_steps)
        self.diag_shift, self.momentum, self.max_norm = diag_shift, momentum, max_norm
        self._check_hyperparameters(diag_shift, momentum, max_norm, is_automatic=False)
        self.operator, self.mode, self.holomorphic = _checked(operator), mode, holomorphic
        self.chunk_size_bwd = chunk_size_bwd
        self._settings = Settings(
            None,
            dense,
            block_size=block_size,
            passes=passes,
            rtol=rtol,
            route=route,
            rows=rows,
            mixed_precision=mixed_precision,
        )
        self._mixed: MixedReader | None = None
        self._bound: tuple[BatchReader, Wavefunction] | None = None
        self._bound_for: tuple = ()  # Holds the operator too, so that its id is not reused.
        self._check = GradientCheck()
        self._troubles = Troubles()
        self.info: SolveInfo | None = None
        self.plan: Plan | None = None
        self.leaves: tuple[LeafReport, ...] = ()
        self.warm_start: Tree = None
        self.step_start: StepStart | None = None

    def __call__(self, vstate: Any, gradient: Tree, step: int | None = None) -> Tree:
        reader = self._begin(vstate, step)
        if jax.tree.map(np.shape, gradient) != jax.tree.map(np.shape, vstate.parameters):
            raise ValueError("The gradient must have the structure and shapes of the parameters.")
        known = evaluation_behind(vstate, gradient)
        if self._stream_steps is not None:
            if known is None or known.operator is not reader.operator:
                self._check.before_streaming(reader, gradient)
            return self._keep(self._stream(vstate, step)[0])
        if known is not None:
            return self._keep(self._solve(vstate, known.batch, None, step), known.precision)
        # A mutable state has drawn new samples since its gradient, so their energies are no use.
        if has_usual_gradient(reader.operator) and vstate.mutable is False:
            found = self._solve(vstate, reader.read(), gradient, step)
            if found.status >= Status.DIVERGED or self._check.agrees(reader, gradient, found.gap):
                return self._keep(found)
        return self._keep(self._solve(vstate, reader.read(with_energies=False), gradient, step))

    def energy_and_update(self, vstate: Any, step: int | None = None) -> tuple[Any, Tree]:
        """The energy's statistics and the update, with no gradient given: `VMC_ReBlocK`'s step."""
        return self.steered(vstate, step, _UNSTEERED)[:2]

    def steered(
        self, vstate: Any, step: int | None, steering: Steering
    ) -> tuple[Any, Tree, RateControl | None]:
        """For `VMC_ReBlocK` alone: `energy_and_update`, and the control after it."""
        reader = self._begin(vstate, step)
        if reader.operator is None:
            raise TypeError("energy_and_update needs the Hamiltonian: ReBlocK(H, ...).")
        if self._stream_steps is not None:
            found, energies = self._stream(vstate, step)
            return statistics(energies, None), self._keep(found), None
        if not has_local_energies(reader.operator):
            energy, gradient = vstate.expect_and_grad(reader.operator)
            found = self._solve(vstate, reader.read(with_energies=False), gradient, step, steering)
            return energy, self._keep(found), None

        def solve(batch: Batch, control: RateControl | None, is_safe: Any = True) -> Found:
            own = steering._replace(control=control)
            return self._solve(vstate, batch, None, step, own, is_safe)

        mixed = self._mixed
        assert mixed is not None
        can_blur = steering.blur and reader.blurring_operator is not None
        blur = Blur(steering.blur, (self._seed, step or 0)) if can_blur else None
        for batch, is_safe in mixed.attempts(resample=steering.resample, blur=blur):
            energy = sized_jit(statistics, 0)(batch.energies, batch.weights)
            batch = batch if blur is None else without_nodes(batch, mixed.precision)
            if (found := solve(batch, steering.control, is_safe)).is_safe:
                break
        if steering.control is not None and found.is_first:
            found = with_first_rate(
                solve, mixed.energies_at, vstate.variables, batch, steering.control, found
            )
        return energy, self._keep(found, mixed.precision), found.control

    def mode_for(self, vstate: Any) -> str:
        """The mode that was asked for, or else the one inferred for this state."""
        return self._bind(vstate)[1].mode

    def __repr__(self) -> str:
        return f"ReBlocK(diag_shift={self.diag_shift}, momentum={self.momentum}, plan={self.plan})"

    def _begin(self, vstate: Any, step: int | None) -> BatchReader:
        reader, _ = self._bind(vstate)
        if _shapes(self.warm_start) != _shapes(vstate.parameters):
            self.warm_start = trees.zeros_placed_like(vstate.parameters)
        self.step_start = StepStart(step, copy.copy(vstate), self.warm_start)
        return reader

    def _bind(self, vstate: Any) -> tuple[BatchReader, Wavefunction]:
        shapes = _shapes(getattr(vstate, "parameters", None))
        key = (id(vstate), id(self.operator), self.mode, self.holomorphic, shapes)
        if self._bound is None or key != self._bound_for[0]:
            reader = BatchReader(vstate, _checked(self.operator))
            wavefunction = Wavefunction.of(reader.log_psi, vstate, self.mode, self.holomorphic)
            self._bound, self._bound_for = (reader, wavefunction), (key, self.operator)
            wanted = self._settings.mixed_precision
            wanted = False if wanted is None and self._settings.wants_digits else wanted
            self._check, self._mixed = GradientCheck(), MixedReader(reader, wanted)
        return self._bound

    @nk.utils.timing.timed
    def _solve(
        self,
        vstate: Any,
        batch: Batch,
        gradient: Tree,
        step: int | None,
        steering: Steering = _UNSTEERED,
        is_safe: Any = True,
    ) -> Found:
        clip, control, decay, *_ = steering
        hyper = self._hyperparameters(step, is_automatic=control is not None)
        solver = Solver(self._bind(vstate)[1], self._settings_for(vstate), self._troubles)
        shared = (vstate.variables, batch, self.warm_start, hyper._replace(clip=clip))
        return solver(*shared, gradient=gradient, control=control, decay=decay, is_safe=is_safe)

    @nk.utils.timing.timed
    def _stream(self, vstate: Any, step: int | None) -> tuple[Found, jax.Array]:
        assert self._stream_steps is not None
        settings = self._settings_for(vstate)
        direction, energies = streamed_direction(
            BornRows(*self._bind(vstate), settings),
            self.warm_start,
            jax.device_put(self._hyperparameters(step)),
            seeds=(self._seed, step or 0),
            block_size=settings.block_size or min(vstate.n_samples, _STREAMED_BLOCK_SIZE),
            steps=self._stream_steps,
            sampler=self._sampler,
        )
        return Found.read(direction), energies

    def _keep(self, found: Found, precision: str | None = None) -> Tree:
        direction = found.direction
        self.warm_start, self.info = direction.warm_start, direction.info
        self.plan = direction.plan and replace(direction.plan, precision=precision)
        self.leaves = direction.leaves
        found.warn(self._troubles)
        return direction.update

    def _settings_for(self, vstate: Any) -> Settings:
        checks.count("chunk_size_bwd", self.chunk_size_bwd, optional=True)
        return replace(self._settings, chunk_size=self.chunk_size_bwd or vstate.chunk_size)

    def _hyperparameters(self, step: int | None, is_automatic: bool = False) -> Hyperparameters:
        settings = (self.diag_shift, self.momentum, self.max_norm)
        if step is None and any(map(callable, settings)):
            raise TypeError("A schedule needs the step: call preconditioner(vstate, grad, step).")
        shift, momentum, max_norm = jax.device_get(
            [s(step or 0) if callable(s) else s for s in settings]
        )
        self._check_hyperparameters(shift, momentum, max_norm, is_automatic)
        values = (shift, momentum or 0.0, math.inf if max_norm is None else max_norm)
        return Hyperparameters(*(v if v is None else np.float64(v) for v in values))

    @staticmethod
    def _check_hyperparameters(
        diag_shift: Any, momentum: Any, max_norm: Any, is_automatic: bool
    ) -> None:
        checks.number("diag_shift", diag_shift, optional=is_automatic, schedule=True)
        checks.number("momentum", momentum, below=1, optional=True, schedule=True)
        checks.number("max_norm", max_norm, positive=True, optional=True, schedule=True)


def _shapes(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), tree)


def _checked(operator: Any) -> Any:
    if operator is not None and not hasattr(operator, "hilbert"):
        raise TypeError(
            f"operator must be a NetKet operator or None, but is {operator!r}. "
            "Settings go by keyword: ReBlocK(H, diag_shift=1e-4)."
        )
    return plain(operator)


def _to_state_dict(reblock: ReBlocK) -> dict:
    return {"warm_start": serialization.to_state_dict(reblock.warm_start)}


def _from_state_dict(reblock: ReBlocK, state: dict) -> ReBlocK:
    restored, saved = copy.copy(reblock), state["warm_start"]
    if saved is not None and reblock._bound is not None:
        saved = serialization.from_state_dict(reblock._bound[0].vstate.parameters, saved)
    restored.warm_start, restored.step_start = trees.to_device(saved), None
    return restored


serialization.register_serialization_state(ReBlocK, _to_state_dict, _from_state_dict)
