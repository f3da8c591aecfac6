"""What `fit` and `march` give as `solution`: functions of the point alone, which can be saved."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock._machine.compiling import is_array
from ngd_reblock._pinn.step.trained import held_fixed
from ngd_reblock._pinn.windows import in_true_time, time_of, time_resolution
from ngd_reblock._storage import format as storage
from ngd_reblock._trees import Tree

Network = Callable[[Tree, Tree], Any]

_WINDOWS = storage.Leeway(
    growing=lambda path: path.startswith(("['windows']", "['corrections']", "['ends']"))
)


@dataclass(frozen=True, eq=False)
class Corrected:
    """The network at `params`, plus its derivative along `correction`."""

    network: Network | None
    params: Tree
    correction: dict[int, Any]  # By the position of a leaf of `params`.

    def __call__(self, point: Tree) -> Any:
        if (network := self.network) is None:
            raise ValueError(
                "This fit does not know your network. Pass it to fit as solution=, a function "
                "solution(params, point)."
            )
        leaves, structure = jax.tree.flatten(self.params)

        def at(moved: dict[int, Any]) -> Any:
            own = [moved.get(position, leaf) for position, leaf in enumerate(leaves)]
            return network(jax.tree.unflatten(structure, own), point)

        if not self.correction:
            return at({})
        moved = {position: jnp.asarray(leaves[position]) for position in self.correction}
        return jax.tree.map(jnp.add, *jax.jvp(at, (moved,), (self.correction,)))

    def contents(self) -> dict[str, Any]:
        leaves = enumerate(jax.tree.leaves(self.params))
        zeros = {position: jnp.zeros_like(leaf) for position, leaf in leaves if is_array(leaf)}
        return {"is_march": False, "params": self.params, "correction": zeros | self.correction}


def corrected(network: Network) -> Network:
    """The network whose parameters are a pair: its own, and their correction."""
    return lambda pair, point: Corrected(network, *pair)(point)


@dataclass(frozen=True, eq=False)
class Marched:
    """One network for each window of time."""

    network: Network
    like: Tree  # Parameters of one network.
    windows: list  # Their array leaves, stacked after a row for the start, and None for others.
    corrections: dict[int, np.ndarray]  # Stacked likewise, by the position of the leaf.
    ends: np.ndarray  # The first time, and then each window's last.
    coordinates: int  # Of a point, or zero if a point is the time alone.

    def window(self, index: Any) -> tuple[Tree, dict[int, jax.Array]]:
        """The parameters of a window, and their correction."""
        leaves, structure = jax.tree.flatten(self.like)

        def row(stacked: np.ndarray) -> jax.Array:
            # The windows stay in NumPy, since a JAX array would compile anew for each length.
            return jnp.asarray((stacked if type(index) is int else jnp.asarray(stacked))[index])

        def own(leaf: Any, stacked: np.ndarray | None, is_fixed: bool) -> Any:
            # A Python number that training leaves alone stays one, since a model may branch on it.
            is_number = is_fixed and not hasattr(leaf, "dtype")
            return leaf if stacked is None or is_number else row(stacked)

        params = jax.tree.unflatten(
            structure, map(own, leaves, self.windows, held_fixed(self.like))
        )
        return params, jax.tree.map(row, self.corrections)

    def __call__(self, point: Any) -> jax.Array:
        point, shape = jnp.asarray(point, float), (self.coordinates,) if self.coordinates else ()
        point = point[None] if point.ndim == 0 and shape == (1,) else point
        if shape and point.shape[-1:] != shape:
            raise ValueError(
                f"solution takes points with {self.coordinates} coordinates in the last axis, as "
                f"draw gives them, with the time last. These have the shape {point.shape}."
            )
        if point.shape != shape:
            return jax.vmap(self)(point)
        time, ends = time_of(point), jnp.asarray(self.ends)
        index = jnp.clip(jnp.searchsorted(ends, time), 1, len(ends) - 1)
        begin, width = ends[index - 1], ends[index] - ends[index - 1]
        value = in_true_time(corrected(self.network), self.window(index), begin, width)(point)
        slack = time_resolution() * (ends[-1] - ends[0])
        return jnp.where((ends[0] - slack <= time) & (time <= ends[-1] + slack), value, jnp.nan)

    def contents(self) -> dict[str, Any]:
        own = {"windows": self.windows, "ends": self.ends, "coordinates": self.coordinates}
        zeros = {i: np.zeros_like(x) for i, x in enumerate(self.windows) if x is not None}
        return own | {
            "is_march": True,
            "params": self.like,
            "corrections": zeros | self.corrections,
        }


Savable = Corrected | Marched


def save(directory: str | Path, solution: Savable) -> None:
    step = 1 + (storage.latest_step(directory) or 0)
    storage.write(directory, solution.contents(), step, 1, _WINDOWS)


def restore(directory: str | Path, network: Network, like: Tree) -> Savable:
    unknown, anything = np.array(False), storage.Leeway(optional=lambda path: True)
    is_march = storage.read(directory, {"is_march": unknown}, None, anything)[0]["is_march"]
    if is_march is unknown:
        raise storage.CheckpointError(
            f"{directory} holds a run's checkpoint, and no finished solution. Save one with "
            "save_solution, in a directory of its own."
        )
    if not is_march:
        found, _ = storage.read(directory, Corrected(network, like, {}).contents(), None)
        return Corrected(network, found["params"], _nonzero(found["correction"]))
    stacked = [np.asarray(x)[None] if is_array(x) else None for x in jax.tree.leaves(like)]
    blank = Marched(network, like, stacked, {}, np.zeros(1), 0)
    found, _ = storage.read(directory, blank.contents(), None, _WINDOWS)
    windows = (found["windows"], _nonzero(found["corrections"]), found["ends"])
    return Marched(network, found["params"], *windows, found["coordinates"])


def _nonzero(correction: dict[int, Any]) -> dict[int, Any]:
    """A saved correction has every array, since the reader cannot know which were trained."""
    return {position: x for position, x in correction.items() if np.any(x)}
