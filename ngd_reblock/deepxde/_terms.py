"""DeepXDE's equation and conditions, each as a residual at one point and a source of points."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import deepxde as dde
import jax
import numpy as np

from ngd_reblock._machine.compiling import Frozen
from ngd_reblock._trees import Tree
from ngd_reblock.deepxde._backend import unknowns_at, with_derivatives


class ModelTerm(NamedTuple):
    residual: Callable[[Tree, Tree], Any]  # Of `model.params` and one point.
    points: Callable[[np.ndarray], Tree]  # Those that it takes from a set of the geometry's.
    is_fixed: bool = False


def equation(model: Any) -> ModelTerm:
    """With an array for each of the equations."""
    pde, arguments = model.data.pde, inspect.signature(model.data.pde).parameters

    def residual(params: Tree, x: jax.Array) -> list[jax.Array]:
        network, x = partial(model.net.apply, params[0], training=True), x[None]
        unknowns = {"unknowns": params[1]} if params[1] and "unknowns" in arguments else {}
        try:
            with unknowns_at(model, params[1]):
                found = pde(x, (network(x), network), **unknowns)
        finally:
            dde.grad.clear()  # It would keep this trace's values.
        return [rows[0] for rows in (found if isinstance(found, list | tuple) else [found])]

    return ModelTerm(residual, lambda X: X)


def output(model: Any, params: Tree, x: jax.Array) -> jax.Array:
    """The network at one point."""
    with unknowns_at(model, params[1]):
        return model.net.apply(params[0], x[None], training=True)[0]


def condition(model: Any, bc: Any, like: Tree) -> ModelTerm:
    kind, icbc, u = type(bc), dde.icbc, partial(output, model)

    def slope(params: Tree, x: jax.Array, direction: jax.Array) -> jax.Array:
        return jax.jvp(partial(u, params), (x,), (direction,))[1][bc.component]

    def known(values: jax.Array) -> jax.Array:
        return jax.lax.stop_gradient(values)  # So that they are not taken for noisy data.

    def pairs(X: np.ndarray) -> list[np.ndarray]:
        return np.split(bc.collocation_points(X), 2)

    def column(values: Any, x: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.reshape(values, -1), len(x))

    def on(function: Callable, x: np.ndarray) -> np.ndarray:
        return np.asarray(function(x, 0, len(x), None))

    def with_values(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x, column(on(bc.func, x) if len(x) else 0, x)

    def is_a(*kinds: Any) -> bool:
        """A subclass with an error of its own is something else."""
        return any(kind.error is other.error for other in kinds)

    def with_normals(x: np.ndarray) -> tuple[np.ndarray, ...]:
        return *with_values(x), on(bc.boundary_normal, x) if len(x) else x

    def reads_an_unknown() -> bool:
        with unknowns_at(model, [np.nan * value for value in like[1]]):
            return np.isnan(on(bc.func, bc.collocation_points(model.data.train_x_all))).any()

    def periodic(params: Tree, x: jax.Array) -> jax.Array:
        if bc.derivative_order == 0:
            return u(params, x)[bc.component]
        return slope(params, x, jax.numpy.zeros_like(x).at[bc.component_x].set(1))

    has_values = is_a(icbc.DirichletBC, icbc.IC, icbc.NeumannBC)
    if is_a(icbc.OperatorBC, icbc.RobinBC) or (has_values and reads_an_unknown()):
        return _traced(model, bc, lambda X, x, y: bc.error(X, x, y, 0, len(X)), like)
    if is_a(icbc.NeumannBC):
        return ModelTerm(
            lambda params, z: slope(params, z[0], z[2]) - known(z[1]),
            lambda X: with_normals(bc.collocation_points(X)),
        )
    if has_values:
        return ModelTerm(
            lambda params, z: u(params, z[0])[bc.component] - known(z[1]),
            lambda X: with_values(bc.collocation_points(X)),
        )
    if is_a(icbc.PeriodicBC):
        return ModelTerm(lambda params, z: periodic(params, z[0]) - periodic(params, z[1]), pairs)
    if is_a(icbc.PointSetBC):
        readings = (bc.points, column(bc.values, bc.points))
        return ModelTerm(
            lambda params, z: u(params, z[0])[bc.component] - z[1], lambda X: readings, True
        )
    if is_a(icbc.PointSetOperatorBC):
        operator = _traced(model, bc, lambda X, x, y: bc.func(x, y, X), like)
        measured = (operator.points(bc.points), column(bc.values, bc.points))
        return ModelTerm(lambda p, z: operator.residual(p, z[0]) - z[1], lambda X: measured, True)
    if is_a(icbc.Interface2DBC):
        # Its two edges are paired in order, which only the model's own evenly spaced points allow.
        sides = pairs(model.data.train_x_all)
        axes = [on(bc.boundary_normal, x) for x in sides]
        axes = axes if bc.direction == "normal" else [n[:, ::-1] * [1, -1] for n in axes]
        edges = (sides, axes, with_values(sides[0])[1])
        return ModelTerm(
            lambda params, z: sum(u(params, x) @ n for x, n in zip(z[0], z[1])) - known(z[2]),
            lambda X: edges,
            True,
        )
    raise NotImplementedError(
        f"train cannot take a {kind.__name__}, as it serves only DeepXDE's own kinds of condition. "
        "Write it as an OperatorBC, or state the problem for ngd_reblock.fit."
    )


def _traced(model: Any, bc: Any, error: Callable, like: Tree) -> ModelTerm:
    """`error(X, x, y)` may work on X in NumPy. What it finds there goes with each point."""

    def on_batch(X: Any, params: Tree, x: jax.Array) -> jax.Array:
        network = partial(model.net.apply, params[0], training=True)
        with unknowns_at(model, params[1]):
            outputs = network(x)
            try:
                return with_derivatives(bc, partial(error, X, x, outputs), outputs, network)
            except jax.errors.JAXTypeError as cause:
                raise NotImplementedError(
                    f"A {type(bc).__name__} passes the network's output or an unknown to NumPy, "
                    "so train cannot differentiate it. Use jax.numpy on those."
                ) from cause

    def traced(X: np.ndarray) -> Frozen:
        return Frozen.of(partial(on_batch, X), like, X.astype(float))

    first = bc.collocation_points(model.data.train_x_all)[:1]
    one, two = traced(first), traced(np.repeat(first, 2, axis=0))
    is_own = [a.shape != b.shape for a, b in zip(one.constants, two.constants)]
    own_shapes = [a.shape[:1] for a, varies in zip(one.constants, is_own) if varies]
    if len(one.constants) != len(two.constants) or set(own_shapes) - {(1,)}:
        raise NotImplementedError(
            f"train cannot split this {type(bc).__name__} into points. Let its function use X row "
            "by row, or use its first argument instead."
        )

    def points(X: np.ndarray) -> Tree:
        x = bc.collocation_points(X)
        found = traced(x).constants if any(is_own) and len(x) else []
        return x, [np.asarray(c) for c, varies in zip(found, is_own) if varies]

    def residual(params: Tree, z: Tree) -> jax.Array:
        own = (jax.lax.stop_gradient(c)[None] for c in z[1])
        constants = [
            next(own).astype(c.dtype) if varies else c for c, varies in zip(one.constants, is_own)
        ]
        return replace(one, constants=constants)(params, z[0][None])[0]

    return ModelTerm(residual, points)
