"""The compiled pieces of `fit`: a step, and the terms' losses on held-out points."""

from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock._machine.compiling import is_array
from ngd_reblock._machine.devices import Devices
from ngd_reblock._pinn import pools
from ngd_reblock._pinn.held_out import Points
from ngd_reblock._pinn.progress import COLUMNS, Progress
from ngd_reblock._pinn.step.points import squared_residuals, weighted_resample
from ngd_reblock._pinn.step.state import ReBlocKState
from ngd_reblock._pinn.step.trained import refuse_whole_guesses, trained_columns
from ngd_reblock._pinn.step.transform import reblock
from ngd_reblock._pinn.step.weighting import is_automatic, weighted_terms
from ngd_reblock._tracing.terms import ResidualFns, loss_terms
from ngd_reblock._trees import Tree


class Trainer:
    """Only the parameters' arrays pass through `jax.jit`, so other leaves may be anything."""

    def __init__(
        self,
        residual_fn: ResidualFns,
        params: Tree,
        points: Points,
        hard_points: bool | Collection[str],
        settings: dict[str, Any],
    ) -> None:
        if settings.get("stream_steps") is not None:
            raise ValueError(
                "fit works on whole batches. For stream_steps, write a loop on reblock."
            )
        # The run has warnings of its own.
        settings = {"weights": "auto"} | settings | {"warn": False}
        self._settings: dict[str, Any] = settings
        self._tx = reblock(**settings)
        self.residual_fn, self.points = residual_fn, points
        self.names = ["residual"] if callable(residual_fn) else sorted(residual_fn)
        self._hard_terms = None if hard_points is True else hard_points or ()

        given = None if is_automatic(settings["weights"]) else settings["weights"]
        jax.eval_shape(
            partial(loss_terms, residual_fn, weights=given), points.batch
        )  # Checks them.
        given = given if isinstance(given, Mapping) else {"residual": 1 if given is None else given}
        self.given_weights = np.array([given.get(name, 1) for name in self.names], float)

        refuse_whole_guesses(residual_fn, params, points.batch, settings.get("mask"))
        self.columns = trained_columns(params, settings.get("mask"))
        self._leaves = jax.tree.leaves(params)
        # These must stay Python numbers, which is how equinox knows not to train them.
        self._numbers = {i for i in self.columns.idle if not hasattr(self._leaves[i], "dtype")}
        self._step, self._losses = jax.jit(self._take_step), jax.jit(self._term_losses)

    def params(self, arrays: list) -> Tree:
        return self.columns.structure.unflatten(
            leaf if array is None or position in self._numbers else array
            for position, (array, leaf) in enumerate(zip(arrays, self._leaves))
        )

    @property
    def parameter_count(self) -> int:
        return sum(spec.size for spec in self.columns.specs)

    def scaled(self, arrays: list, factor: float) -> list:
        """With the trained leaves multiplied."""
        trained = set(self.columns.positions) - self.columns.idle
        return [factor * x if position in trained else x for position, x in enumerate(arrays)]

    def start(self, params: Tree) -> Progress:
        # A weak dtype would turn strong in the first step, which would then compile twice.
        arrays = [
            jnp.asarray(x, jnp.result_type(x)) if is_array(x) else None
            for x in jax.tree.leaves(params)
        ]
        state, terms = self._tx.init(self.params(arrays)), self.losses(arrays)
        first_loss, records = float(terms @ self.given_weights), np.zeros((0, len(COLUMNS)))
        batch = self.points.batch
        return Progress(arrays, state, batch, arrays, first_loss, records, terms[None], terms)

    def advance(self, run: Progress, key: jax.Array) -> Progress:
        arrays, state, batch = self._step(run.arrays, run.state, run.batch, self.points.pool, key)
        return run._replace(arrays=arrays, state=state, batch=batch)

    def check(self, run: Progress, step: int) -> Progress:
        state, terms = run.state, self.losses(run.arrays)
        row = [step, state.loss, terms @ self.given_weights, state.damping, state.step_size]
        records = np.vstack([run.records, np.array(jax.device_get(row), float)])
        run = run._replace(records=records, terms=np.vstack([run.terms, terms]))
        return self.offer(run, run.arrays, terms)

    def offer(self, run: Progress, arrays: list, terms: np.ndarray) -> Progress:
        """Keep `arrays` as the best, if the loss that is now being trained on prefers them."""
        ours, best = terms, run.best_terms
        if self._settings.get("point_weights") is not None:  # Both under the latest factors.
            ours, best = (self.losses(x, factors_at=run.arrays) for x in (arrays, run.best))
        ours, best = (losses @ self.weights(run) for losses in (ours, best))
        is_better = ours <= best or (not np.isfinite(best) and arrays is run.arrays)
        return run._replace(best=arrays, best_terms=terms) if is_better else run

    def best_loss(self, run: Progress) -> float:
        """As it is reported: balanced weights move, and would leave `tol` with no meaning."""
        return float(run.best_terms @ self.given_weights)

    def weights(self, run: Progress) -> np.ndarray:
        """The terms' weights in the last step."""
        if run.state.weights is None:
            return self.given_weights
        balanced = np.asarray(run.state.weights, float)[: len(self.names)]
        return np.where(balanced > 0, balanced, 1)

    def losses(self, arrays: list, batches: Tree = None, factors_at: Any = None) -> np.ndarray:
        batches = self.points.held_out if batches is None else batches
        return np.asarray(self._losses(arrays, factors_at or arrays, batches), float)

    def save(self, run: Progress, directory: str | Path, step: int) -> None:
        run.save(directory, step, self.from_host())

    def resume(self, start: Progress, directory: str | Path, step: int) -> Progress:
        run, drawn = start.restored(directory, step, self.from_host())
        self.points = self.points._replace(**drawn or {})
        for position in self._numbers:  # Format 2's runs trained these.
            if run.arrays[position] != self._leaves[position]:
                self._leaves[position] = run.arrays[position].item()
                self._losses = jax.jit(partial(self._term_losses))
        return run._replace(best_terms=self.losses(run.best))

    def from_host(self) -> Tree:
        """The points that a checkpoint must hold, since `draw` may never give them again."""
        return None if self.points.pool is None else self.points._asdict()

    def _term_losses(self, arrays: list, factors_at: list, batches: Tree) -> jax.Array:
        params, devices = self.params(arrays), Devices.holding(batches)
        factors = (self._settings.get("point_weights"), self.params(factors_at))
        chunk_size = self._settings.get("chunk_size")

        def on(batch: Tree) -> jax.Array:
            terms = weighted_terms(self.residual_fn, batch, None, *factors)
            squares = [squared_residuals(term, params, devices, chunk_size) for term in terms]
            return jnp.stack([jnp.sum(t.weights * s) / 2 for t, s in zip(terms, squares)])

        return jax.lax.map(on, devices.replicated(batches)).mean(axis=0)

    def _take_step(
        self,
        arrays: list,
        state: ReBlocKState,
        batch: Tree,
        pool: Tree,
        key: jax.Array,
    ) -> tuple:
        params, residual_fn, tx = self.params(arrays), self.residual_fn, self._tx
        given = self._settings.get("point_weights")
        draw = self.points.draw if pool is None else partial(pools.pick, pool)
        if draw is not None:
            key = jax.random.fold_in(key, state.count)
            options = (self._hard_terms, self._settings.get("chunk_size"))
            batch, factors = weighted_resample(key, residual_fn, params, draw, batch, *options)
            tx = reblock(**self._settings | {"point_weights": _times(factors, given)})
        updates, state = tx.update(None, state, params, residual_fn=residual_fn, batch=batch)
        changes = self.columns.structure.flatten_up_to(updates)
        arrays = [x + change if _is_float(x) else x for x, change in zip(arrays, changes)]
        return arrays, state, batch


def _times(factors: Tree, given: Any) -> Any:
    """As `point_weights`: `factors`, times the user's own."""
    if isinstance(factors, Mapping):
        return {name: _times(own, (given or {}).get(name)) for name, own in factors.items()}
    return lambda params, points: factors * (1 if given is None else given(params, points))


def _is_float(array: Any) -> bool:
    return array is not None and jnp.issubdtype(array.dtype, jnp.inexact)
