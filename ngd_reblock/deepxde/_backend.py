"""What DeepXDE's JAX backend lacks: derivatives in conditions, and unknowns read by `.value`.

That backend differentiates only a pair (values, function), and gives a condition the values alone.
So while we trace a model, `dde.grad` is told which function each array of values came from.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import deepxde as dde
import jax


@contextmanager
def unknowns_at(model: Any, values: Sequence[Any]) -> Iterator[None]:
    """Give the model's trainable variables these values, which may be traced."""
    variables = model.external_trainable_variables
    before = [variable.value for variable in variables]
    try:
        for variable, value in zip(variables, values):
            variable.value = value
        yield
    finally:
        for variable, value in zip(variables, before):
            variable.value = value


def with_derivatives(
    bc: Any, error: Callable[[], Any], outputs: jax.Array, network: Callable
) -> jax.Array:
    """`error()`, during which `dde.grad` can differentiate `outputs`, the network's values.

    On the JAX backend a derivative is a pair, and on the others an array. A function that the user
    wrote may expect either, and is tried in that order.
    """
    if isinstance(bc, dde.icbc.OperatorBC | dde.icbc.PointSetOperatorBC):
        misfits = suppress(TypeError, ValueError, AttributeError, IndexError)
        with misfits, _differentiating(bc, outputs, network, as_pairs=True):
            if isinstance(found := error(), jax.Array):
                return found
    with _differentiating(bc, outputs, network, as_pairs=False):
        return error()


@contextmanager
def own_losses(model: Any) -> Iterator[None]:
    """Let the model compute its own losses, for our check and for its history."""

    def error(bc: Any, network: Callable, X: Any, x: jax.Array, y: jax.Array, *rows: int) -> Any:
        return with_derivatives(bc, partial(bc.error, X, x, y, *rows), y, network)

    def losses(*arguments: Any, aux: list) -> list:
        data, (network, *unknowns) = copy.copy(model.data), aux
        data.bcs = [SimpleNamespace(error=partial(error, bc, network)) for bc in data.bcs]
        with unknowns_at(model, unknowns[0] if unknowns else []):
            return type(data).losses(data, *arguments, aux=aux)

    with patch.object(model.data, "losses", losses):
        yield


@contextmanager
def _differentiating(
    bc: Any, outputs: jax.Array, network: Callable, as_pairs: bool
) -> Iterator[None]:
    pairs = {id(outputs): (outputs, network)}

    def derivative(original: Callable, ys: Any, *arguments: Any, **options: Any) -> Any:
        if isinstance(ys, tuple):
            return original(ys, *arguments, **options)
        if id(ys) not in pairs:
            raise NotImplementedError(
                f"A {type(bc).__name__} can differentiate only the network's whole output, or a "
                "derivative of it. Pick a component with i=, as in dde.grad.jacobian(y, x, i=0)."
            )
        found = original(pairs[id(ys)], *arguments, **options)
        pairs[id(found[0])] = found
        return found if as_pairs else found[0]

    with ExitStack() as stack:
        stack.callback(dde.grad.clear)  # It would keep this trace's values.
        for name in ("jacobian", "hessian"):
            replacement = partial(derivative, getattr(dde.grad, name))
            stack.enter_context(patch.object(dde.grad, name, replacement))
        yield
