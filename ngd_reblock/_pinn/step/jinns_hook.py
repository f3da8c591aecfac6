"""A jinns loss as residuals, through the hook that `jinns.solve` has for optimisers."""

from dataclasses import fields
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ngd_reblock._trees import Tree

# Each term of a jinns loss, and the fields of a batch that may hold its points.
_POINTS = {
    "dyn_loss": ("domain_batch", "temporal_batch"),
    "boundary_loss": ("border_batch",),
    "initial_condition": ("initial_batch",),
    "observations": ("obs_batch_dict",),
}


def jinns_hook() -> dict[str, Any]:
    """The `extra_optax_args_and_kwargs` with which `jinns.solve` drives `reblock`.

    The loss keeps its weights and its `derivative_keys`. It needs a network that is evaluated
    point by point, so not a SPINN, and no normalisation term.

    Returns:
        A dict to pass to `jinns.solve`, together with `optimizer=rb.reblock()`.

    Examples:
        >>> options = dict(optimizer=rb.reblock(), extra_optax_args_and_kwargs=rb.jinns_hook())
    """
    return {"residual_fn": get_residual_fn, "batch": get_batch}


# jinns calls a function whose name starts with "get" on its own variables of the same names.
def get_residual_fn(loss: Any, params: Tree, batch: Any) -> dict[str, Any]:
    return {name: partial(_residual, loss, *at) for name, at in _terms(loss, params, batch).items()}


def get_batch(loss: Any, params: Tree, batch: Any) -> dict[str, Any]:
    return {name: _points(batch, *at) for name, at in _terms(loss, params, batch).items()}


def _terms(loss: Any, params: Tree, batch: Any) -> dict[str, tuple[str, int]]:
    """A term for each equation and each set of observations, as its kind and its position."""
    if getattr(loss, "norm_samples", None) is not None or "SPINN" in type(loss.u).__name__:
        raise ValueError(
            "reblock needs a residual at each point, which a SPINN or a normalisation term does "
            "not have. Use a PINN, and write any integral as a term of your own for rb.fit."
        )
    values = jax.eval_shape(lambda: loss.evaluate_per_sample(params, batch))
    return {
        f"{kind} {position}": (kind, position)
        for kind in _POINTS
        for position, value in enumerate(_members(values, kind))
        if value is not None
    }


def _members(components: Any, kind: str) -> tuple:
    value = getattr(components, kind, None)
    # A boundary term's tuple is over the facets, which share their points and their weight.
    return value if isinstance(value, tuple) and kind != "boundary_loss" else (value,)


def _points(batch: Any, kind: str, position: int) -> Any:
    """The batch with this term's number of points in every field. The others go unused."""
    own = [getattr(batch, field.name) for field in fields(batch) if field.name in _POINTS[kind]]
    own = own[0][position] if kind == "observations" else own
    # An ODE's initial condition has no points, unless the equation's parameters are sampled.
    leaves = jax.tree.leaves((own, batch.param_batch_dict))
    index = jnp.arange(len(leaves[0]) if leaves else 1)
    return jax.tree.map(lambda leaf: leaf[index % len(leaf)], batch)


def _residual(loss: Any, kind: str, position: int, params: Tree, point: Any) -> Tree:
    values = loss.evaluate_per_sample(params, jax.tree.map(lambda leaf: leaf[None], point))
    weight = _members(loss.loss_weights, kind)[position]
    return jax.tree.map(lambda value: jnp.sqrt(weight) * value, _members(values, kind)[position])
