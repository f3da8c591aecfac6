"""Keep a CPU's programs clear of a deadlock in jaxlib's batched LAPACK calls.

A call with enough work hands pieces to XLA's threads, and blocks its own until they are done. As
many such calls at once as there are threads wait for good, and a determinant's derivative has
two. So each is cut into pieces that jaxlib runs in place.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp

from ngd_reblock._machine import profile
from ngd_reblock._machine.programs import rebuilt
from ngd_reblock._trees import Tree

_LEAST_SHARED_OUT = 200_000  # Flops, in jaxlib 0.10.
# Upper bounds on what jaxlib counts for a real matrix, in units of rows · columns · the larger.
_COSTS = dict(lu=1, cholesky=1, triangular_solve=1, qr=4, geqrf=4, householder_product=4)
_COSTS |= dict.fromkeys(("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"), 50)


def in_place(function: Callable[..., Tree]) -> Callable[..., Tree]:
    if profile.current().wide:
        return function

    @cache
    def fields(jaxpr: Any) -> dict[str, Any]:
        equations = [_equation(old, fields) for old in jaxpr.eqns]
        is_same = all(new is old for new, old in zip(equations, jaxpr.eqns))
        return {} if is_same else dict(eqns=equations)

    def rewritten(*arguments: Tree) -> Tree:
        # Within a jit, so that only one equation is evaluated again.
        once = jax.jit(lambda *x: function(*x))
        closed, shapes = jax.make_jaxpr(once, return_shape=True)(*arguments)
        jaxpr = rebuilt(closed, fields).jaxpr
        found = jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return rewritten


def _equation(old: Any, fields: Callable) -> Any:
    if old.primitive.name not in _COSTS:
        params = {name: rebuilt(value, fields) for name, value in old.params.items()}
        is_same = all(params[name] is value for name, value in old.params.items())
        return old if is_same else old.replace(params=params)
    avals = [atom.aval for atom in old.invars]
    matrix = avals[-1] if old.primitive.name == "triangular_solve" else avals[0]
    *batch, rows, columns = matrix.shape
    cost = _COSTS[old.primitive.name] * rows * columns * max(rows, columns)
    cost *= 3 if jnp.issubdtype(matrix.dtype, jnp.complexfloating) else 1
    size = max((_LEAST_SHARED_OUT - 1) // max(cost, 1), 1)
    if math.prod(batch) <= size:
        return old

    def in_pieces(*operands: jax.Array) -> Tree:
        one = partial(old.primitive.bind, **old.params)
        flat = [jax.lax.collapse(x, 0, len(batch)) for x in operands]
        found = jax.lax.map(lambda own: one(*own), flat, batch_size=size)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), found)

    with old.ctx.manager:
        (call,) = jax.make_jaxpr(jax.jit(in_pieces))(*avals).eqns
    return call.replace(invars=old.invars, outvars=old.outvars)
