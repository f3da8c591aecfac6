"""The compiled pieces of `fit`: a step, and the loss on held-out points."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock._machine.compiling import is_array
from ngd_reblock._optax.points import resample
from ngd_reblock._optax.state import ReBlocKState
from ngd_reblock._optax.transform import reblock
from ngd_reblock._optax.weighting import is_automatic
from ngd_reblock._tracing.terms import ResidualFns
from ngd_reblock._training.held_out import Points, holds_only_on_its_points, loss_on
from ngd_reblock._training.progress import COLUMNS, Progress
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
        settings = {"weights": "auto"} | settings | {"warn": False}  # `fit` has its own warnings.
        self._tx = reblock(**settings)
        self._residual_fn, self._points = residual_fn, points
        self._structure: Any
        self._leaves, self._structure = jax.tree.flatten(params)
        self._hard_terms = None if hard_points is True else hard_points or ()
        self._chunk_size = settings.get("chunk_size")
        # Balanced weights move, and losses under different weights cannot be compared.
        weights = None if is_automatic(settings["weights"]) else settings["weights"]
        self._step = jax.jit(self._take_step)
        self._loss = jax.jit(
            lambda arrays, batch: loss_on(
                residual_fn, self.params(arrays), batch, weights, self._chunk_size
            )
        )

    def params(self, arrays: list) -> Tree:
        leaves = [leaf if array is None else array for array, leaf in zip(arrays, self._leaves)]
        return self._structure.unflatten(leaves)

    def start(self) -> Progress:
        # A weak dtype would turn strong in the first step, which would then compile twice.
        arrays = [jnp.asarray(x, jnp.result_type(x)) if is_array(x) else None for x in self._leaves]
        state = self._tx.init(self.params(arrays))
        first_loss = float(self._loss(arrays, self._points.held_out))
        records = np.zeros((0, len(COLUMNS)))
        return Progress(arrays, state, self._points.batch, arrays, first_loss, records)

    def advance(self, run: Progress, key: jax.Array) -> Progress:
        arrays, state, batch = self._step(run.arrays, run.state, run.batch, key)
        return run._replace(arrays=arrays, state=state, batch=batch)

    def check(self, run: Progress, step: int) -> Progress:
        return run.checked(step, float(self._loss(run.arrays, self._points.held_out)))

    def overfits(self, run: Progress) -> bool:
        """Warns if so. With fresh points, each step's loss is already a held-out one."""
        if self._points.draw is not None:
            return False
        trained, held_out = (self._loss(run.arrays, b) for b in (run.batch, self._points.held_out))
        return holds_only_on_its_points(float(trained), float(held_out), run.first_loss)

    def _take_step(self, arrays: list, state: ReBlocKState, batch: Tree, key: jax.Array) -> tuple:
        params, residual_fn, draw = self.params(arrays), self._residual_fn, self._points.draw
        if draw is not None:
            batch = resample(
                jax.random.fold_in(key, state.count),
                residual_fn,
                params,
                draw=draw,
                batch=batch,
                terms=self._hard_terms,
                chunk_size=self._chunk_size,
            )
        updates, state = self._tx.update(None, state, params, residual_fn=residual_fn, batch=batch)
        changes = self._structure.flatten_up_to(updates)
        arrays = [x + change if _is_float(x) else x for x, change in zip(arrays, changes)]
        return arrays, state, batch


def _is_float(array: Any) -> bool:
    return array is not None and jnp.issubdtype(array.dtype, jnp.inexact)
