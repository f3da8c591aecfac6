"""Turn what a function closes over into arguments, for `jax.shard_map`.

An array's type names its mesh. Inside `shard_map` the mesh is manual, and an array that came in
by closure still has the outer type, which many operations refuse. So the function is traced where
no mesh is set and any type will do, and the types in its jaxpr are then made manual.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
from jax.extend import core
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from ngd_reblock._machine.programs import rebuilt
from ngd_reblock._trees import Tree


def opened(
    function: Callable[..., Tree], specs: tuple, axes: dict[str, int]
) -> tuple[Callable[..., Tree], list]:
    """`function` as `f(*arguments, captured)` for use in a `shard_map` over `axes`, and `captured`.

    `specs` has a `ShapeDtypeStruct` without sharding for each array of the arguments.
    """
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        closed, result = jax.make_jaxpr(function, axis_env=list(axes.items()), return_shape=True)(
            *specs
        )

    def replay(*arguments: Tree) -> Tree:
        jaxpr = _made_manual(closed).jaxpr
        outputs = jax.core.eval_jaxpr(jaxpr, arguments[-1], *jax.tree.leaves(arguments[:-1]))
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return replay, list(closed.consts)


def _made_manual(closed: Any) -> Any:
    """A copy in which every type, sharding and equation belongs to the present mesh."""
    mesh = jax.sharding.get_abstract_mesh()
    context = jax.make_jaxpr(jax.lax.neg)(0.0).eqns[0].ctx

    def whole(rank: int) -> NamedSharding:
        return NamedSharding(mesh, PartitionSpec(*[None] * rank))

    def retyped(aval: Any) -> Any:
        return aval.update(sharding=whole(aval.ndim)) if hasattr(aval, "sharding") else aval

    @cache
    def variable(old: Any) -> Any:
        return type(old)(retyped(old.aval))

    def atoms(old: list) -> list:
        return [
            core.Literal(a.val, retyped(a.aval)) if isinstance(a, core.Literal) else variable(a)
            for a in old
        ]

    def equation(old: Any) -> Any:
        params = {name: parameter(value) for name, value in old.params.items()}
        return old.replace(
            invars=atoms(old.invars), outvars=atoms(old.outvars), params=params, ctx=context
        )

    @cache
    def fields(old: Any) -> dict[str, Any]:
        names = {name: atoms(getattr(old, name)) for name in ("constvars", "invars", "outvars")}
        return dict(eqns=[equation(eqn) for eqn in old.eqns], **names)

    def parameter(value: Any) -> Any:
        if isinstance(value, NamedSharding):
            return whole(len(value.spec))
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(parameter, value))
        return rebuilt(value, fields)

    return rebuilt(closed, fields)
