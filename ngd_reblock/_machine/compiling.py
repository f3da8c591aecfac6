"""Calls that users make outside `jax.jit`: compiled once, and never stale.

At each call the user's function is traced afresh, on one point. Its jaxpr is the key in
`jax.jit`'s own cache, and the arrays that it reads are arguments.
"""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock import _checks as checks
from ngd_reblock import _trees as trees
from ngd_reblock._machine import profile
from ngd_reblock._machine.devices import Devices
from ngd_reblock._machine.programs import ProgramKey, contents
from ngd_reblock._trees import Tree

_COMPILINGS_BEFORE_WARNING = 6  # In a row.


@dataclass(frozen=True)
class _Program:
    key: Hashable
    result: Any  # The structure of the result.
    jaxpr: Any = field(compare=False)


@lru_cache(256)
def _first_equal(program: _Program) -> _Program:
    return program


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Frozen:
    """What a function computed when it was traced. A pytree of the arrays that it read."""

    program: _Program = field(metadata=dict(static=True))
    constants: list

    @classmethod
    def of(cls, function: Callable[..., Tree], *examples: Tree) -> "Frozen":
        # JAX keeps the traces of a function that it has seen, so it gets a new one.
        with profile.full_products():
            closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*examples)
        program = _Program(ProgramKey(closed.jaxpr).value, jax.tree.structure(shapes), closed.jaxpr)
        is_ready = jax.Array | jax.Ref  # A NumPy array is copied, since its owner may change it.
        return cls(
            program,
            [c if isinstance(c, is_ready) else jax.device_put(np.array(c)) for c in closed.consts],
        )

    def __call__(self, *arguments: Tree) -> Tree:
        found = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(arguments))
        return self.program.result.unflatten(found)

    @property
    def shapes(self) -> Tree:
        avals = [atom.aval for atom in self.program.jaxpr.outvars]
        return self.program.result.unflatten(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals)

    def with_derivative(self, x: Tree, *others: Tree) -> "Frozen":
        """Keyed also on its custom rules for a derivative in the first argument."""
        if not ProgramKey(self.program.jaxpr).has_rules:
            return self

        def derivative(reverse: bool, function: Frozen, x: Tree, others: Tree) -> Tree:
            if not reverse:
                return jax.jvp(lambda x: function(x, *others), (x,), (x,))
            value, pullback = jax.vjp(lambda x: function(x, *others), x)
            return pullback(value)

        try:
            closed = jax.make_jaxpr(partial(derivative, True))(self, x, others)
        except (ValueError, NotImplementedError):  # As with a while_loop.
            closed = jax.make_jaxpr(partial(derivative, False))(self, x, others)
        key = (self.program.key, ProgramKey(closed.jaxpr).value, *map(contents, closed.consts))
        return Frozen(_Program(key, self.program.result, self.program.jaxpr), self.constants)

    def interned(self) -> "Frozen":
        """`jax.jit` compares its keys at each call, which is quick only if they are one object.

        It may have an earlier function's derivative rules, unless `with_derivative` came first.
        """
        return Frozen(_first_equal(self.program), self.constants)


def sized_jit(function: Callable, entries: float, static: int = 0) -> Callable:
    """`jax.jit` for a call that is never traced, on a problem whose Jacobian has so many entries.

    The first `static` arguments are static. A small problem is compiled with less optimisation.
    """
    return _jit(function, static, is_small(entries))


def is_small(entries: float) -> bool:
    return entries < profile.current().least_to_optimise


@cache
def _jit(function: Callable, static: int, is_quick: bool) -> Callable:
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if version("jaxlib").startswith("0.10."):  # Later releases have only the newer emitters.
        options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(
        function, static_argnums=range(static), compiler_options=options if is_quick else None
    )


def shared_jit(function: Callable[..., Tree], entries: int = 0) -> Callable[..., Tree]:
    """Like `sized_jit`, but all functions that trace to one program share its compilation."""
    traces: dict[Hashable, Frozen] = {}

    def call(*args: Tree) -> Tree:
        leaves, structure = jax.tree.flatten(args)
        if (kind := (structure, *map(jax.typeof, leaves))) not in traces:
            traces[kind] = Frozen.of(function, *args).interned()
        return sized_jit(Frozen.__call__, entries)(traces[kind], *args)

    return call


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number | float | complex)


def can_freeze(arrays: Tree) -> bool:
    """Not under the caller's own jit, which decides when to trace, nor for work on a mesh."""
    is_off = getattr(jax.config, "jax_disable_jit", False)
    return not (is_off or trees.is_traced(arrays) or Devices.holding(arrays).axes)


def spec_of(array: Any, *, drop: int = 0) -> jax.ShapeDtypeStruct:
    """The type of an array, less its first `drop` axes."""
    dtype = jax.dtypes.canonicalize_dtype(jnp.result_type(checks.native("An array", array)))
    return jax.ShapeDtypeStruct(jnp.shape(array)[drop:], dtype)


def frozen_schedules(values: Tree, count: jax.Array) -> Tree:
    if not can_freeze(count):
        return values
    return jax.tree.map(lambda x: Frozen.of(x, count) if callable(x) else x, values)


def call_compiled(function: Callable[..., Any], settings: Hashable, *args: Tree) -> Any:
    """`function(settings, *args)` as one program.

    Where a leaf of `args` is not an array, it may run any Python, so the whole call is traced.
    Dead-code elimination is what drops the Jacobian, so the call must never run op by op.
    """
    leaves, structure = jax.tree.flatten(args)
    arrays = [checks.native("An array", leaf) if is_array(leaf) else None for leaf in leaves]

    def call(arrays: list) -> Any:
        merged = [leaf if array is None else array for array, leaf in zip(arrays, leaves)]
        with profile.full_products():
            return function(settings, *jax.tree.unflatten(structure, merged))

    if trees.is_traced(arrays) or getattr(jax.config, "jax_disable_jit", False):
        return jax.jit(call)(arrays)
    if any(array is None and not isinstance(x, int) for array, x in zip(arrays, leaves)):
        function, settings, args = _replay, None, (Frozen.of(call, arrays), arrays)
    else:
        args = jax.tree.unflatten(
            structure, [x if a is None else a for a, x in zip(arrays, leaves)]
        )
    nodes = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, Frozen))
    streak = _streak(function, settings, *map(_outline, nodes))
    before = streak[0]
    result = _run(function, settings, _Counter(streak), *args)
    streak[0] *= streak[0] > before
    if streak[0] == _COMPILINGS_BEFORE_WARNING:
        warnings.warn(
            "Your function (a residual_fn, log_psi, row_fn, draw or schedule) was traced anew and "
            f"compiled in each of the last {streak[0]} calls, since a Python number or a callback "
            "in it changed each time. This is slow. Make what changes a JAX array.",
            stacklevel=4,
        )
    return result


@dataclass(frozen=True)
class _Counter:
    streak: list[int] = field(compare=False)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _run(function: Callable[..., Any], settings: Hashable, counter: _Counter, *args: Tree) -> Any:
    counter.streak[0] += 1
    with profile.full_products():
        return function(settings, *args)


def _replay(settings: None, whole: Frozen, arrays: list) -> Any:
    return whole(arrays)


@lru_cache(128)
def _streak(*kind_of_call: Hashable) -> list[int]:
    return [0]


def _outline(node: Any) -> Hashable:
    if isinstance(node, Frozen):
        return hash(tuple(eqn.primitive for eqn in node.program.jaxpr.eqns))
    return jnp.shape(node)
