"""A jaxpr as a flat graph, any part of which can be evaluated.

Nested calls are inlined, repeated equations merged, and convolutions become products over patches.
"""

import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ngd_reblock import _trees as trees
from ngd_reblock._machine import profile
from ngd_reblock._rows.vectors import in_precision
from ngd_reblock._tracing.elementary import VECTORISED
from ngd_reblock._tracing.patches import convolve
from ngd_reblock._trees import Tree

_CALLS = {"jit", "pjit", "closed_call", "core_call", "remat", "remat2", "checkpoint"}
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call"}
# These lose digits with a matrix's condition number, or depend on the bits of their dtype.
_KEPT_WIDE = {
    *("lu", "cholesky", "qr", "geqrf", "householder_product", "triangular_solve", "eig", "eigh"),
    *(
        "svd",
        "custom_linear_solve",
        "bitcast_convert_type",
        "nextafter",
        "pure_callback",
        "ffi_call",
    ),
}
_MOST_UNROLLED = 4000  # Equations in one loop. Compiling takes time in proportion.


@dataclass(eq=False, repr=False)  # A repr would follow every path through the graph.
class Node:
    """A value. It is `local` if it depends on an argument, and `varies` if on the cotangent."""

    aval: Any
    local: bool = False
    varies: bool = False
    constant: Any = None
    equation: Any = None
    inputs: Sequence["Node"] = ()
    siblings: Sequence["Node"] = ()  # All that its equation gives.
    order: int = -1
    convolution: "Node | None" = None  # What this was, before it became a product over patches.

    @property
    def operation(self) -> str:
        return self.equation.primitive.name if self.equation else "input"

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.aval, "shape", ())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.aval.dtype.itemsize if hasattr(self.aval, "dtype") else 0


@dataclass
class Graph:
    arguments: list[Node]
    results: Tree = None
    has_effects: bool = False  # Such as printing, which `evaluate` leaves out.
    has_loops: bool = False
    has_patches: bool = False
    _unroll: bool = False
    _is_single: bool = False
    _seen: dict[Hashable, list[Node]] = field(default_factory=dict)
    _stacked: dict[Node, Sequence[Node]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        function: Callable,
        point: Tree,
        *cotangent: jax.Array,
        unroll: bool = False,
        single: bool = False,
    ) -> "Graph":
        """The graph of `function(point)` or `function(point, cotangent)`. Unrolling opens scans.

        `single` says that it will only be evaluated in float32, where other rewrites are faster.
        """
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(point, *cotangent)
        fixed = len(closed.in_avals) - len(cotangent)
        arguments = [Node(aval, True, i >= fixed) for i, aval in enumerate(closed.in_avals)]
        graph = cls(arguments, _unroll=unroll, _is_single=single)
        graph.results = jax.tree.unflatten(
            jax.tree.structure(shapes), graph._inline(closed, arguments)
        )
        return graph

    def given(self, *arguments: Tree) -> dict[Node, Any]:
        return dict(zip(self.arguments, jax.tree.leaves(arguments)))

    def _inline(self, closed: Any, arguments: Sequence[Node]) -> list[Node]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        nodes = {var: Node(var.aval, constant=c) for var, c in zip(jaxpr.constvars, consts)}
        nodes.update(zip(jaxpr.invars, arguments))

        def read(atom: Any) -> Node:
            if not isinstance(atom, core.Literal):
                return nodes[atom]
            key = (atom.aval, np.asarray(atom.val).tobytes())
            return self._seen.setdefault(key, [Node(atom.aval, constant=atom.val)])[0]

        for equation in jaxpr.eqns:
            nodes.update(zip(equation.outvars, self._add(equation, [*map(read, equation.invars)])))
        return [read(atom) for atom in jaxpr.outvars]

    def _call(self, function: Callable, inputs: Sequence[Node]) -> list[Node]:
        return self._inline(jax.make_jaxpr(function)(*(node.aval for node in inputs)), inputs)

    def _add(self, equation: Any, inputs: list[Node]) -> list[Node]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            (inner,) = (params[key] for key in ("jaxpr", "call_jaxpr") if key in params)
            return self._inline(inner, inputs)
        if self._is_single and name == "concatenate" and (taken := _as_gather(params, inputs)):
            return self._call(*taken)
        if _wants_patches(equation) and not (self._is_single and _is_plain(equation)):
            self.has_patches = True
            (result,) = results = self._call(partial(convolve, **params), inputs)
            if result.convolution is None:
                result.convolution = replace(result, equation=equation, inputs=inputs)
            return results
        if name == "scan" and 0 < params["length"] * len(params["jaxpr"].eqns) <= _MOST_UNROLLED:
            self.has_loops = True
            if self._unroll:
                return self._unrolled(params, inputs)
        key = _identity(equation, inputs)
        if key not in self._seen:
            local, varies = any(x.local for x in inputs), any(x.varies for x in inputs)
            outputs: list[Node] = []
            outputs += [
                Node(var.aval, local, varies, None, equation, inputs, outputs, len(self._seen))
                for var in equation.outvars
            ]
            self._seen[key] = outputs
            self.has_effects |= bool(equation.effects)
        return self._seen[key]

    def _unrolled(self, params: dict[str, Any], inputs: list[Node]) -> list[Node]:
        fixed, carried = _scan_counts(params)
        carry, turns = inputs[fixed : fixed + carried], range(params["length"])
        made = {}
        for turn in reversed(turns) if params["reverse"] else turns:
            slices = [self._slice(node, turn) for node in inputs[fixed + carried :]]
            results = self._inline(params["jaxpr"], [*inputs[:fixed], *carry, *slices])
            carry, made[turn] = results[:carried], results[carried:]
        stacks = []
        for pieces in zip(*map(made.get, turns)):  # type: ignore[misc]
            stacks += self._call(lambda *x: jnp.concatenate([a[None] for a in x]), pieces)
            self._stacked[stacks[-1]] = pieces
        return [*carry, *stacks]

    def _slice(self, node: Node, turn: int) -> Node:
        if node in self._stacked:
            return self._stacked[node][turn]
        return self._call(partial(jax.lax.index_in_dim, index=turn, keepdims=False), [node])[0]


def _scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """The numbers of a scan's constants and of its carried values."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()  # As JAX 0.12 has them.
    return len(constants), len(carry)


def _wants_patches(equation: Any) -> bool:
    """In float64 a product over patches beats XLA's convolution on a CPU, and cuDNN's on a GPU."""
    is_convolution = equation.primitive.name == "conv_general_dilated"
    return is_convolution and all(atom.aval.size for atom in (*equation.invars, *equation.outvars))


def _is_plain(convolution: Any) -> bool:
    """Whether XLA has a fast float32 kernel for this convolution."""
    params, result = convolution.params, convolution.outvars[0].aval
    groups = (params["feature_group_count"], params["batch_group_count"])
    is_dense = {*groups, *params["lhs_dilation"], *params["rhs_dilation"]} == {1}
    return is_dense and jnp.issubdtype(result.dtype, jnp.floating)


def _as_gather(params: dict[str, Any], pieces: Sequence[Node]) -> tuple[Callable, list] | None:
    """Periodic padding, which joins slices of one array, as a gather. That is twice as fast."""
    axis, source = params["dimension"], max(pieces, key=lambda x: x.size)
    positions: list[int] = []
    for piece in pieces:
        is_slice = piece.operation == "slice" and piece.inputs[0] is source
        if not (piece is source or (is_slice and set(piece.params["strides"] or [1]) == {1})):
            return None
        start = 0 if piece is source else piece.params["start_indices"][axis]
        positions += range(start, start + piece.shape[axis])
    return partial(jnp.take, indices=np.array(positions), axis=axis, mode="clip"), [source]


def _identity(equation: Any, inputs: Sequence[Node]) -> Hashable:
    """A key shared by equations that compute the same value."""
    key = (equation.primitive, tuple(equation.params.items()), tuple(inputs))
    try:
        hash(key)
    except TypeError:
        return object()
    return object() if equation.effects else key


def ancestry(targets: Iterable[Node], given: Iterable[Node] = ()) -> list[Node]:
    """The nodes that lead from `given` to `targets`, inputs first."""
    known, found, waiting = set(given), [], list(targets)
    while waiting:
        if (node := waiting.pop()) not in known:
            known.add(node)
            found.append(node)
            waiting += node.inputs
    return sorted(found, key=lambda node: node.order)


def compute(targets: Tree, given: Mapping[Node, Any], precision: Any = None) -> dict[Node, Any]:
    """The values of `targets` and of all before them. Local ones are made in `precision`."""
    values = dict(given)
    for node in ancestry(jax.tree.leaves(targets), given):
        if node.equation is None:
            values[node] = node.constant
        elif node not in values:
            results = _apply(
                node, [values[x] for x in node.inputs], precision if node.local else None
            )
            for sibling, value in zip(node.siblings, results):
                values.setdefault(sibling, value)
    return values


def evaluate(targets: Tree, given: Mapping[Node, Any], precision: Any = None) -> Tree:
    values = compute(targets, given, precision)
    return jax.tree.map(lambda node: jnp.asarray(values[node]), targets)


def _apply(node: Node, inputs: list, precision: Any) -> Sequence[Any]:
    primitive, params = node.equation.primitive, dict(node.params)
    if precision is not None and node.operation in _WITH_RULES:
        function = core.jaxpr_as_fun(params["call_jaxpr"])
        graph = Graph.of(lambda xs: function(*xs), [x.aval for x in node.inputs], unroll=True)
        return evaluate(graph.results, graph.given(inputs), precision)
    if precision is not None and _keeps_its_dtypes(node):
        inputs = [_as(x, old.aval.dtype) for x, old in zip(inputs, node.inputs)]
    elif precision is not None:
        inputs = [_as(x, in_precision(jax.typeof(x).dtype, precision)) for x in inputs]
        dtype = jax.typeof(inputs[0]).dtype.name if len(inputs) == 1 else ""
        if profile.current().polynomials and (own := VECTORISED.get((node.operation, dtype))):
            return [own(inputs[0], **params)]
        for name in ("new_dtype", "preferred_element_type"):
            if params.get(name) is not None:
                params[name] = in_precision(params[name], precision)
        if "precision" in params:
            params["precision"] = (trees.HIGHEST, trees.HIGHEST)
    with node.equation.ctx.manager:
        result = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return result if primitive.multiple_results else [result]


def _as(value: Any, dtype: Any) -> Any:
    return jnp.asarray(value, dtype) if jnp.issubdtype(dtype, jnp.inexact) else value


def _keeps_its_dtypes(node: Node) -> bool:
    """A nested program has them written into it."""
    parameters = jax.tree.leaves(list(node.params.values()), lambda x: isinstance(x, dict))
    is_nested = any(isinstance(x, core.Jaxpr | core.ClosedJaxpr) for x in parameters)
    return is_nested or node.operation in _KEPT_WIDE


def product_work(node: Node) -> int:
    """The multiplications in a matrix product or a convolution."""
    if node.operation == "dot_general":
        (summed, _), _ = node.params["dimension_numbers"]
        return node.size * math.prod(node.inputs[0].shape[axis] for axis in summed)
    kernel = node.inputs[1]
    return node.size * kernel.size // kernel.shape[node.params["dimension_numbers"].rhs_spec[0]]


def peak_bytes(targets: Tree, outputs: int = 1, given: Iterable[Node] = ()) -> int:
    """The most that one point's values take at once, on the way to `targets`."""
    kept = jax.tree.leaves(targets)
    nodes = [node for node in ancestry(kept, given) if node.local]
    last_use = {x: node for node in nodes for x in node.inputs}
    freed = dict.fromkeys(nodes, 0)
    held = peak = 0
    for node in nodes:
        size = node.nbytes * (outputs if node.varies else 1)
        if node in last_use:
            freed[last_use[node]] += size
        peak = max(peak, held + size)
        held += size - freed[node]
    return peak


def trace_once(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], Any]:
    """A twin of `function` for arguments of these shapes, and the shapes that it returns.

    The user's Python runs once, however often the twin is called and transformed.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    flat, structure = core.jaxpr_as_fun(closed), jax.tree.structure(shapes)
    return lambda *args: jax.tree.unflatten(structure, flat(*jax.tree.leaves(args))), shapes


def warn_unreadable(error: Exception, fallback: str) -> None:
    warnings.warn(
        f"ngd_reblock could not read this model's jaxpr under JAX {jax.__version__} "
        f"({error!r}), so it uses {fallback}: exact, but slower. Please report this.",
        stacklevel=3,
    )
