"""Loss terms, traced once, with each form that their rows can take."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp

from ngd_reblock._machine.devices import Devices
from ngd_reblock._rows.rows import Rows
from ngd_reblock._rows.vectors import Vector
from ngd_reblock._tracing.form import Form, Layout
from ngd_reblock._tracing.gradient import Gradient
from ngd_reblock._tracing.layers import Layers
from ngd_reblock._tracing.recomputed import Recomputed
from ngd_reblock._tracing.rounded import Rounded
from ngd_reblock._tracing.stored import Stored
from ngd_reblock._tracing.terms import Term


@dataclass(frozen=True)
class RowSettings:
    chunk_size: int | None = None
    dense: bool = False
    holomorphic: bool = False


class TracedRows:
    """The rows are at least as precise as the parameters, and as `precision`."""

    def __init__(
        self,
        terms: Sequence[Term],
        params: Vector,
        settings: RowSettings,
        precision: Any = None,
    ) -> None:
        self._terms, self._settings = terms, settings
        self._gradients = [Gradient.trace(term, params, settings.holomorphic) for term in terms]
        least = [] if precision is None else [precision]
        specs = [jax.ShapeDtypeStruct(p.shape, jnp.result_type(p.dtype, *least)) for p in params]
        dtype = jnp.result_type(jnp.float32, *specs)
        dtype = dtype if settings.holomorphic else jnp.finfo(dtype).dtype
        self._is_double = all(jnp.finfo(p.dtype).bits == 64 for p in params)
        self.layout = Layout(tuple(specs), dtype)

    @cached_property
    def stored(self) -> Stored:
        stored = Stored.of(self._gradients, self.layout)
        return stored.all_dense("dense=True") if self._settings.dense else stored

    def forms(self) -> dict[str, Form]:
        forms: dict[str, Form] = {
            "stored": self.stored,
            "dense": self.stored.all_dense("the system over the parameters is the cheapest"),
        }
        if self._settings.dense:
            return forms
        if layers := Layers.of(self._gradients, self.layout):
            forms["layers"] = layers
        if all(gradient.is_reversible for gradient in self._gradients):
            held = (layers or self.stored).costs
            forms["recomputed"] = Recomputed(self._gradients, self.layout, held)
            if layers and self._is_double:
                forms["rounded"] = Rounded.from_layers(layers)
        return forms

    def rows(self, form: Form, devices: Devices) -> Rows:
        """The unscaled rows at the terms' points."""
        parts = (
            form.part(number, term.points, self._settings.chunk_size)
            for number, term in enumerate(self._terms)
        )
        factored, reasons = zip(*form.leaves)
        return Rows(tuple(parts), self.layout.specs, factored, reasons, devices)
