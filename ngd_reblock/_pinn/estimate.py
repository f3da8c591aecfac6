"""The error of a fit, from one Gauss-Newton step δ with almost no damping.

That step is far too long to add to the parameters. But the linearised network u + (∂u/∂θ)·δ is a
Newton step on the equation itself, in a basis that training has fitted to the solution. So its
second term estimates the error of u, and the sum is a better solution.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ngd_reblock._machine.chunks import map_points
from ngd_reblock._machine.compiling import shared_jit, spec_of
from ngd_reblock._machine.devices import Devices
from ngd_reblock._pinn import qr, samples
from ngd_reblock._pinn.dense_rows import DenseRows
from ngd_reblock._pinn.progress import Progress
from ngd_reblock._pinn.solutions import Network
from ngd_reblock._pinn.step.points import joined
from ngd_reblock._pinn.trainer import Trainer
from ngd_reblock._rows.vectors import Vector, cast_like, unflatten
from ngd_reblock._storage.leaves import to_host
from ngd_reblock._tracing.terms import flat_residual
from ngd_reblock._trees import Tree

_DAMPINGS = 10.0 ** np.arange(-14, 0, 2)  # Relative to each column's norm.
_CHUNK_SIZE = 256
_CLEARLY = 2.0  # Residuals within this factor of each other count as equally good.
_BEYOND_CHANCE = 0.9  # A correction that leaves more of the residual may only have been lucky.


class Estimate(NamedTuple):
    error: float  # ‖error‖ / ‖u − its mean‖
    absolute_error: float  # Its root mean square.
    remaining: float  # The share of the held-out residual's norm that the correction leaves.
    correction: dict[int, jax.Array]  # By the leaf's position. Empty if it does not help.

    @property
    def is_trusted(self) -> bool:
        """Whether the step explains most of the residual, on points that it has not seen."""
        return self.remaining <= 1 / _CLEARLY


class Steps(NamedTuple):
    """What the step does at each damping."""

    changes: list[Vector]
    remaining: np.ndarray  # ‖r + Jδ‖ / ‖r‖ on held-out points.
    errors: np.ndarray  # The root mean square of (∂u/∂θ)·δ.
    spreads: np.ndarray  # That of u − its mean.


class Estimator:
    """`network` takes the points of the named term, or else of the largest term that it can."""

    def __init__(self, trainer: Trainer, params: Tree, network: Network, name: str | None) -> None:
        self._trainer, self._network, self._rows = trainer, network, DenseRows(trainer)
        self._shifts = shared_jit(self._values_and_shifts)

        def tried(trained: Vector, point: Tree) -> tuple:
            # Only under `vmap` does tracing show that a `custom_vjp` has no forward derivative.
            along = partial(self._linearised, params, trained, point)
            return jax.vmap(along)([leaf[None] for leaf in trained])

        points = trainer.by_term(trainer.points.batch)
        sizes = np.array([len(jax.tree.leaves(own)[0]) for own in points])
        terms = np.argsort(-sizes, kind="stable") if name is None else [trainer.names.index(name)]
        trained, errors = list(trainer.columns.specs), []
        for term in terms:
            point = jax.tree.map(partial(spec_of, drop=1), points[term])
            try:
                jax.eval_shape(tried, trained, point)
            except Exception as error:  # The user's function may raise anything.
                errors.append(error)
            else:
                self._term = int(term)
                return
        raise TypeError(
            "solution must be a function solution(params, point) that jax.jvp can differentiate. "
            f"For one point of {trainer.names[terms[0]]!r} it raised: {errors[0]}"
        ) from errors[0]

    def __call__(self, run: Progress, key: jax.Array, readings: tuple[int, ...] = ()) -> Estimate:
        """For the run's best parameters. The step keeps the fit to the data as it is."""
        steps, columns = self.try_steps(run, key, readings), self._trainer.columns
        if not np.isfinite(steps.remaining + steps.errors).any():
            return Estimate(math.nan, math.nan, math.nan, {})
        best = int(np.nanargmin(steps.remaining + 0 * steps.errors))
        remaining = float(steps.remaining[best])
        # Equations that lack a condition are met about as well by solutions that lie far apart.
        worst = np.nanargmax(np.where(steps.remaining <= _CLEARLY * remaining, steps.errors, -1))
        error = float(steps.errors[worst])
        moved = zip(columns.positions, steps.changes[best]) if remaining < _BEYOND_CHANCE else ()
        correction = {position: x for position, x in moved if position not in columns.idle}
        return Estimate(error and error / float(steps.spreads[worst]), error, remaining, correction)

    def try_steps(self, run: Progress, key: jax.Array, readings: tuple[int, ...]) -> Steps:
        trainer, rows = self._trainer, self._rows
        blocks = partial(rows.blocks, run.best, weights=trainer.weights(run), met=readings)
        fresh, others = samples.fresh(trainer, run.best, key, rows.width)
        triangle = qr.triangle_of(blocks(fresh), rows.width)
        dampings = _DAMPINGS[rows.precision < _DAMPINGS]
        solved = np.column_stack([*map(qr.step, qr.damped(triangle, dampings))])

        before, after = 0.0, np.zeros(len(dampings))
        for block in blocks(others):
            images, residual = block[:, :-1] @ solved, block[:, -1:]
            before += np.sum(residual**2)
            after += np.sum((residual + images) ** 2, axis=0)

        held_out = trainer.by_term(trainer.points.held_out)[self._term]
        changes, found = self._shifts(run.best, (rows.basis @ solved).T, held_out)
        values, shifts = (to_host(x).astype(float) for x in found)
        with np.errstate(all="ignore"):
            # A wrong u may have lost the solution's variation, and a constant one has none.
            own, corrected = (
                np.sqrt(x.var(axis=0).mean(axis=-1)) for x in (values, values[:, None] + shifts)
            )
            least = rows.precision ** (1 / 3) * np.sqrt(np.mean(values**2))
            errors = np.sqrt(np.mean(shifts**2, axis=(0, 2)))
            remaining = np.sqrt(after / before) if before else 0 * after
        return Steps(changes, remaining, errors, np.maximum(corrected, max(own, least)))

    def _linearised(self, params: Tree, trained: Vector, point: Tree, change: Vector) -> tuple:
        def u(x: Vector) -> jax.Array:
            return flat_residual(self._network(self._trainer.columns.place(x, params), point))

        return jax.jvp(u, (trained,), (change,))

    def _values_and_shifts(self, arrays: list, flat_steps: jax.Array, held_out: Tree) -> tuple:
        params = self._trainer.params(arrays)
        trained = self._trainer.columns.select(params)
        changes = jax.vmap(lambda step: cast_like(unflatten(step, trained), trained))(flat_steps)

        def at(point: Tree) -> tuple[jax.Array, jax.Array]:
            along = partial(self._linearised, params, trained, point)
            return jax.vmap(along, out_axes=(None, 0))(changes)

        everywhere = joined(Devices.holding(held_out).replicated(held_out))
        each = [[leaf[index] for leaf in changes] for index in range(len(flat_steps))]
        return each, map_points(at, everywhere, _CHUNK_SIZE)
