"""The form that holds layers in float32: half the memory, and products in about half the time.

Its rows are not the exact ones, so recomputed products check a solve on them. For a loose solve
their own will do: a fresh float32 product rounds each term as much as storing it did, so rounding
that would spoil the answer also keeps the measured residual up.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp

from ngd_reblock._rows.vectors import Vector, with_precision
from ngd_reblock._tracing.form import TermCost
from ngd_reblock._tracing.layers import Cut, Layers
from ngd_reblock._trees import Tree

_WORK_OF_A_PRODUCT = 1.2  # At the rate of float32, with the conversions.


class _RoundedCut(Cut):
    def cost(self) -> TermCost:
        full = super().cost()
        product = _WORK_OF_A_PRODUCT * full.product
        return replace(full, stored=full.stored / 2, moved=full.moved / 2, product=product)

    def capture(self, point: Tree) -> tuple[jax.Array, tuple]:
        residual, held = super().capture(point)
        return residual, with_precision(held, jnp.float32)

    def combine(self, held: tuple, y: jax.Array) -> Any:
        return super().combine(held, with_precision(y, jnp.float32))

    def finish(self, sums: Any) -> Vector:
        return super().finish(with_precision(sums, self.layout.dtype))


@dataclass(frozen=True)
class Rounded(Layers):
    @classmethod
    def from_layers(cls, layers: Layers) -> "Rounded":
        return cls(tuple(_RoundedCut(**vars(cut)) for cut in layers.cuts))
