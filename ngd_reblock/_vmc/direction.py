"""The natural gradient over one batch of samples, as one compiled function."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._held.normal import solve_normal
from ngd_reblock._held.plan import Plan, Settings
from ngd_reblock._held.system import hold
from ngd_reblock._machine.devices import Devices
from ngd_reblock._status import SolveInfo, unless_failed
from ngd_reblock._tracing.columns import Columns
from ngd_reblock._tracing.linearize import LeafReport, leaf_reports
from ngd_reblock._tracing.terms import Term, divisible
from ngd_reblock._trees import Tree
from ngd_reblock.netket._energies import Batch
from ngd_reblock.netket._gradient import relative_gap
from ngd_reblock.netket._wavefunction import Wavefunction


class Controls(NamedTuple):
    """This step's values of the settings that may follow a schedule."""

    diag_shift: jax.Array
    momentum: jax.Array
    max_norm: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Direction:
    update: Tree
    warm_start: Tree
    info: SolveInfo
    gap: jax.Array | None = None  # Between the gradient given and that of the local energies.
    plan: Plan | None = None
    leaves: tuple[LeafReport, ...] = field(default=(), metadata=dict(static=True))


@jax.jit
def accept(x: Tree, info: SolveInfo, previous: Tree, controls: Controls) -> Direction:
    """Clip the update and keep `x` whole for the warm start. After a failure, change nothing."""
    clipped = trees.scale(jnp.minimum(1, controls.max_norm / trees.norm(x)), x)
    return Direction(*unless_failed(info.status, clipped, x, previous), info)


def born_term(wavefunction: Wavefunction, variables: Tree, batch: Batch) -> Term:
    samples = batch.samples.reshape(-1, batch.samples.shape[-1])
    weights = jnp.ones(len(samples)) if batch.weights is None else batch.weights
    weights = weights / weights.sum()
    energies = jnp.zeros(len(samples)) if batch.energies is None else batch.energies.reshape(-1)
    # Centred now, before a cast to the parameters' precision can lose the fluctuations.
    return wavefunction.term(
        variables, samples, 2 * (energies - jnp.sum(weights * energies)), weights
    )


@partial(jax.jit, static_argnums=(0, 1))
def held_direction(
    wavefunction: Wavefunction,
    settings: Settings,
    variables: Tree,
    batch: Batch,
    gradient: Tree,
    previous: Tree,
    controls: Controls,
) -> Direction:
    """Solve for the local energies in `batch`, or for `gradient` if it has none.

    Given both, it also measures how far `gradient` is from that of the energies.
    """
    columns = Columns.of(variables["params"])
    devices = Devices.holding(batch)
    settings = replace(
        settings,
        holomorphic=wavefunction.mode == "holomorphic",
        prefer_exact=batch.energies is None,
    )

    def solve(term: Term, shared: tuple) -> Direction:
        params, gradient, previous, controls = shared
        terms = [columns.bind(term, params)]
        held = hold(terms, columns.select(params), settings, devices, is_wavefunction=True)
        shift = controls.diag_shift.astype(held.trace.dtype)
        x0 = trees.scale(controls.momentum, columns.select(previous))
        gap = None
        if batch.energies is None:
            forces = [trees.cast(g, p.dtype) for g, p in zip(columns.select(gradient), x0)]
            x, info = solve_normal(held, shift, trees.add_scaled(forces, shift, x0), settings.rtol)
        else:
            x, info = held.solve(held.factorise(shift), held.rows.residual, x0)
            if gradient is not None:
                gap = relative_gap(held.rows.rmatvec(held.rows.residual), columns.select(gradient))
        direction = accept(columns.place(x, previous), info, previous, controls)
        return replace(direction, gap=gap, plan=held.plan, leaves=leaf_reports(columns, held.rows))

    term = divisible(born_term(wavefunction, variables, batch), devices)
    return devices.run(solve, term, (variables["params"], gradient, previous, controls))
