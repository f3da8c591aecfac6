"""A step's solve is tried the quick way first, and taken again more carefully if it falls short.

The host decides, so the careful programs are compiled only if they are needed.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import jax

from ngd_reblock import _trees as trees
from ngd_reblock._machine import profile
from ngd_reblock._run.troubles import Troubles
from ngd_reblock._solvers.problem import Accuracy, Settings
from ngd_reblock._status import Status
from ngd_reblock._vmc.batch import Batch
from ngd_reblock._vmc.control import RateControl
from ngd_reblock._vmc.direction import Direction

Found = tuple[Direction, RateControl | None]


def with_retries(
    solve: Callable[[Settings], Found], settings: Settings, batch: Batch, troubles: Troubles
) -> Found:
    if settings.accuracy == Accuracy.DIRECT:
        return solve(settings)
    is_trial = settings.rows is None and not settings.wants_digits
    found = solve(replace(settings, accuracy=Accuracy.ROUGH) if is_trial else settings)
    plan = found[0].plan
    if is_trial and plan and plan.rows == "rounded" and _falls_short(found[0], batch):
        troubles.warn(
            "With its rows in float32 the solve fell short",
            "it is taken again in float64. If that is now every step, mixed_precision=False "
            "saves the first try.",
            UserWarning,
        )
        settings = replace(settings, mixed_precision=False)
        found = solve(settings)
    if _may_solve_directly(settings, batch) and _falls_short(found[0], batch):
        return solve(replace(settings, accuracy=Accuracy.DIRECT))
    return found


def _may_solve_directly(settings: Settings, batch: Batch) -> bool:
    """Whether the user has left the route open, and a direct one is in reach."""
    given = (settings.block_size, settings.passes, settings.rtol, settings.route, settings.rows)
    is_in_reach = math.prod(batch.samples.shape[:-1]) <= profile.current().largest_factorisation
    return is_in_reach and given == (None,) * len(given)


def _falls_short(direction: Direction, batch: Batch) -> bool:
    """Whether iterations missed their tolerance, through no fault of the energies."""
    if direction.plan is None or not direction.plan.makes_passes:
        return False
    info = jax.device_get(direction.info)
    is_short = info.status == Status.STABILISED or not info.residual <= direction.plan.rtol
    return is_short and bool(jax.device_get(trees.all_finite(batch.energies)))
