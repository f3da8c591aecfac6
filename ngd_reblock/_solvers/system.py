"""What every solver offers: argmin ‖A x − b‖² + shift·‖x − x₀‖², for any shift, b and x₀.

With x₀ = 0 this is SR, minSR and damped Gauss-Newton; with x₀ = momentum × the last direction
it is SPRING. All solvers give the same vector.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ngd_reblock._rows.rows import Rows
from ngd_reblock._rows.vectors import Vector, cast_like, pack, unpack
from ngd_reblock._solvers.problem import Plan
from ngd_reblock._status import SolveInfo, report

Inverse = Callable[[jax.Array], jax.Array]
"""Multiplies by the inverse of a solver's shifted matrix, perhaps only roughly."""

CLEAR_OF_ROUNDING = 100  # The size of a rounding error is only known to about this factor.


class Start(NamedTuple):
    x: Vector  # x₀, packed.
    misfit: jax.Array  # b − A x₀.


class Outcome(NamedTuple):
    x: Vector  # Packed.
    image: jax.Array  # A x, which the check of a solve has already formed.
    residual: jax.Array
    iterations: Any
    missed: Any = False  # The tolerance.
    is_harmful: Any = False  # Worse than x = 0.


@dataclass(frozen=True)
class System:
    """Weighted rows, with whatever a solver has set up from them for any shift."""

    rows: Rows
    plan: Plan
    trace: jax.Array  # Σ‖row‖², or an estimate of it.

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.rows.dtype).eps)

    def image(self, x: Vector) -> jax.Array:
        return self.rows.matvec(cast_like(x, self.rows.specs))

    def factorise(self, shift: jax.Array) -> "Factored":
        raise NotImplementedError

    def solve(self, factored: "Factored", rhs: jax.Array, start: Start, rtol: Any) -> Outcome:
        raise NotImplementedError


class Factored(NamedTuple):
    """A system at one shift, which serves any number of right-hand sides."""

    system: System
    inverse: Inverse
    shift: jax.Array
    raised: Any  # Whether rounding made the shift higher than the one asked for.

    def solve(
        self, rhs: jax.Array, x0: Vector, rtol: Any = None, image: jax.Array | None = None
    ) -> tuple[Vector, SolveInfo, jax.Array]:
        """x, a report and A x. `rhs` is ordered as `rows.residual`. Check the status for NaN.

        `image` is A x₀, if the caller has it.
        """
        system, specs = self.system, list(self.system.rows.specs)
        image = system.image(x0) if image is None else image
        found = system.solve(self, rhs, Start(pack(cast_like(x0, specs)), rhs - image), rtol)
        x = cast_like(unpack(found.x, specs), x0)
        # A direct solve can be sound and still leave this much, if the shift is near rounding.
        is_rough = not system.plan.makes_passes and found.residual > system.eps**0.25
        verdict = (self.raised | is_rough, found.missed, found.is_harmful)
        info = report((pack(x), system.trace), found.residual, found.iterations, *verdict)
        return x, info, found.image
