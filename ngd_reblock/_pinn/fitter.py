"""Fits the windows of `march`, and keeps those that it accepts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ngd_reblock._machine.compiling import shared_jit
from ngd_reblock._pinn.estimate import Estimator
from ngd_reblock._pinn.held_out import Points
from ngd_reblock._pinn.progress import Progress
from ngd_reblock._pinn.solutions import Marched, corrected
from ngd_reblock._pinn.step.points import joined
from ngd_reblock._pinn.step.trained import trained_columns, unmasked
from ngd_reblock._pinn.trainer import Trainer
from ngd_reblock._pinn.windows import START, Evolution, Frame, in_true_time
from ngd_reblock._run.loop import Job
from ngd_reblock._run.probe import Probe
from ngd_reblock._storage.format import CheckpointError, Leeway
from ngd_reblock._storage.leaves import to_host
from ngd_reblock._trees import Tree

_CHECK_EVERY = 10
MARGIN = 100  # A fit goes this far below `tol` if it can, since errors add up and grow.


class Chain(NamedTuple):
    """The windows so far, after a row for the start. Renaming a field changes the format."""

    ends: np.ndarray
    errors: np.ndarray
    arrays: list  # The network's array leaves, stacked.
    width: float  # The next window's.
    aim: float  # An error at which it needs no second try.
    size: float  # The solution's largest so far.
    corrections: dict[int, np.ndarray]  # Stacked like the arrays, by the leaf's position.


class Try(NamedTuple):
    end: float
    error: float
    size: float
    arrays: list
    correction: dict[int, np.ndarray]


class Fitter(Job[Chain]):
    """Fits any window with the same compiled programs."""

    leeway = Leeway(growing=lambda path: not path.endswith((".width", ".aim", ".size"))).with_extra(
        "['chain'].corrections"  # Format 3 has none.
    )

    def __init__(
        self,
        evolution: Evolution,
        params: Tree,
        draw: Callable[[jax.Array], Tree],
        key: jax.Array,
        span: float,
        steps: int,
        tol: float,
        settings: dict[str, Any],
    ) -> None:
        self._evolution, self.steps, self.tol = evolution, steps, float(tol)
        self._count, structure = len(jax.tree.leaves(params)), jax.tree.structure(params)
        self._like, self._span = params, span
        mask = {
            "network": jax.tree.unflatten(structure, unmasked(params, settings.get("mask"))),
            "window": False,
        }
        points = Points.of(residuals := evolution.residuals(), draw, None, None, key)
        _check_points(points.batch)
        self._coordinates = sum(points.batch[START].shape[1:])
        columns = trained_columns(params, settings.get("mask"))
        self._no_correction = {
            position: np.zeros(spec.shape, spec.dtype)
            for position, spec in zip(columns.positions, columns.specs)
            if position not in columns.idle
        }
        if not _has_forward_derivative(evolution.apply, params, self._no_correction, points.batch):
            self._no_correction = {}
        none = (params, self._no_correction)
        whole = {"network": params, "window": Frame(evolution.first_time, span, none, 0.0, {})}
        self._units = evolution.plain_units(whole, points.batch)
        whole["window"] = whole["window"]._replace(units=self._units)
        trainer = Trainer(residuals, whole, points, True, settings | {"mask": mask})
        self._trainer, self._first = trainer, trainer.arrays(whole)
        # Weights that the user gave are for the equations as they were written.
        self._is_balanced = settings.get("weights", "auto") == "auto"

        @shared_jit
        def measure(arrays: list, correction: dict, batches: Tree) -> tuple[jax.Array, jax.Array]:
            own = trainer.params(arrays)
            own["network"] = (own["network"], correction)
            with_correction = replace(evolution, apply=evolution.apply_corrected)
            return with_correction.error_and_size(own, joined(batches))

        def network(own: Tree, point: jax.Array) -> jax.Array:
            return in_true_time(evolution.apply, own["network"], 0, 1)(point)

        inside = max(set(points.batch) - {START}, key=lambda name: (len(points.batch[name]), name))
        self._measure, self._estimator = measure, None
        if self._no_correction:
            self._estimator = Estimator(trainer, whole, network, inside)
        self._survey = shared_jit(lambda x, at: evolution.survey(trainer.params(x), joined(at)))
        self.survey = jax.device_get(self._survey(self._first, points.held_out))
        if self.survey.has_higher_order or not self.survey.has_order:
            raise ValueError(
                f"order is {evolution.order}, but the equations' highest derivative in time is "
                f"{'higher' if self.survey.has_higher_order else 'lower'}. Time is a point's last "
                "entry."
            )

    def begin(self) -> Chain:
        first = (self._first[: self._count], self._no_correction)
        arrays, corrections = jax.tree.map(lambda x: to_host(x)[None], first)
        size = float(self.survey.stays_at_rest)  # An error relative to zero has no meaning.
        ends = np.array([self._evolution.first_time])
        return Chain(ends, np.zeros(1), arrays, self._span, self.tol, size, corrections)

    def attempt(self, chain: Chain, end: float, key: jax.Array, poll: Callable[[], None]) -> Try:
        trainer = self._trainer
        window = self._window(chain, len(chain.ends), end, self.network(chain, -1))
        if self._is_balanced:
            units = self._survey(trainer.arrays(window), trainer.points.held_out).units
            window["window"] = window["window"]._replace(units=units)
        run = trainer.start(window)
        for step in range(1, self.steps + 1):
            run = trainer.advance(run, key)
            if step % _CHECK_EVERY == 0 or step == self.steps:
                run = trainer.check(run, step)
                poll()
                found = self._measured(chain, end, run, self._no_correction)
                if found.error <= self.tol / MARGIN or run.has_failed():
                    break
        if self._estimator is None or not 0 < found.error < np.inf:
            return found
        estimate, gain = self._estimator(run, key), 1.0
        if estimate.correction:
            better = self._measured(chain, end, run, estimate.correction)
            if 0 < better.error < found.error:
                found, gain = better, found.error / better.error
        # The residual alone misses what the equations amplify within the window.
        computed = estimate.absolute_error / found.size / gain if estimate.is_trusted else 0
        return found._replace(error=max(found.error, computed))

    def _measured(self, chain: Chain, end: float, run: Progress, correction: dict) -> Try:
        """With the error that the held-out residual stands for."""
        correction = jax.tree.map(to_host, correction)
        error, size = map(float, self._measure(run.best, correction, self._trainer.points.held_out))
        size = max(chain.size, size)
        error = error and error / size if error < np.inf and size > 0 else np.inf
        return Try(end, error, size, jax.tree.map(to_host, run.best[: self._count]), correction)

    def network(self, chain: Chain, index: int) -> Tree:
        return self.solution(chain).window(index)[0]

    def solution(self, chain: Chain) -> Marched:
        windows = (chain.arrays, chain.corrections, chain.ends)
        return Marched(self._evolution.apply, self._like, *windows, self._coordinates)

    def contents(self, state: Chain) -> dict[str, Any]:
        return {"chain": state, "drawn": self._trainer.from_host()}

    def restored(self, contents: dict[str, Any]) -> Chain:
        self._trainer.restore(contents["drawn"])
        chain, like = contents["chain"], self.begin()
        shapes = [jax.tree.map(lambda x: x.shape[1:], c.arrays) for c in (chain, like)]
        if chain.ends[0] != like.ends[0] or shapes[0] != shapes[1]:
            raise CheckpointError(
                "The checkpoint belongs to another network, or to a span that does not begin at "
                f"{like.ends[0]:g}. Set the run up as before, or use another directory."
            )
        return self._whole(chain)

    def _whole(self, chain: Chain) -> Chain:
        """Corrections that a checkpoint lacks come back as the start's one row of zeros."""
        count = len(chain.ends)
        own = {i: np.broadcast_to(x, (count, *x.shape[1:])) for i, x in chain.corrections.items()}
        return chain._replace(corrections=own)

    def probe(self, contents: dict[str, Any]) -> Probe:
        chain, found = self._whole(contents["chain"]), []
        for index in range(1, len(chain.ends)):
            window = self._window(chain, index, chain.ends[index], self.network(chain, index))
            found.append(self._trainer.probe(self._trainer.arrays(window)))
        return Probe(*map(np.concatenate, zip(*found)))

    def _window(self, chain: Chain, index: int, end: float, network: Tree) -> Tree:
        """The parameters of a window that follows the first `index` rows of the chain."""
        begin, before = chain.ends[index - 1], np.ptp(chain.ends[:index][-2:])
        previous = self.solution(chain).window(index - 1)
        frame = Frame(float(begin), float(end - begin), previous, float(before), self._units)
        return {"network": network, "window": frame}


def _has_forward_derivative(apply: Callable, params: Tree, zeros: dict, batch: Tree) -> bool:
    """A network with a `custom_vjp` has none, and so its windows cannot be corrected."""
    along = jax.vmap(lambda change, point: corrected(apply)((params, change), point))
    try:
        jax.eval_shape(along, *jax.tree.map(lambda x: x[None], (zeros, to_host(batch[START])[0])))
    except TypeError:
        return False
    return True


def _check_points(batch: Tree) -> None:
    for name, points in batch.items():
        if not isinstance(points, jax.Array) or points.ndim > 2 or points.dtype.kind != "f":
            raise TypeError(
                f"draw must give {name!r} one array of floats, with a row for each point and "
                "the time last."
            )
        times = to_host(points).reshape(len(points), -1)[:, -1]
        if name != START and not np.all((times >= 0) & (times <= 1)):
            raise ValueError(
                f"draw must give times from 0 to 1, which march stretches over each window, but "
                f"those of {name!r} run from {times.min():g} to {times.max():g}."
            )
