"""A model evaluated by way of its traced program, in float32 or with faster convolutions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax

from ngd_reblock._tracing import jaxpr
from ngd_reblock._tracing.jaxpr import Graph, trace_once
from ngd_reblock._trees import Tree

Function = Callable[[Tree], Tree]


def with_patches(function: Function) -> Function:
    """`function`, with the convolutions that are faster so done as products over patches."""
    return partial(_rewritten, function, None)


def in_single(function: Function) -> Function:
    """`function`, with the work on its argument in float32, and results in their own dtypes.

    Work on the weights alone, decompositions, and loops that cannot be unrolled stay as they are.
    """
    return partial(_rewritten, function, jnp.float32)


def _rewritten(function: Function, precision: Any, x: Tree) -> Tree:
    once, shapes = trace_once(function, x)
    try:
        graph = Graph.of(once, x, unroll=bool(precision), single=bool(precision))
        if (graph.has_patches or precision) and not graph.has_effects:
            found = jaxpr.evaluate(graph.results, graph.given(x), precision)
            return optax.tree.cast_like(found, shapes)
    except Exception as error:
        jaxpr.warn_unreadable(error, "float64" if precision else "the model as it is")
    return once(x)


def working_bytes(function: Function, x: Tree) -> int:
    """The most memory that `function(x)` has in use at once, apart from its constants."""
    return jaxpr.peak_bytes(_results(function, x, unroll=False))


def multiplications(function: Function, x: Tree) -> int:
    """Those in the float64 products that `in_single` would narrow."""
    return sum(
        jaxpr.product_work(node)
        for node in jaxpr.ancestry(_results(function, x, unroll=True))
        if node.local and node.operation in ("dot_general", "conv_general_dilated")
        if node.aval.dtype in (jnp.float64, jnp.complex128)
    )


def _results(function: Function, x: Tree, unroll: bool) -> list[jaxpr.Node]:
    once, _ = trace_once(function, x)
    try:
        return jax.tree.leaves(Graph.of(once, x, unroll=unroll).results)
    except Exception:  # These counts only choose sizes, and `_rewritten` reports the failure.
        return []
