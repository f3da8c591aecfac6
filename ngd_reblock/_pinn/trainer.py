"""The compiled pieces of `fit`: a step, and the terms' losses on held-out points."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock import _trees as trees
from ngd_reblock._machine.compiling import is_array, shared_jit, sized_jit
from ngd_reblock._machine.devices import Devices
from ngd_reblock._pinn.advance import Functions, compiled_step
from ngd_reblock._pinn.held_out import Points
from ngd_reblock._pinn.progress import COLUMNS, Progress
from ngd_reblock._pinn.readings import term_names
from ngd_reblock._pinn.step.points import squared_residuals
from ngd_reblock._pinn.step.trained import refuse_whole_guesses, trained_columns
from ngd_reblock._pinn.step.transform import reblock
from ngd_reblock._pinn.step.weighting import is_automatic, weighted_terms
from ngd_reblock._run.probe import SHRINK, Probe
from ngd_reblock._storage.leaves import to_host
from ngd_reblock._tracing.terms import ResidualFns, loss_terms, residuals
from ngd_reblock._trees import Tree

_NOT_STATIC = ("mask", "point_weights", "sampler")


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
        self.names = term_names(residual_fn)
        chosen = [hard_points] if isinstance(hard_points, str) else hard_points
        self._hard_terms = None if chosen is True else tuple(chosen or ())
        self._factors, self.chunk_size = settings.get("point_weights"), settings.get("chunk_size")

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
        self._losses = shared_jit(self._term_losses)
        self._point_factors = shared_jit(self._factors_of)
        self._step: Callable | None = None

    def params(self, arrays: list) -> Tree:
        return self.columns.structure.unflatten(
            leaf if array is None or position in self._numbers else array
            for position, (array, leaf) in enumerate(zip(arrays, self._leaves))
        )

    @property
    def parameter_count(self) -> int:
        return sum(spec.size for spec in self.columns.specs)

    def by_term(self, each: Any) -> list:
        """A batch, or anything else that has an entry for each term, in the order of `names`."""
        return [each] if callable(self.residual_fn) else [each[name] for name in self.names]

    @cached_property
    def outputs(self) -> list[int]:
        """The number of residuals that each term has at one point."""

        def every(arrays: list, batch: Tree) -> list[jax.Array]:
            terms = loss_terms(self.residual_fn, batch)
            return [residuals(term, self.params(arrays), None) for term in terms]

        found = jax.eval_shape(every, self.arrays(self._leaves), self.points.batch)
        return [term.shape[1] for term in found]

    def row_counts(self, batch: Tree) -> list[int]:
        sizes = [len(jax.tree.leaves(points)[0]) for points in self.by_term(batch)]
        return [size * outputs for size, outputs in zip(sizes, self.outputs)]

    def point_factors(self, arrays: list, batch: Tree) -> list[np.ndarray]:
        """Each point's weight in its own term's mean."""
        if self._factors is not None:
            return jax.device_get(self._point_factors(arrays, batch))
        sizes = [len(jax.tree.leaves(points)[0]) for points in self.by_term(batch)]
        return [np.full(size, 1 / size) for size in sizes]

    def scaled(self, arrays: list, factor: float) -> list:
        """With the trained leaves multiplied."""
        trained = set(self.columns.positions) - self.columns.idle
        found = sized_jit(trees.scale, 0)(factor, {i: arrays[i] for i in trained})
        return [found.get(position, x) for position, x in enumerate(arrays)]

    def arrays(self, params: Tree) -> list:
        # A weak dtype would turn strong in the first step, which would then compile twice.
        leaves = jax.tree.leaves(params)
        return [jnp.asarray(x, jnp.result_type(x)) if is_array(x) else None for x in leaves]

    def start(self, params: Tree) -> Progress:
        # Under a mesh, such as NetKet sets, a program's results are placed and NumPy's arrays are
        # not. The second step would compile again for that.
        arrays = sized_jit(list, 0)(self.arrays(params))
        state, terms = self._tx.init(self.params(arrays)), self.losses(arrays)
        first_loss, records = float(terms @ self.given_weights), np.zeros((0, len(COLUMNS)))
        batch = self.points.batch
        return Progress(arrays, state, batch, arrays, first_loss, records, terms[None], terms)

    def advance(self, run: Progress, key: jax.Array) -> Progress:
        self._step = self._step or self._compiled_step(run, key)
        arrays, state, batch = self._step(run.arrays, run.state, run.batch, key, self.points.pool)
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
        if self._factors is not None:  # Both under the latest factors.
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
        factors_at = None if self._factors is None else factors_at or arrays
        return np.asarray(self._losses(arrays, factors_at, batches)[0], float).mean(axis=0)

    def squares(self, arrays: list, batches: Tree) -> list[np.ndarray]:
        """For each term, |r|² at every point of the stacked batches."""
        found = self._losses(arrays, None if self._factors is None else arrays, batches)[1]
        return [to_host(x).ravel() for x in found]

    def probe(self, arrays: list, *saved_batches: Tree) -> Probe:
        """Each term's size on this call's batches, and on those that a checkpoint holds."""
        found = [
            [self._losses(x, None, batches)[0] for batches in (self.points.sample, *saved_batches)]
            for x in (self.scaled(arrays, SHRINK), arrays)
        ]
        shrunk, own = (np.hstack(np.broadcast_arrays(*jax.device_get(x))) ** 0.5 for x in found)
        trained = [arrays[position] for position in self.columns.positions]
        return Probe.of(np.hstack([shrunk, own]), np.tile(shrunk.max(axis=0), 2), trained)

    def from_host(self) -> Tree:
        """The points that a checkpoint must hold, since `draw` may never give them again."""
        return None if self.points.pool is None else self.points._replace(sample=None)._asdict()

    def restore(self, drawn: Tree, arrays: list | None = None) -> None:
        """Take over what a checkpoint holds. Call it before the first step."""
        self.points = self.points._replace(**(drawn or {}) | {"sample": self.points.sample})
        for position in self._numbers if arrays else ():  # Format 2's runs trained these.
            if arrays and arrays[position] != self._leaves[position]:
                self._leaves[position] = arrays[position].item()
                self._losses = shared_jit(self._term_losses)

    def _factors_of(self, arrays: list, batch: Tree) -> list[jax.Array]:
        terms = weighted_terms(self.residual_fn, batch, None, self._factors, self.params(arrays))
        return [term.weights for term in terms]

    def _term_losses(self, arrays: list, factors_at: list | None, batches: Tree) -> tuple:
        params, devices = self.params(arrays), Devices.holding(batches)
        factors = (None, None) if factors_at is None else (self._factors, self.params(factors_at))

        def on(batch: Tree) -> tuple[jax.Array, list[jax.Array]]:
            terms = weighted_terms(self.residual_fn, batch, None, *factors)
            squares = [squared_residuals(term, params, devices, self.chunk_size) for term in terms]
            return jnp.stack([jnp.sum(t.weights * s) / 2 for t, s in zip(terms, squares)]), squares

        return jax.lax.map(on, devices.replicated(batches))

    def _compiled_step(self, run: Progress, key: jax.Array) -> Callable:
        settings = {name: x for name, x in self._settings.items() if name not in _NOT_STATIC}
        schedules = {name: settings.pop(name) for name, x in [*settings.items()] if callable(x)}
        functions = Functions(self.residual_fn, self._factors, self.points.draw, schedules)
        problem = (self._hard_terms, self.columns, self.params)
        return compiled_step(functions, settings, *problem, (run.arrays, run.state, run.batch, key))
