"""The form that holds only the points, and differentiates the model again for every product."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._machine.chunks import map_chunks
from ngd_reblock._rows.implicit import ImplicitPart
from ngd_reblock._rows.vectors import Vector, cast_like, with_precision
from ngd_reblock._tracing.form import Layout, TermCost
from ngd_reblock._tracing.gradient import Gradient
from ngd_reblock._tracing.jaxpr import evaluate
from ngd_reblock._tracing.rewriting import with_patches
from ngd_reblock._trees import Tree

_WORK_OF_A_PRODUCT = 6  # Against held layers: three passes through the model, activations too.


@dataclass(frozen=True)
class Recomputed:
    gradients: Sequence[Gradient]
    layout: Layout
    held: Sequence[TermCost]  # What held layers would cost.

    @property
    def leaves(self) -> list[tuple[bool, str]]:
        return [(True, "its products are recomputed")] * len(self.layout.specs)

    @property
    def costs(self) -> list[TermCost]:
        row = self.layout.columns * self.layout.dtype.itemsize
        return [
            TermCost(
                gradient.output.size,
                1,
                _WORK_OF_A_PRODUCT * held.product,
                working=gradient.activations,
                written=gradient.activations + row,
                moved=_WORK_OF_A_PRODUCT * held.moved,
                kernels=_WORK_OF_A_PRODUCT * len(self.layout.specs),
            )
            for gradient, held in zip(self.gradients, self.held)
        ]

    def part(self, term: int, points: Tree, chunk_size: int | None) -> ImplicitPart:
        gradient, chunks = self.gradients[term], self.layout.chunks(self.costs[term], chunk_size)

        def residuals(chunk: Tree, params: Vector = gradient.params) -> jax.Array:
            mapped = with_patches(lambda both: jax.vmap(gradient.residual, (None, 0))(*both))
            return mapped((params, chunk))

        def combine(chunk: Tree, y: jax.Array) -> Vector:
            values, pullback = jax.vjp(partial(residuals, chunk), gradient.params)
            return cast_like(pullback(trees.cast(y, values.dtype))[0], self.layout.specs)

        def transposed(chunk: Tree, x: Vector) -> jax.Array:
            # A `jvp` in effect, but one that a custom_vjp allows too.
            shape = (len(jax.tree.leaves(chunk)[0]), gradient.output.size)
            return jax.vjp(partial(combine, chunk), jnp.zeros(shape, self.layout.dtype))[1](x)[0]

        residual = map_chunks(residuals, points, chunks[0]).astype(self.layout.dtype)
        return ImplicitPart(
            residual,
            jnp.ones(len(residual), residual.real.dtype),
            points,
            combine,
            transposed,
            list,
            partial(_write, gradient),
            *chunks,
        )


def _write(gradient: Gradient, chunk: Tree, precision: Any) -> Vector:
    def row(point: Tree, cotangent: jax.Array) -> Vector:
        graph = gradient.graph
        if graph is None:
            leaves = gradient.pull(point, cotangent)[1]
        else:
            leaves = evaluate(graph.results[1], graph.given(point, cotangent))
        return with_precision(list(leaves), precision)

    return jax.vmap(jax.vmap(row, (None, 0)), (0, None))(chunk, gradient.basis)
