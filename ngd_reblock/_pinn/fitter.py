"""Fits the windows of `march`, and keeps those that it accepts."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock._machine.compiling import shared_jit
from ngd_reblock._pinn.held_out import Points
from ngd_reblock._pinn.step.points import joined
from ngd_reblock._pinn.step.trained import unmasked
from ngd_reblock._pinn.trainer import Trainer
from ngd_reblock._pinn.windows import START, Evolution, Frame, time_of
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


class Try(NamedTuple):
    end: float
    error: float
    size: float
    arrays: list


class Fitter(Job[Chain]):
    """Fits any window with the same compiled programs."""

    leeway = Leeway(growing=lambda path: not path.endswith((".width", ".aim", ".size")))

    def __init__(
        self,
        evolution: Evolution,
        params: Tree,
        draw: Callable[[jax.Array], Tree],
        key: jax.Array,
        steps: int,
        tol: float,
        settings: dict[str, Any],
    ) -> None:
        self._evolution, self.steps, self.tol = evolution, steps, float(tol)
        self._count, structure = len(jax.tree.leaves(params)), jax.tree.structure(params)
        self._params = {"network": params, "window": Frame(evolution.first_time, 1.0, params, 0.0)}
        mask = {
            "network": jax.tree.unflatten(structure, unmasked(params, settings.get("mask"))),
            "window": False,
        }
        points = Points.of(residuals := evolution.residuals(), draw, None, None, key)
        _check_points(points.batch)
        trainer = Trainer(residuals, self._params, points, True, settings | {"mask": mask})
        self._trainer, self._first = trainer, trainer.arrays(self._params)
        # Windows that are shorter lose half the digits of their times.
        self.resolution = float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5

        @shared_jit
        def measure(arrays: list, batches: Tree) -> tuple[jax.Array, jax.Array]:
            return evolution.error_and_size(trainer.params(arrays), joined(batches))

        self._measure = measure
        has = shared_jit(lambda x, batch: evolution.has_derivatives(trainer.params(x), batch))
        has_own, has_higher = map(bool, has(self._first, points.batch))
        if has_higher or not has_own:
            raise ValueError(
                f"order is {evolution.order}, but the equations' highest derivative in time is "
                f"{'higher' if has_higher else 'lower'}. Time is a point's last entry."
            )

    def begin(self, width: float) -> Chain:
        arrays = jax.tree.map(lambda x: to_host(x)[None], self._first[: self._count])
        return Chain(
            np.array([self._evolution.first_time]), np.zeros(1), arrays, width, self.tol, 0.0
        )

    def attempt(self, chain: Chain, end: float, key: jax.Array, poll: Callable[[], None]) -> Try:
        trainer = self._trainer
        run = trainer.start(self._window(chain, len(chain.ends), end, self.network(chain, -1)))
        for step in range(1, self.steps + 1):
            run = trainer.advance(run, key)
            if step % _CHECK_EVERY == 0 or step == self.steps:
                run = trainer.check(run, step)
                poll()
                error, size = map(float, self._measure(run.best, trainer.points.held_out))
                size = max(chain.size, size)
                error = error and error / size if error < np.inf and size > 0 else np.inf
                if error <= self.tol / MARGIN or run.has_failed():
                    break
        return Try(end, error, size, jax.tree.map(to_host, run.best[: self._count]))

    def network(self, chain: Chain, index: Any) -> Tree:
        arrays = jax.tree.map(partial(_row, index), chain.arrays)
        return self._trainer.params(arrays + self._first[self._count :])["network"]

    def solution(self, chain: Chain, point: jax.Array) -> jax.Array:
        point, ends = jnp.asarray(point, float), jnp.asarray(chain.ends)
        time = time_of(point)
        index = jnp.clip(jnp.searchsorted(ends, time), 1, len(ends) - 1)
        begin, width = ends[index - 1], ends[index] - ends[index - 1]
        value = self._evolution.field(self.network(chain, index), begin, width)(point)
        slack = self.resolution * (ends[-1] - ends[0])
        return jnp.where((ends[0] - slack <= time) & (time <= ends[-1] + slack), value, jnp.nan)

    def contents(self, state: Chain) -> dict[str, Any]:
        return {"chain": state, "drawn": self._trainer.from_host()}

    def restored(self, contents: dict[str, Any]) -> Chain:
        self._trainer.restore(contents["drawn"])
        chain, like = contents["chain"], self.begin(1.0)
        shapes = [jax.tree.map(lambda x: x.shape[1:], c.arrays) for c in (chain, like)]
        if chain.ends[0] != like.ends[0] or shapes[0] != shapes[1]:
            raise CheckpointError(
                "The checkpoint belongs to another network, or to a span that does not begin at "
                f"{like.ends[0]:g}. Set the run up as before, or use another directory."
            )
        return chain

    def probe(self, contents: dict[str, Any]) -> Probe:
        chain, found = contents["chain"], []
        for index in range(1, len(chain.ends)):
            window = self._window(chain, index, chain.ends[index], self.network(chain, index))
            found.append(self._trainer.probe(self._trainer.arrays(window)))
        return Probe(*map(np.concatenate, zip(*found)))

    def _window(self, chain: Chain, index: int, end: float, network: Tree) -> Tree:
        """The parameters of a window that follows the first `index` rows of the chain."""
        begin, before = chain.ends[index - 1], np.ptp(chain.ends[:index][-2:])
        frame = Frame(
            float(begin), float(end - begin), self.network(chain, index - 1), float(before)
        )
        return {"network": network, "window": frame}


def _row(index: Any, stacked: np.ndarray) -> jax.Array:
    """The chain stays in NumPy, since a JAX array would compile anew for each length."""
    return jnp.asarray(stacked[index]) if isinstance(index, int) else jnp.asarray(stacked)[index]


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
