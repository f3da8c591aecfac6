"""The natural gradient over one batch of samples."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._machine.devices import Devices
from ngd_reblock._rows.rows import centre
from ngd_reblock._rows.vectors import pack, unpack
from ngd_reblock._solvers.normal import solve_normal
from ngd_reblock._solvers.plan import planned_system
from ngd_reblock._solvers.problem import Accuracy, Plan, Settings
from ngd_reblock._status import SolveInfo, unless_failed
from ngd_reblock._tracing.columns import Columns
from ngd_reblock._tracing.linearize import LeafReport, leaf_reports
from ngd_reblock._tracing.terms import Term, divisible
from ngd_reblock._trees import Tree


class Hyperparameters(NamedTuple):
    """This step's values of the settings that may follow a schedule."""

    diag_shift: Any  # None is automatic.
    momentum: Any
    max_norm: Any
    clip: Any = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Direction:
    update: Tree
    warm_start: Tree
    info: SolveInfo
    gap: jax.Array | None = None  # Between the gradient given and that of the local energies.
    plan: Plan | None = None
    leaves: tuple[LeafReport, ...] = field(default=(), metadata=dict(static=True))
    # The rows times the last direction and times this one. XLA drops them where they go unused.
    images: tuple[jax.Array, jax.Array] | None = None


@jax.jit
def accept(x: Tree, info: SolveInfo, previous: Tree, hyper: Hyperparameters) -> Direction:
    """Clip the update and keep `x` whole for the warm start. After a failure, change nothing."""
    clipped = trees.scale(jnp.minimum(1, hyper.max_norm / trees.norm(x)), x)
    return Direction(*unless_failed(info.status, clipped, x, previous), info)


def batch_direction(
    term: Term,
    settings: Settings,
    params: Tree,
    previous: Tree,
    hyper: Hyperparameters,
    gradient: Tree = None,
    *,
    has_energies: bool = True,
) -> Direction:
    """Solve for the local energies in a `born_term`, or for `gradient` if it has none.

    Given both, it also measures how far `gradient` is from that of the energies. The update and
    the warm start that it returns are packed.
    """
    columns, devices = Columns.of(params), Devices.holding(term.points)
    if not has_energies:
        settings = replace(settings, accuracy=max(settings.accuracy, Accuracy.FULL))

    def solve(term: Term, shared: tuple) -> Direction:
        params, gradient, previous, hyper = shared
        terms = [columns.bind(term, params)]
        # Centring loses digits, and NetKet too solves in JAX's default precision.
        precision = jnp.result_type(float)
        system = planned_system(terms, columns.select(params), settings, devices, centre, precision)
        rows, shift = system.rows, jnp.asarray(hyper.diag_shift, system.trace.dtype)
        last = columns.select(previous)
        x0, gap = unpack(trees.scale(hyper.momentum, pack(last)), last), None
        before = system.image(last)
        if has_energies:
            # A x₀ needs no product of its own, unless x₀ is rounded more than the rows are.
            is_exact = all(leaf.dtype == spec.dtype for leaf, spec in zip(last, rows.specs))
            known = trees.scale(hyper.momentum, before) if is_exact else None
            x, info, image = system.factorise(shift).solve(rows.residual, x0, image=known)
            if gradient is not None:
                gap = trees.relative_gap(rows.rmatvec(rows.residual), columns.select(gradient))
        else:
            forces = [trees.cast(g, p.dtype) for g, p in zip(columns.select(gradient), x0)]
            x, info = solve_normal(
                system, shift, trees.add_scaled(forces, shift, x0), settings.rtol
            )
            image = system.image(x)
        return replace(
            accept(pack(columns.place(x, previous)), info, pack(previous), hyper),
            gap=gap,
            plan=system.plan,
            leaves=leaf_reports(columns, rows),
            images=(before, image),
        )

    return devices.run(solve, divisible(term, devices), (params, gradient, previous, hyper))
