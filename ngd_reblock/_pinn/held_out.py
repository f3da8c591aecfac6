"""Where a fit's points come from, and those that training never sees."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock._machine.compiling import call_compiled, shared_jit
from ngd_reblock._machine.devices import Devices
from ngd_reblock._pinn import pools
from ngd_reblock._pinn.pools import Draw
from ngd_reblock._pinn.step.points import draw_several, joined, varies
from ngd_reblock._storage.leaves import to_host
from ngd_reblock._tracing.terms import ResidualFns, check_terms, loss_terms
from ngd_reblock._trees import Tree

_HELD_OUT_BATCHES = 8
_POINTS_PER_HELD_OUT_POINT = 10
_FEWEST_TO_SPLIT = 50


class Points(NamedTuple):
    """With neither `draw` nor `pool`, `batch` serves every step."""

    draw: Draw | None
    pool: Tree
    batch: Tree
    held_out: Tree  # Batches, stacked.
    sample: Tree  # Batches that stand for the problem whatever the key is, stacked.

    @classmethod
    def of(
        cls,
        residual_fn: ResidualFns,
        draw: Any,
        batch: Tree,
        held_out: Tree,
        key: jax.Array,
        unsplit: tuple[int, ...] = (),
    ) -> "Points":
        """No point is held out of the terms at the positions in `unsplit`."""
        if (draw is None) == (batch is None) or not (draw is None or callable(draw)):
            raise ValueError(
                "fit needs either draw=, a function draw(key) that gives a fresh batch, or else "
                "batch=, for fixed points. Points to judge the fit by go in held_out=."
            )
        if held_out is not None:
            check_terms(residual_fn, held_out)
        if draw is not None:
            pool = drawn = None
            if pools.runs_on_host(draw, key):
                draw, (pool, drawn) = None, pools.fill(draw, key, 1 + _HELD_OUT_BATCHES)
            batch, several, is_fresh = shared_jit(partial(_first_and_others, draw))(key, drawn)
            check_terms(residual_fn, batch)
            if is_fresh:
                held_out = several if held_out is None else stacked(held_out)
                return cls(draw, pool, batch, held_out, several)
        whole = stacked(batch)
        if held_out is None:
            batch, held_out = call_compiled(_split, unsplit, residual_fn, batch, key)
        return cls(None, None, batch, stacked(held_out), whole)

    @property
    def are_fresh(self) -> bool:
        return self.draw is not None or self.pool is not None

    def others(self, key: jax.Array, count: int) -> list[Tree]:
        """Stacks of fresh batches, about `count` in all unless the pool has fewer."""
        if self.draw is None:
            pool, size = jax.tree.map(to_host, self.pool), _HELD_OUT_BATCHES
            starts = range(0, min(count, len(jax.tree.leaves(pool)[0]) - size + 1), size)
            return [jax.tree.map(lambda x, i=i: x[i : i + size], pool) for i in starts]
        several = shared_jit(partial(_first_and_others, self.draw))  # It is compiled already.
        # The steps count their keys up from zero.
        keys = (jax.random.fold_in(key, 2**31 - 1 - i) for i in range(0, count, _HELD_OUT_BATCHES))
        return [several(key, None)[1] for key in keys]

    def unseen(self, residual_fn: ResidualFns) -> list[bool]:
        """For each term, whether it is judged on other points than those that it trains on."""

        def differ(own: Tree, others: Tree) -> bool:
            pairs = zip(*(map(to_host, jax.tree.leaves(x)) for x in (own, others)))
            return not all(np.array_equal(a, b[0], equal_nan=True) for a, b in pairs)

        if callable(residual_fn):
            return [differ(self.batch, self.held_out)]
        return [differ(self.batch[name], self.held_out[name]) for name in sorted(residual_fn)]


@jax.jit
def stacked(batch: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.asarray(x)[None], batch)


def all_points(stacks: list[Tree]) -> Tree:
    """The points of stacked batches as one batch, on the host."""
    return joined(jax.tree.map(lambda *x: np.concatenate([*map(to_host, x)]), *stacks))


def _first_and_others(draw: Draw | None, key: jax.Array, drawn: Tree) -> tuple[Tree, Tree, Any]:
    """Of some batches, with whether they differ at all."""
    if draw is not None:
        drawn = draw_several(draw, jax.random.split(key, 1 + _HELD_OUT_BATCHES))
    first, others = (jax.tree.map(lambda x, i=i: x[i], drawn) for i in (0, slice(1, None)))
    return first, others, varies(drawn)


def _split(
    unsplit: tuple[int, ...], residual_fn: ResidualFns, batch: Tree, key: jax.Array
) -> tuple[Tree, Tree]:
    """The points to train on and those to hold out. A small term is whole in both."""
    devices, halves = Devices.holding(batch), []
    for position, term in enumerate(loss_terms(residual_fn, devices.replicated(batch))):
        order = jax.random.permutation(jax.random.fold_in(key, position), term.size)
        held = term.size // _POINTS_PER_HELD_OUT_POINT
        is_split = term.size >= _FEWEST_TO_SPLIT and position not in unsplit
        parts = (order[held:], order[:held]) if is_split else (order, order)
        halves.append([jax.tree.map(lambda x, i=i: x[jnp.sort(i)], term.points) for i in parts])
    kept, out = (
        side[0] if callable(residual_fn) else dict(zip(sorted(residual_fn), side))
        for side in zip(*halves)
    )
    return kept, out
