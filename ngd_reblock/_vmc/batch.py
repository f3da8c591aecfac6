"""One step's samples and local energies, and the rows that they give."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ngd_reblock._machine.devices import Devices
from ngd_reblock._tracing.terms import Term
from ngd_reblock._trees import Tree

LogPsi = Callable[[Tree, Tree], jax.Array]
"""log ψ of the parameters and one sample."""

MODES = (None, "real", "complex", "holomorphic")
ROUNDINGS = 100  # A local energy is a sum of many terms.


class Batch(NamedTuple):
    """`weights` is None for Monte Carlo samples, and `energies` where they are not wanted."""

    samples: Tree
    weights: jax.Array | None
    energies: jax.Array | None

    @property
    def is_discrete(self) -> jax.Array:
        """Whether the samples hold only whole or half numbers, whatever their dtype."""
        floats = [x for x in jax.tree.leaves(self.samples) if jnp.issubdtype(x.dtype, jnp.inexact)]
        return jnp.all(jnp.array([jnp.all(2 * x == jnp.round(2 * x)) for x in floats]))

    def off_nodes(self) -> "Batch":
        """At a node log ψ has no gradient. Its weight is zero, so another sample may stand in."""
        if self.weights is None:
            return self
        samples, weights = Devices.holding(self).replicated((self.samples, self.weights))

        def replaced(x: jax.Array) -> jax.Array:
            return jnp.where(
                jnp.expand_dims(weights == 0, range(1, x.ndim)), x[weights.argmax()], x
            )

        return self._replace(samples=jax.tree.map(replaced, samples))


class LocalEnergies(NamedTuple):
    """Local energies as one vector on every device, with weights that sum to one."""

    values: jax.Array
    weights: jax.Array

    @classmethod
    def of(cls, batch: Batch) -> "LocalEnergies":
        """For a batch with one leading axis."""
        count = len(jax.tree.leaves(batch.samples)[0])
        values, weights = Devices.holding(batch).replicated((batch.energies, batch.weights))
        weights = jnp.ones(count) if weights is None else weights
        values = jnp.zeros(count) if values is None else values
        # A sample with no weight, such as padding, may have any energy.
        return cls(jnp.where(weights == 0, 0, values), weights / weights.sum())

    @property
    def mean(self) -> jax.Array:
        return jnp.sum(self.weights * self.values)

    @property
    def variance(self) -> jax.Array:
        return jnp.sum(self.weights * jnp.abs(self.values - self.mean) ** 2)

    @property
    def typical_share(self) -> jax.Array:
        """Σp² over distinct configurations, told apart by their energies. With no repeats, 1/N."""
        values, weights = jax.lax.sort_key_val(self.values.real, self.weights)
        is_new = jnp.diff(values, prepend=values[0]) ** 2 > jnp.finfo(float).eps * self.variance
        return jnp.sum(jax.ops.segment_sum(weights, jnp.cumsum(is_new), len(values)) ** 2)

    @property
    def targets(self) -> jax.Array:
        """The right-hand side, centred before a cast can lose the fluctuations."""
        # An eigenstate has only rounding left, which must not be taken for a direction.
        rounding = ROUNDINGS * jnp.finfo(self.values.dtype).eps * jnp.abs(self.mean)
        return jnp.where(self.variance <= rounding**2, 0, 2 * (self.values - self.mean))

    def clipped(self, width: jax.Array | float | None) -> "LocalEnergies":
        """Each part within `width` mean deviations of its median. NaN spreads to all."""

        def part(values: jax.Array) -> jax.Array:
            assert width is not None
            order = jnp.argsort(values)
            median = values[order[jnp.argmax(jnp.cumsum(self.weights[order]) >= 0.5)]]
            reach = width * jnp.sum(self.weights * jnp.abs(values - median))
            return jnp.clip(values, median - reach, median + reach)

        if width is None:
            return self
        if jnp.iscomplexobj(self.values):
            return self._replace(values=part(self.values.real) + 1j * part(self.values.imag))
        return self._replace(values=part(self.values))


def born_term(log_psi: LogPsi, mode: str, samples: Tree, energies: LocalEnergies) -> Term:
    """Rows ∂ log ψ, with the right-hand side 2(E_loc − E)."""

    def residual(params: Tree, point: tuple[Tree, jax.Array]) -> jax.Array:
        sample, target = point
        value = log_psi(params, sample).reshape(())
        value = value - jax.lax.stop_gradient(value) + target
        return value.real if mode == "real" else value + 0j

    return Term(residual, (samples, energies.targets), energies.weights)
