"""`linearize`: the public face of a block of Jacobian rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock import _checks as checks
from ngd_reblock._machine.compiling import call_compiled
from ngd_reblock._machine.devices import Devices
from ngd_reblock._rows.basis import Basis, can_compress, compress
from ngd_reblock._rows.rows import Rows
from ngd_reblock._rows.vectors import Vector
from ngd_reblock._tracing.columns import Columns
from ngd_reblock._tracing.terms import ResidualFns, Term, check_terms, divisible, loss_terms
from ngd_reblock._tracing.traced import RowSettings, TracedRows
from ngd_reblock._trees import Tree

Finish = Callable[[Rows, list[jax.Array]], Rows]
"""Weights or centres a device's unscaled rows, given each term's weights."""


class LeafReport(NamedTuple):
    """How one parameter leaf is stored, and why."""

    path: str
    shape: tuple[int, ...]
    factored: bool
    reason: str

    def __str__(self) -> str:
        return (
            f"{self.path} {self.shape}: {'factored' if self.factored else 'dense'} ({self.reason})"
        )


def leaf_reports(columns: Columns, rows: Rows) -> tuple[LeafReport, ...]:
    shapes = (spec.shape for spec in columns.specs)
    return tuple(map(LeafReport, columns.paths, shapes, rows.factored, rows.reasons))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JacobianBlock:
    """Rows J of a Jacobian. A pytree, so it passes in and out of `jax.jit`.

    Attributes:
        leaves: a `LeafReport` for each floating-point parameter leaf.
    """

    # The rows stay on their devices between calls. On several, each array has a device axis.
    _rows: Rows
    _sizes: tuple[tuple[int, int], ...] = field(metadata=dict(static=True))  # Real and padded.
    _columns: Columns = field(metadata=dict(static=True))
    leaves: tuple[LeafReport, ...] = field(metadata=dict(static=True))
    _total_weight: float = field(metadata=dict(static=True))

    @property
    def residual(self) -> jax.Array:
        """The residuals as one vector, point by point."""
        return self._trim(self._run(lambda rows, _: rows.residual))

    def gram(self) -> jax.Array:
        """J Jᴴ."""
        return self._trim(self._trim(self._run(lambda rows, _: rows.gram())).T).T

    def matvec(self, x: Tree) -> jax.Array:
        """J x, for `x` shaped like the parameters."""
        vector = self._columns.select(x)
        for leaf, report in zip(vector, self.leaves):
            if leaf.shape != report.shape:
                raise ValueError(
                    f"x{report.path} has shape {leaf.shape}, but the parameter has {report.shape}."
                )
        return self._trim(self._run(Rows.matvec, vector))

    def rmatvec(self, y: jax.Array) -> Tree:
        """Jᴴ y, shaped like the parameters, with None for leaves that are not floating-point."""
        if jnp.shape(y) != self.residual.shape:
            raise ValueError(
                f"y has shape {jnp.shape(y)}, but block.residual has {self.residual.shape}."
            )
        y = jnp.asarray(y)
        if (kept := self._kept()) is not None:
            y = jnp.zeros(sum(padded for _, padded in self._sizes), y.dtype).at[kept].set(y)
        return self._columns.place(self._run(Rows.rmatvec, y))

    def to_dense(self) -> jax.Array:
        """J itself, with columns in `jax.tree.leaves` order.

        Unless holomorphic, a complex leaf gives columns for its real parts, then its imaginary.
        """
        return self._trim(self._run(lambda rows, _: rows.matrix()))

    def _run(self, function: Callable[[Rows, Any], Any], argument: Any = None) -> Any:
        devices = self._rows.devices
        if not devices.axes:
            return function(self._rows, argument)

        def on_device(stacked: Rows, argument: Any) -> Any:
            return function(jax.tree.map(lambda leaf: leaf[0], stacked), argument)

        return jax.jit(lambda *args: devices.run(on_device, *args))(self._rows, argument)

    def _kept(self) -> np.ndarray | None:
        mask = np.concatenate([np.arange(padded) < real for real, padded in self._sizes])
        return None if mask.all() else np.flatnonzero(mask)

    def _trim(self, x: jax.Array) -> jax.Array:
        return x if (kept := self._kept()) is None else x[kept]


def total_weight(block: Any, points: int) -> float:
    """The k of the step's reg·k: the number of points, unless the rows are already weighted."""
    return block._total_weight if isinstance(block, JacobianBlock) else points


def in_small_basis(block: Any) -> tuple[jax.Array, Basis] | None:
    """`compress` for one term's real, factored rows on one device, and None for other blocks."""
    if not isinstance(block, JacobianBlock):
        return None
    rows = block._rows
    if rows.devices.axes or len(rows.parts) > 1 or not can_compress(rows.parts[0]):
        return None
    matrix, basis = compress(rows.parts[0], rows.specs)
    return rows.project(matrix), basis


def linearize(
    residual_fn: ResidualFns,
    params: Tree,
    batch: Tree,
    *,
    dense: bool = False,
    holomorphic: bool = False,
    chunk_size: int | None = None,
) -> JacobianBlock:
    """The Jacobian rows of `residual_fn(params, point)` at each point of `batch`, unscaled.

    A weight that only enters matrix products is held as factors where that is cheaper, and any
    other leaf as dense rows. Both are exact. `block.leaves` says which went which way.

    Args:
        residual_fn: gives a scalar or an array for one point. With a dict of functions, `batch`
            is a dict with the same keys, and the terms follow each other in sorted order.
        params: any pytree. Leaves that are not floating-point are constants.
        batch: a pytree of arrays whose leading axis counts points.
        dense: write the Jacobian out.
        holomorphic: promise a holomorphic function of complex parameters, and get complex rows.
            Otherwise rows are real: a complex residual gives its real part, then its imaginary
            part, and a complex parameter counts as two real ones.
        chunk_size: differentiate this many points at a time.

    Returns:
        A block with `residual`, `gram()`, `matvec(x)`, `rmatvec(y)`, `to_dense()` and `leaves`.

    Examples:
        >>> block = rb.linearize(jnp.dot, jnp.ones(3), A)
        >>> bool(jnp.allclose(block.gram(), A @ A.T))
        True
    """
    checks.count("chunk_size", chunk_size, optional=True)
    checks.precision("params", params)
    check_terms(residual_fn, batch)
    columns = Columns.of(params)
    settings = (columns, RowSettings(chunk_size, dense, holomorphic))
    residual_fn = columns.of_trained(residual_fn, params, batch)
    return call_compiled(_linearize, settings, residual_fn, columns.leaves(params), batch)


def _linearize(
    settings: tuple[Columns, RowSettings], residual_fn: ResidualFns, trained: Vector, batch: Tree
) -> JacobianBlock:
    terms = loss_terms(residual_fn, batch)
    return jacobian_block(terms, trained, *settings, unscaled, sum(t.size for t in terms))


def unscaled(rows: Rows, weights: list[jax.Array]) -> Rows:
    return rows


def jacobian_block(
    terms: Sequence[Term],
    trained: Vector,
    columns: Columns,
    settings: RowSettings,
    finish: Finish,
    weight: float,
) -> JacobianBlock:
    devices = Devices.holding([term.points for term in terms])

    def on_device(own: list[Term], trained: Vector) -> Rows:
        traced = TracedRows(own, trained, settings)
        rows = finish(traced.rows(traced.stored, devices), [term.weights for term in own])
        return jax.tree.map(lambda leaf: leaf[None], rows) if devices.axes else rows

    padded = [divisible(term, devices) for term in terms]
    rows = devices.run(on_device, padded, list(map(jnp.asarray, trained)), keep=True)
    outputs = [part.residual.shape[-1] for part in rows.parts]
    sizes = ((t.size * count, p.size * count) for t, p, count in zip(terms, padded, outputs))
    return JacobianBlock(rows, tuple(sizes), columns, leaf_reports(columns, rows), weight)
