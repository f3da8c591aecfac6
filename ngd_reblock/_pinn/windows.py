"""One window of a problem in time, as terms for a fit, and an estimate of its error."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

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
    previous: Tree  # The parameters of the window before, and their correction.
    previous_width: Any  # Zero if there is none.
    units: dict[str, Any]  # What each residual of each equation is divided by.


class Survey(NamedTuple):
    """What a window's equations show before it is fitted."""

    units: dict[str, jax.Array]
    has_order: jax.Array  # Whether an equation has the time derivative of the given order.
    has_higher_order: jax.Array
    is_at_rest: jax.Array  # Whether u = 0 meets the start.
    stays_at_rest: jax.Array  # Whether it also meets all other equations.


def time_of(point: jax.Array) -> jax.Array:
    return point[-1] if point.ndim else point


def at_time(point: jax.Array, time: Any) -> jax.Array:
    return point.at[-1].set(time) if point.ndim else jnp.asarray(time, point.dtype)


def rounding() -> float:
    """The relative precision of JAX's default floats, which the times have."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def time_resolution() -> float:
    """Windows that are a smaller share of the span lose half the digits of their times."""
    return rounding() ** 0.5


def in_true_time(apply: Callable, network: Tree, begin: Any, width: Any) -> Field:
    """The network sees the time go from −1 to 1 over the window."""

    def u(point: jax.Array) -> jax.Array:
        point = jnp.asarray(point, jnp.result_type(point, 0.0))
        return jnp.asarray(apply(network, at_time(point, 2 * (time_of(point) - begin) / width - 1)))

    return u


@dataclass(frozen=True)
class Evolution:
    """Its methods take `params` as {"network": the user's, "window": a `Frame`}."""

    apply: Callable[[Tree, jax.Array], Any]
    apply_corrected: Callable[[Tree, jax.Array], Any]  # Of a pair: parameters and correction.
    equations: Mapping[str, Equation]
    first_time: float
    order: int

    def field(self, network: Tree, begin: Any, width: Any) -> Field:
        return in_true_time(self.apply, network, begin, width)

    def residuals(self) -> dict[str, Callable]:
        """With time measured in window widths, so that the user's unit of time does not matter."""

        def in_units(name: str, params: Tree, point: jax.Array) -> jax.Array:
            return self._residual(name, params, point) / params["window"].units[name]

        return {name: partial(in_units, name) for name in self.equations}

    def plain_units(self, params: Tree, batch: Tree) -> dict[str, np.ndarray]:
        first = {name: points[0] for name, points in batch.items()}
        found = jax.eval_shape(lambda: {n: self._residual(n, params, first[n]) for n in first})
        return {name: np.ones(rows.shape, rows.dtype) for name, rows in found.items()}

    def error_and_size(self, params: Tree, batch: Tree) -> tuple[jax.Array, jax.Array]:
        """The change of u that the worst residual stands for, and u's own size.

        A residual r in u_t = … changes u by about r·width. One with no time derivative, as on a
        boundary, changes it by r over that equation's response to u.
        """
        frame, errors, sizes = params["window"], [], []
        u = self.field(params["network"], frame.begin, frame.width)
        for name, points in batch.items():
            residuals = jax.vmap(partial(self._residual, name, params))(points)
            in_time = self._response_in_time(name, params, points)
            response = jnp.where(in_time > 0, in_time, self._response(name, params, points, 0))
            errors.append(jnp.max(trees.ratio(_rms(residuals), response)))
            errors.append(jnp.where(trees.all_finite(residuals), 0, jnp.inf))
            times = frame.begin + frame.width * jax.vmap(time_of)(points)
            sizes.append(_rms(jax.vmap(u)(jax.vmap(at_time)(points, times)).ravel()))
        return jnp.max(jnp.stack(errors)), jnp.max(jnp.stack(sizes))

    def survey(self, params: Tree, batch: Tree) -> Survey:
        others = [name for name in batch if name != START]
        own, higher = (
            jnp.concatenate([self._response(name, params, batch[name], k) for name in others])
            for k in (self.order, self.order + 1)
        )
        units = {name: self._response_in_time(name, params, batch[name]) for name in batch}
        nothing = replace(self, apply=lambda *at: jnp.zeros_like(jnp.asarray(self.apply(*at))))
        holds = {
            name: ~jax.vmap(partial(nothing._residual, name, params))(points).any()
            for name, points in batch.items()
        }
        return Survey(
            units={name: jnp.where((x > 0) & (x < jnp.inf), x, 1) for name, x in units.items()},
            has_order=jnp.any(own != 0),  # NaN decides nothing, here or in the next.
            has_higher_order=jnp.any(higher > 0),
            is_at_rest=holds[START],
            stays_at_rest=jnp.all(jnp.stack([*holds.values()])),
        )

    def _response_in_time(self, name: str, params: Tree, points: jax.Array) -> jax.Array:
        orders = range(1, self.order + 1)
        return jnp.stack([self._response(name, params, points, k) for k in orders]).sum(axis=0)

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
        ours, join = seen_from(0, 0)
        theirs = in_true_time(self.apply_corrected, frame.previous, -before, before)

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
                # It has a slope in space, for conditions on a flux, and no usual domain's period.
                shape = jnp.cos(1 + at_time(z, 0).sum() / math.sqrt(2)) if order == 0 else 1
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
