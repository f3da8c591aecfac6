"""The points on which a step with almost no damping is solved and judged.

A thin front takes up many of a network's parameters and few of the uniform points, so such a step
would fit those few and nothing between them. So half of the points follow |r|², with weights that
keep every sum unbiased (priority sampling: Duffield, Lund and Thorup, J. ACM 54(6), 2007).
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from ngd_reblock._pinn.held_out import all_points, stacked
from ngd_reblock._pinn.trainer import Trainer
from ngd_reblock._trees import Tree

_ROWS_PER_COLUMN, _FEWEST_ROWS = 3, 4096  # With fewer, a step fits only its own points.
_CANDIDATES_PER_POINT = 64  # So a front that fills 1% of the domain can take half of the points.
_FEWEST_BATCHES, _MOST_BATCHES = 16, 256  # Of candidates, unless the step itself needs more.


class Sample(NamedTuple):
    """A batch on the host, and for each term its points' factors in the mean of all samples."""

    batch: Tree
    factors: list[np.ndarray]


def plain(trainer: Trainer, stack: Tree) -> list[Sample]:
    """The batches of a stack as they are."""
    count, points = len(jax.tree.leaves(stack)[0]), all_points([stack])
    factors = [np.full(_size(own), 1 / count) for own in trainer.by_term(points)]
    return _in_batches(Sample(points, factors), count)


def fresh(
    trainer: Trainer, arrays: list, key: jax.Array, columns: int
) -> tuple[list[Sample], list[Sample]]:
    """Enough to solve for a step in so many columns, and others to judge it by."""
    points = trainer.points
    if not points.are_fresh:
        return plain(trainer, stacked(points.batch)), plain(trainer, points.held_out)
    rows = np.dot(trainer.row_counts(points.batch), points.unseen(trainer.residual_fn))
    wanted = max(_ROWS_PER_COLUMN * columns, _FEWEST_ROWS) / max(rows, 1)
    count = math.ceil(wanted)
    candidates = np.clip(math.ceil(_CANDIDATES_PER_POINT * wanted), _FEWEST_BATCHES, _MOST_BATCHES)
    stacks = points.others(key, max(2 * count, int(candidates)))
    judges = max(len(stacks) // 3, 1)
    solved_on = _picked(trainer, arrays, stacks[judges:], count)
    return solved_on, _picked(trainer, arrays, stacks[:judges], math.ceil(count / 2))


def _picked(trainer: Trainer, arrays: list, stacks: list[Tree], count: int) -> list[Sample]:
    drawn, unseen = sum(map(_size, stacks)), trainer.points.unseen(trainer.residual_fn)
    count = min(count, drawn - 1)
    squares = map(np.concatenate, zip(*(trainer.squares(arrays, stack) for stack in stacks)))
    generator, chosen, factors = np.random.default_rng(0), [], []
    for points, own, varies in zip(trainer.by_term(all_points(stacks)), squares, unseen):
        size = len(own) // drawn * count
        picked, weights = np.arange(size), np.full(size, 1 / count)
        if varies:
            own = np.where(np.isfinite(own), own.astype(float), 0)
            appeal = 1 + own / (own.mean() or 1)
            priority = appeal / (1 - generator.random(len(own)))
            order = np.argsort(-priority)
            picked = np.sort(order[:size])
            weights = np.maximum(1, priority[order[size]] / appeal[picked]) / drawn
        chosen.append(jax.tree.map(lambda x, picked=picked: x[picked], points))
        factors.append(weights)
    batch = chosen[0] if callable(trainer.residual_fn) else dict(zip(trainer.names, chosen))
    return _in_batches(Sample(batch, factors), count)


def _in_batches(whole: Sample, count: int) -> list[Sample]:
    leaves, structure = jax.tree.flatten(whole)
    pieces = zip(*(np.split(leaf, count) for leaf in leaves))
    return [jax.tree.unflatten(structure, own) for own in pieces]


def _size(points: Tree) -> int:
    return len(jax.tree.leaves(points)[0])
