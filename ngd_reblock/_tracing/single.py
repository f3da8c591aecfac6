"""A float64 function evaluated in float32, by way of its traced program."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from ngd_reblock._tracing.jaxpr import (
    Graph,
    ancestry,
    evaluate,
    product_work,
    trace_once,
    warn_unreadable,
)
from ngd_reblock._trees import Tree

_PRODUCTS = ("dot_general", "conv_general_dilated")


def in_single(function: Callable[[Tree], Tree]) -> Callable[[Tree], Tree]:
    """`function`, with the work on its argument in float32, and results in their own dtypes.

    Work on the weights alone, decompositions, and loops that cannot be unrolled stay as they are.
    """

    def rewritten(x: Tree) -> Tree:
        once, shapes = trace_once(function, x)
        try:
            graph = Graph.of(once, x, unroll=True)
            if not graph.has_effects:
                found = evaluate(graph.results, graph.given(x), jnp.float32)
                return optax.tree.cast_like(found, shapes)
        except Exception as error:
            warn_unreadable(error, "float64")
        return once(x)

    return rewritten


def multiplications(function: Callable[[Tree], Tree], x: Tree) -> int:
    """Those in the float64 products that `in_single` would narrow."""
    once, _ = trace_once(function, x)
    try:
        nodes = ancestry(jax.tree.leaves(Graph.of(once, x, unroll=True).results))
    except Exception:  # Then float32 is not tried, and other readers report the failure.
        return 0
    products = [node for node in nodes if node.local and node.operation in _PRODUCTS]
    wide = [node for node in products if node.aval.dtype in (jnp.float64, jnp.complex128)]
    return sum(map(product_work, wide))
