"""A fit's weighted residuals and their Jacobian, written out on the host a block at a time."""

import math
from collections.abc import Collection, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ngd_reblock._machine.compiling import shared_jit
from ngd_reblock._machine.devices import Devices
from ngd_reblock._pinn.samples import Sample
from ngd_reblock._pinn.step.scales import SMALL_LEAF
from ngd_reblock._pinn.trainer import Trainer
from ngd_reblock._rows.vectors import Vector, flatten
from ngd_reblock._storage.leaves import to_host
from ngd_reblock._tracing.columns import Columns
from ngd_reblock._tracing.gradient import Gradient
from ngd_reblock._tracing.terms import Term, divisible, loss_terms
from ngd_reblock._trees import Tree

_MOST_COLUMNS = 4096  # Their triangular factor takes 134 MB, and some seconds on a CPU.
_BLOCK_ENTRIES = 2**23


class DenseRows:
    """The columns are the trained real numbers, or random sums of them in a large network."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self._evaluate = trainer, shared_jit(self._of_terms)
        self.basis = _basis(trainer.columns)
        self.width = self.basis.shape[1]
        self.precision = max(float(jnp.finfo(spec.dtype).eps) for spec in trainer.columns.specs)

    def blocks(
        self, arrays: list, samples: list[Sample], weights: np.ndarray, met: Collection[int] = ()
    ) -> Iterator[np.ndarray]:
        """Blocks [J, r] in float64, whose squares add up to twice the weighted loss.

        The terms at the positions in `met` get a residual of zero. Rows that have no weight, or are
        not finite, are left out.
        """
        trainer = self._trainer
        sizes = [len(own) for own in samples[0].factors]
        turns = math.ceil(np.dot(sizes, trainer.outputs) * self.basis.shape[0] / _BLOCK_ENTRIES)
        turns = min(
            max(turns, math.ceil(max(sizes) / (trainer.chunk_size or math.inf))), max(sizes)
        )
        for batch, factors in samples:
            each = zip(weights, factors, trainer.point_factors(arrays, batch))
            scales = [np.sqrt(weight * ours * given) for weight, ours, given in each]
            for turn in range(turns):
                # Every turn has the same shapes, and so shares one program. Repeats are dropped.
                picks = [np.arange(turn, turn + size, turns) for size in sizes]
                points = [
                    jax.tree.map(lambda x, pick=pick: x[pick % len(x)], own)
                    for own, pick in zip(trainer.by_term(batch), picks)
                ]
                parts = []
                for term, rows in enumerate(map(to_host, self._evaluate(arrays, points))):
                    scale = scales[term][turn::turns]
                    rows = (rows[: len(scale)] * scale[:, None, None])[scale > 0]
                    rows[..., -1] *= term not in met
                    parts.append(rows.reshape(-1, rows.shape[-1]))
                block = np.vstack(parts, dtype=float)
                block = block[np.isfinite(block).all(axis=1)]
                if len(block):
                    yield np.column_stack([block[:, :-1] @ self.basis, block[:, -1]])

    def _of_terms(self, arrays: list, points: list) -> list[jax.Array]:
        """For each term, an array of (point, output, column), with the residual as last column."""
        trainer, devices = self._trainer, Devices.holding((arrays, points))
        params, columns = trainer.params(arrays), trainer.columns

        def on_device(terms: list[Term], trained: Vector) -> list[jax.Array]:
            return [devices.gather(_rows(term, trained)) for term in terms]

        terms = [
            loss_terms(function, own)[0]
            for function, own in zip(trainer.by_term(trainer.residual_fn), points)
        ]
        bound = [divisible(columns.bind(term, params), devices) for term in terms]
        return devices.run(on_device, bound, columns.select(params))


def _rows(term: Term, trained: Vector) -> jax.Array:
    gradient = Gradient.trace(term, trained, holomorphic=False)
    dtype = jnp.finfo(jnp.result_type(gradient.output.dtype, *trained)).dtype

    def row(point: Tree, cotangent: jax.Array) -> jax.Array:
        residual, leaves = gradient.pull(point, cotangent)
        own = jnp.where(cotangent == 1, residual, 0).sum()
        return jnp.append(flatten([leaf.conj() for leaf in leaves], dtype), own)

    return jax.vmap(jax.vmap(row, (None, 0)), (0, None))(term.points, gradient.basis)


def _basis(columns: Columns) -> sparse.csr_array:
    """A matrix from our columns to the parameters' real numbers, with signs as its entries.

    An entry of a small leaf may be a physical constant in units of its own, so those come first,
    and are never added to others.
    """
    sizes = [spec.size * (1 + (spec.dtype.kind == "c")) for spec in columns.specs]
    is_small = np.repeat([spec.size <= SMALL_LEAF for spec in columns.specs], sizes)
    is_trained = np.repeat([position not in columns.idle for position in columns.positions], sizes)
    generator = np.random.default_rng(0)
    alone = np.flatnonzero(is_trained & is_small)[: _MOST_COLUMNS // 2]
    others = generator.permutation(np.setdiff1d(np.flatnonzero(is_trained), alone))
    shared = len(alone) + np.arange(len(others)) % (_MOST_COLUMNS - len(alone))
    entries, targets = np.append(alone, others), np.append(np.arange(len(alone)), shared)
    signs = generator.choice([-1.0, 1.0], len(entries))
    return sparse.csr_array((signs, (entries, targets)), shape=(sum(sizes), targets.max() + 1))
