"""A step's solve is tried the quick way first, and taken again more carefully if it falls short.

The host decides, so the careful programs are compiled only if they are needed.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax

from ngd_reblock import _trees as trees
from ngd_reblock._machine import profile
from ngd_reblock._run.troubles import Troubles
from ngd_reblock._solvers.problem import Accuracy, Settings
from ngd_reblock._status import Status
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import Batch
from ngd_reblock._vmc.control import RateControl
from ngd_reblock._vmc.direction import Direction, Hyperparameters
from ngd_reblock._vmc.step import UNDONE
from ngd_reblock.netket._wavefunction import Wavefunction

_ADVICE = {
    Status.STABILISED: "rounding made the shifted matrix indefinite, or nearly, so the shift was "
    "raised or the update has few digits. Raise diag_shift, or use float64 parameters.",
    Status.NOT_CONVERGED: "the solve stopped short of its tolerance, so the update is "
    "approximate. Raise block_size, passes or diag_shift.",
    Status.DIVERGED: "the solve found nothing better than no step, so the update is zero. Raise "
    "diag_shift.",
    Status.NONFINITE: "the local energies, the gradient or the derivatives of log ψ hold NaN or "
    "Inf, so the update is zero. Check the model and the operator on vstate.samples.",
}


class Found(NamedTuple):
    """A solve's results on the device, and what the host needs to know of them."""

    direction: Direction
    control: RateControl | None
    status: Status
    residual: Any
    gap: float | None
    is_safe: bool  # Whether the batch was fit to be solved for.
    is_first: bool  # Whether the control had no rate yet.
    is_undone: bool

    @classmethod
    def read(
        cls,
        direction: Direction,
        control: RateControl | None = None,
        old: RateControl | None = None,
        is_safe: Any = True,
    ) -> "Found":
        """This is a step's one wait for the device."""
        counts = (control.undone, old.undone, old.rate) if control and old else (0, 0, None)
        info, gap, is_safe, (undone, undone_before, rate) = jax.device_get(
            (direction.info, direction.gap, is_safe, counts)
        )
        flags = map(bool, (is_safe, rate == 0, undone > undone_before))
        return cls(direction, control, Status(int(info.status)), info.residual, gap, *flags)

    def warn(self, troubles: Troubles) -> None:
        if self.status != Status.OK:
            advice = UNDONE if self.is_undone else _ADVICE[self.status]
            troubles.warn(f"ReBlocK: {self.status.name}", advice)


class Solver(NamedTuple):
    """The SR step of one wavefunction, as the host calls it."""

    wavefunction: Wavefunction
    settings: Settings
    troubles: Troubles

    def __call__(
        self,
        variables: Tree,
        batch: Batch,
        previous: Tree,
        hyper: Hyperparameters,
        *,
        gradient: Tree = None,
        control: RateControl | None = None,
        decay: Any = None,
        is_safe: Any = True,
    ) -> Found:
        accuracy = Accuracy.DIRECT if hyper.diag_shift == 0 else Accuracy.CHECKED
        given = trees.to_device(dict(hyper=hyper, decay=decay))
        given |= dict(previous=previous, gradient=gradient, control=control)

        def solve(settings: Settings) -> Found:
            step = self.wavefunction.step(settings, variables, batch, **given)
            return Found.read(*step, control, is_safe)

        return _with_retries(solve, replace(self.settings, accuracy=accuracy), batch, self.troubles)


def _with_retries(
    solve: Callable[[Settings], Found], settings: Settings, batch: Batch, troubles: Troubles
) -> Found:
    if settings.accuracy == Accuracy.DIRECT:
        return solve(settings)
    is_trial = settings.rows is None and not settings.wants_digits
    found = solve(replace(settings, accuracy=Accuracy.ROUGH) if is_trial else settings)
    plan = found.direction.plan
    if is_trial and plan and plan.rows == "rounded" and _falls_short(found, batch):
        troubles.warn(
            "With its rows in float32 the solve fell short",
            "it is taken again in float64. If that is now every step, mixed_precision=False "
            "saves the first try.",
            UserWarning,
        )
        settings = replace(settings, mixed_precision=False)
        found = solve(settings)
    if _may_solve_directly(settings, batch) and _falls_short(found, batch):
        return solve(replace(settings, accuracy=Accuracy.DIRECT))
    return found


def _may_solve_directly(settings: Settings, batch: Batch) -> bool:
    """Whether the user has left the route open, and a direct one is in reach."""
    given = (settings.block_size, settings.passes, settings.rtol, settings.route, settings.rows)
    is_in_reach = math.prod(batch.samples.shape[:-1]) <= profile.current().largest_factorisation
    return is_in_reach and given == (None,) * len(given)


def _falls_short(found: Found, batch: Batch) -> bool:
    """Whether iterations missed their tolerance, through no fault of the energies."""
    plan = found.direction.plan
    if plan is None or not plan.makes_passes or not found.is_safe:
        return False
    is_short = found.status == Status.STABILISED or not found.residual <= plan.rtol
    return is_short and bool(jax.device_get(trees.all_finite(batch.energies)))
