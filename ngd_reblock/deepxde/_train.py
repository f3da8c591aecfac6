"""`train`: a DeepXDE model's terms go to `fit`, and the result goes back into the model."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import deepxde as dde
import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock._machine.compiling import shared_jit
from ngd_reblock._pinn.fit import FitResult, Host, fit
from ngd_reblock._pinn.solutions import Corrected
from ngd_reblock._trees import Tree
from ngd_reblock.deepxde._backend import own_losses
from ngd_reblock.deepxde._terms import ModelTerm, condition, equation, output

# Many steps on fresh points beat a few on thousands.
_MOST_INSIDE, _MOST_ON_A_BOUNDARY = 512, 128
_MOST_DRAWS = 100  # For one batch.
_HISTORY_EVERY = 100


def train(model: Any, steps: int = 500, *, progress: bool = True, **options: Any) -> FitResult:
    """Train a compiled `dde.Model` in place of `model.train`, in float64, on fresh points.

    The model gets the best parameters and unknowns, and its `losshistory` and `train_state`. So it
    does if the run is interrupted. The result has an estimate of the error, and a corrected
    `solution(x)` for one point.

    Args:
        model: with `PDE` or `TimePDE` data, on the JAX backend. Its optimiser is not used.
        steps: the most steps.
        progress: show a progress bar.
        **options: for `fit`. The terms are "pde", and then "bc0", "bc1", … in the model's order.
            They are balanced, unless the model has `loss_weights` and no `noise` is given.

    Returns:
        The result of `fit`.

    Examples:
        >>> import deepxde as dde  # With DDE_BACKEND=jax.
        >>> from ngd_reblock.deepxde import train
        >>> span = dde.geometry.TimeDomain(0, 1)
        >>> start = dde.icbc.IC(span, lambda t: 1, lambda t, is_initial: is_initial)
        >>> ode = lambda t, y: dde.grad.jacobian(y, t)[0] + y[0]
        >>> data = dde.data.PDE(span, ode, start, 32, 2)
        >>> model = dde.Model(data, dde.nn.FNN([1, 8, 1], "tanh", "Glorot normal"))
        >>> model.compile("adam", lr=1e-3, verbose=0)
        >>> train(model, steps=100, progress=False).error < 1e-3
        True
    """
    _check(model)
    data, seen, callback = model.data, {0: model.params}, options.pop("callback", None)
    before, is_double = model.train_state.step, jax.config.read("jax_enable_x64")

    def watch(step: int, params: Tree, state: Any) -> Any:
        if step % _HISTORY_EVERY == 0:
            seen[step] = params
        return callback is not None and callback(step, params, state)

    def hand_back(last: int, best: Tree) -> None:
        with jax.enable_x64(is_double), own_losses(model):
            for step, params in (seen | {last: best}).items():
                _record(model, before + step, params, is_best=step == last)
        seen.clear()

    def solution(params: Tree, point: Tree) -> jax.Array:
        """With no equation, the error is measured at a condition's points, which begin with x."""
        return output(model, params, jax.tree.leaves(point)[0] if data.pde is None else point)

    with jax.enable_x64(True):
        params = _as_floats(model.params)
        terms = {} if data.pde is None else {"pde": equation(model)}
        terms |= {f"bc{i}": condition(model, bc, params) for i, bc in enumerate(data.bcs)}
        own = {name: _as_floats(term.points(data.train_x_all)) for name, term in terms.items()}
        is_weighted = model.loss_weights is not None and not options.get("noise")
        residuals = _residuals(model, terms, params, own, is_weighted)
        counts = {name: _count(points) for name, points in own.items()}
        defaults = dict(
            key=jax.random.key(np.random.randint(2**31)),  # As `dde.config.set_random_seed` says.
            weights=None if is_weighted else "auto",
            solution=solution,
        )
        draw = partial(_draw, data, terms, counts)
        host = Host(watch, hand_back, "pde" if "pde" in terms else None)
        ours = dict(progress=progress, callback=host)
        settings: dict[str, Any] = defaults | options | ours
        result = fit(residuals, params, draw=draw, steps=steps, **settings)
    hand_back(result.steps, result.params)
    if is_double:
        return result
    # The correction is a sum of large terms that cancel, and float32 would ruin it.
    return replace(result, solution=Corrected(settings["solution"], model.params, {}))


def _record(model: Any, step: int, params: Tree, is_best: bool) -> None:
    """Give the model these parameters, and let it add them to its own history."""
    model.params = _as_floats(params)
    model.net.params = model.params[0]
    for variable, value in zip(model.external_trainable_variables, model.params[1]):
        variable.value = value
        model.outputs.clear_cache()  # An output transform may have read the old value.
    model.train_state.step = model.train_state.iteration = step
    model.train(iterations=0, verbose=0, disregard_previous_best=is_best)


def _check(model: Any) -> None:
    if (backend := dde.backend.backend_name) != "jax":
        raise NotImplementedError(
            f"DeepXDE's backend is {backend}, and train needs jax. Set DDE_BACKEND=jax before "
            "importing deepxde."
        )
    if not isinstance(model, dde.Model) or model.params is None:
        raise ValueError('train needs a compiled dde.Model. Call model.compile("adam", lr=1e-3).')
    data = model.data
    # Integral and fractional data inherit `losses`, but never call it.
    kind, methods = type(data), ("losses", "losses_train")
    if any(getattr(kind, name) is not getattr(dde.data.PDE, name) for name in methods):
        raise NotImplementedError(
            f"train takes PDE or TimePDE data, not {kind.__name__}. State the problem for "
            "ngd_reblock.fit, where the nodes of a quadrature can make up one point."
        )
    if data.auxiliary_var_fn is not None:
        raise NotImplementedError("train has no auxiliary_var_function. Compute it inside pde.")
    if model.net.regularizer is not None:
        raise NotImplementedError("train has no regularization. Build the network without it.")
    if 0 in data.num_bcs:
        raise ValueError(
            f"Condition {data.num_bcs.index(0)} has no points. Check its on_boundary, and raise "
            "num_boundary or num_initial."
        )


def _residuals(
    model: Any, terms: dict[str, ModelTerm], params: Tree, own: Tree, is_weighted: bool
) -> dict[str, Callable]:
    """Scaled to give the model's own loss, and checked against it on the model's own points."""

    def parts(name: str, params: Tree, point: Tree) -> list[jax.Array]:
        return jax.tree.leaves(terms[name].residual(params, point))

    @shared_jit
    def losses(params: Tree, points: Tree) -> dict[str, list]:
        found = {n: jax.vmap(partial(parts, n, params))(points[n]) for n in terms}
        return jax.tree.map(lambda values: jnp.mean(values**2), found)

    # Other values of the unknowns show a term in which we took one for a constant.
    params = [params[0], [1.25 * value + 0.125 for value in params[1]]]
    ours = losses(params, own)
    for position in range(len(params[1])):
        spoilt = [np.nan * x if i == position else x for i, x in enumerate(params[1])]
        if np.isfinite(jax.tree.leaves(losses([params[0], spoilt], own))).all():
            warnings.warn(
                f"No equation or condition reads the unknown external_trainable_variables"
                f"[{position}], so it will not be trained. Read its .value inside their functions.",
                stacklevel=3,
            )
    names = [name for name in terms for _ in ours[name]]
    weights = np.broadcast_to(1.0 if model.loss_weights is None else model.loss_weights, len(names))
    ours = weights * np.concatenate([ours[name] for name in terms])
    model.outputs_losses_train.clear_cache()  # An earlier trace took `.value` for a constant.
    with own_losses(model):
        _, theirs = model.outputs_losses_train(params, _as_floats(model.data.train_x), None)
    if (differs := ~np.isclose(ours, theirs, rtol=1e-2, atol=1e-12, equal_nan=True)).any():
        raise NotImplementedError(
            f"The model's loss for {names[differs.argmax()]!r} is not the mean square of a "
            'residual at each point, which train needs. Compile it with loss="MSE", and let no '
            "function mix its points, as a mean over them does. An Interface2DBC cannot read "
            "an unknown."
        )

    def scaled(name: str, params: Tree, point: Tree) -> list[jax.Array]:
        factors = (weights if is_weighted else np.ones(len(names)))[np.array(names) == name]
        return [r * (w / r.size) ** 0.5 for r, w in zip(parts(name, params, point), factors)]

    return {name: partial(scaled, name) for name in terms}


def _draw(data: Any, terms: dict[str, ModelTerm], counts: dict[str, int], key: jax.Array) -> Tree:
    """Each term has as many points in every batch, though the geometry's share for it varies."""
    fresh = copy.copy(data)
    fresh.train_distribution, fresh.train_x_all = "pseudo", None
    sets, batch = [fresh.train_points()], {}
    for name, term in terms.items():
        most = _MOST_INSIDE if name == "pde" else _MOST_ON_A_BOUNDARY
        wanted = counts[name] if term.is_fixed else min(counts[name], most)
        while (count := _count(found := term.points(np.vstack(sets)))) < wanted:
            if len(sets) == _MOST_DRAWS:
                raise ValueError(
                    f"Random points of the geometry never fall where {name!r} holds. Give those "
                    "points as anchors, or as a PointSetBC."
                )
            fresh.train_x_all = None
            sets.append(fresh.train_points())
        kept = np.sort(np.random.permutation(count)[:wanted])
        batch[name] = jax.tree.map(lambda x, kept=kept: np.asarray(x, float)[kept], found)
    return batch


def _count(points: Tree) -> int:
    return len(jax.tree.leaves(points)[0])


def _as_floats(tree: Tree) -> Tree:
    """Of the widest kind that JAX's present mode has."""
    return jax.tree.map(lambda x: jnp.asarray(np.asarray(x), float), tree)
