"""One window of a problem in time, as terms for a fit, and an estimate of its error."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._tracing.terms import flat_residual
from ngd_reblock._trees import Tree

Field = Callable[[jax.Array], jax.Array]
Equation = Callable[[Field, jax.Array], Any]
START = "start"


class Frame(NamedTuple):
    """All that differs between windows. It is a frozen part of the parameters, and so is traced."""

    begin: Any
    width: Any
    previous: Tree  # The network of the window before, and that window's width; zero if none.
    previous_width: Any


def time_of(point: jax.Array) -> jax.Array:
    return point[-1] if point.ndim else point


def at_time(point: jax.Array, time: Any) -> jax.Array:
    return point.at[-1].set(time) if point.ndim else jnp.asarray(time, point.dtype)


@dataclass(frozen=True)
class Evolution:
    """Its methods take `params` as {"network": the user's, "window": a `Frame`}."""

    apply: Callable[[Tree, jax.Array], Any]
    equations: Mapping[str, Equation]
    first_time: float
    order: int

    def field(self, network: Tree, begin: Any, width: Any) -> Field:
        """The solution in true time."""

        def u(point: jax.Array) -> jax.Array:
            point = jnp.asarray(point, jnp.result_type(point, 0.0))
            scaled = at_time(point, 2 * (time_of(point) - begin) / width - 1)
            return jnp.asarray(self.apply(network, scaled))

        return u

    def residuals(self) -> dict[str, Callable]:
        return {name: partial(self._residual, name) for name in self.equations}

    def error_and_size(self, params: Tree, batch: Tree) -> tuple[jax.Array, jax.Array]:
        """The change of u that the worst residual stands for, and u's own size.

        A residual r in u_t = … changes u by about r·width. One with no time derivative, as on a
        boundary, changes it by r over that equation's response to u.
        """
        frame, errors, sizes = params["window"], [], []
        u = self.field(params["network"], frame.begin, frame.width)
        for name, points in batch.items():
            residuals = jax.vmap(partial(self._residual, name, params))(points)
            plain, *in_time = (
                self._response(name, params, points, k) for k in range(self.order + 1)
            )
            response = jnp.where(sum(in_time) > 0, sum(in_time), plain)
            errors.append(jnp.max(trees.ratio(_rms(residuals), response)))
            errors.append(jnp.where(trees.all_finite(residuals), 0, jnp.inf))
            times = frame.begin + frame.width * jax.vmap(time_of)(points)
            sizes.append(_rms(jax.vmap(u)(jax.vmap(at_time)(points, times)).ravel()))
        return jnp.max(jnp.stack(errors)), jnp.max(jnp.stack(sizes))

    def has_derivatives(self, params: Tree, batch: Tree) -> list[jax.Array]:
        """Whether any equation but the start has the time derivative of our order, and the next."""
        names = [name for name in batch if name != START]
        return [
            jnp.concatenate([self._response(n, params, batch[n], order) for n in names]).any()
            for order in (self.order, self.order + 1)
        ]

    def _residual(
        self, name: str, params: Tree, point: jax.Array, extra: Callable | None = None
    ) -> jax.Array:
        """`extra(point, lag)` is added to u, with the lag from this point's time in widths."""
        frame = params["window"]

        def seen_from(begin: Any, time: Any) -> tuple[Field, jax.Array]:
            u, there = self.field(params["network"], begin, frame.width), at_time(point, time)
            if extra is None:
                return u, there
            return lambda z: u(z) + extra(z, (time_of(z) - time) / frame.width), there

        if name != START:
            time = frame.begin + frame.width * time_of(point)
            return flat_residual(self.equations[name](*seen_from(frame.begin, time)))
        # Both kinds of start are in every window's program, and one of them is zero.
        given = flat_residual(self.equations[START](*seen_from(self.first_time, self.first_time)))
        is_first = frame.previous_width == 0
        before = jnp.where(is_first, frame.width, frame.previous_width)
        (ours, join), theirs = seen_from(0, 0), self.field(frame.previous, -before, before)

        def gap(lag: jax.Array) -> jax.Array:
            there = at_time(join, lag * frame.width)
            return ours(there) - theirs(there)

        gaps = [_derivative(gap, k)(jnp.zeros((), point.dtype)) for k in range(self.order)]
        joined = flat_residual(gaps)
        return jnp.concatenate([jnp.where(is_first, given, 0), jnp.where(is_first, 0, joined)])

    def _response(self, name: str, params: Tree, points: jax.Array, order: int) -> jax.Array:
        """Each row's change for a unit change of u that only that derivative in time can see."""
        frame = params["window"]
        value = jax.eval_shape(self.field(params["network"], frame.begin, frame.width), points[0])

        def at(point: jax.Array, sizes: jax.Array) -> jax.Array:
            def extra(z: jax.Array, lag: jax.Array) -> jax.Array:
                # It has a slope in space too, for conditions on a flux.
                shape = jnp.cos(1 + at_time(z, 0).sum()) if order == 0 else 1
                return sizes * shape * lag**order / math.factorial(order)

            return self._residual(name, params, point, extra)

        zero = jnp.zeros(value.shape, jnp.finfo(value.dtype).dtype)
        slopes = jax.vmap(jax.jacfwd(at, argnums=1), (0, None))(points, zero)
        return _rms(jnp.linalg.norm(slopes.reshape(*slopes.shape[:2], -1), axis=-1))


def _derivative(function: Callable, order: int) -> Callable:
    if order == 0:
        return function
    return _derivative(lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))[1], order - 1)


def _rms(values: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.mean(jnp.abs(values) ** 2, axis=0))
