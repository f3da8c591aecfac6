"""The form that holds each layer's input and its output's cotangent, over all tokens or positions.

A weight's gradient is followed back through linear work that is the same for every point (masks,
gathers, transforms, stacking) to products of an input and a cotangent. Only those operands are
held. The products sum over points as they sum over tokens, and the shared work is done once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._machine import profile
from ngd_reblock._machine.chunks import map_points
from ngd_reblock._rows.implicit import ImplicitPart
from ngd_reblock._rows.vectors import (
    Vector,
    flat_size,
    flatten,
    in_precision,
    sum_of_rows,
    unflatten,
    with_precision,
)
from ngd_reblock._tracing.form import Layout, TermCost
from ngd_reblock._tracing.gradient import Gradient
from ngd_reblock._tracing.jaxpr import Graph, Node, evaluate, peak_bytes, product_work
from ngd_reblock._tracing.products import layer_at, summed_products, through_layers, varying_side
from ngd_reblock._trees import Tree

_MOVES = {
    *("reshape", "squeeze", "expand_dims", "transpose", "broadcast_in_dim", "rev", "tile", "copy"),
    *("pad", "slice", "split", "concatenate", "stack", "unstack", "gather", "dynamic_slice"),
}
_SUMS = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "fft", "select_n", "name"),
    *("scatter-add", "scatter_add", "dynamic_update_slice", "sharding_constraint"),
}
_SCALINGS = {"mul", "div", "dot_general"}
_REAL_LINEAR = {"convert_element_type", "real", "imag", "conj", "complex"}


@dataclass(frozen=True)
class Cut:
    """Where one term's gradient is cut."""

    gradient: Gradient
    graph: Graph
    layout: Layout
    products_of: list[list[Node] | None]  # For each leaf. None gives it dense rows.

    @classmethod
    def of(cls, gradient: Gradient, graph: Graph, layout: Layout) -> "Cut":
        outputs = gradient.output.size

        def if_smaller(leaf: Node) -> list[Node] | None:
            found = _products_behind(leaf, jnp.issubdtype(layout.dtype, jnp.complexfloating))
            if found is None or _held_size(found, outputs) >= outputs * leaf.size:
                return None
            return found

        return cls(gradient, graph, layout, [if_smaller(leaf) for leaf in graph.results[1]])

    @property
    def products(self) -> list[Node]:
        return list(dict.fromkeys(node for found in self.products_of for node in found or ()))

    @property
    def results(self) -> list[Node]:
        """Where the products stand in the graph. A convolution is only beside it."""
        return [product.siblings[0] for product in self.products]

    def pick(self, leaves: Sequence, *, dense: bool) -> list:
        return [leaf for leaf, found in zip(leaves, self.products_of) if (found is None) == dense]

    def cost(self) -> TermCost:
        outputs, itemsize = self.gradient.output.size, self.layout.dtype.itemsize
        dense = sum(
            flat_size(s, self.layout.dtype) for s in self.pick(self.layout.specs, dense=True)
        )
        inputs, cotangents = _held(self.products)
        held = sum(_reals(x, self.layout) * x.size for x in inputs) / outputs
        held += sum(_reals(g, self.layout) * g.size for g in cotangents)
        sums = sum(_reals(p, self.layout) ** 2 * product_work(p) for p in self.products)
        written = peak_bytes(self.pick(self.graph.results[1], dense=False), outputs, self.results)
        written = max(written / outputs, sum(p.nbytes for p in self.products)) + dense * itemsize
        working = self.gradient.activations + (held + dense) * itemsize
        operands = sum(
            _reals(x, self.layout) * x.size / (1 if x.varies else outputs)
            for product in self.products
            for x in product.inputs
        )
        return TermCost(
            outputs,
            held + dense,
            sums / outputs + dense,
            working=working,
            written=written,
            moved=2 * operands + dense,  # A temporary of about their size is made on the way.
            kernels=1 + len(self.products),
        )

    def capture(self, point: Tree) -> tuple[jax.Array, tuple]:
        """A point's residual, and what is held for it."""
        inputs, cotangents = _held(self.products)
        value, leaves = self.graph.results
        targets = (value, inputs, cotangents, self.pick(leaves, dense=True))

        def one_output(cotangent: jax.Array) -> tuple:
            *found, dense = evaluate(targets, self.graph.given(point, cotangent))
            return *found, flatten(dense, self.layout.dtype)

        residual, *held = jax.vmap(one_output, out_axes=(None, None, 0, 0))(self.gradient.basis)
        values = _balanced(self.products, dict(zip(inputs + cotangents, held[0] + held[1])))
        held[:2] = ([values[node] for node in nodes] for nodes in (inputs, cotangents))
        return residual.astype(self.layout.dtype), tuple(held)

    def combine(self, held: tuple, y: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        inputs, cotangents, dense = held

        def weigh(rows: jax.Array) -> jax.Array:
            weights = y.reshape(*y.shape, *(1,) * (rows.ndim - 2))
            return reduce(jnp.add, (weights[:, i] * rows[:, i] for i in range(y.shape[1])))

        pairs = self._operands(inputs, [weigh(g) for g in cotangents], y.dtype)
        sums = summed_products(self.products, pairs)
        return sums, sum_of_rows(y, dense)

    def transposed(self, held: tuple, sums: tuple[list[jax.Array], jax.Array]) -> jax.Array:
        """The transpose of `combine`. Each input goes through its layer once for all outputs."""
        inputs, cotangents, dense = held
        total = trees.matmul(dense, sums[1])
        pairs = self._operands(inputs, cotangents, dense.dtype)
        for share in through_layers(self.products, pairs, sums[0]):
            total += trees.cast(share, total.dtype)
        return total

    def _operands(
        self, inputs: list, cotangents: list, precision: Any
    ) -> list[tuple[jax.Array, jax.Array]]:
        """Each product's input and cotangent, for a chunk of points."""
        sources, varying = _held(self.products)
        wanted = [node.inputs[1 - varying_side(node)] for node in self.products]
        made = (
            jax.vmap(
                lambda own: evaluate(wanted, dict(zip(sources, own)), precision),
                axis_size=len(cotangents[0]),
            )(with_precision(inputs, precision))
            if wanted
            else []
        )
        held = dict(zip(varying, cotangents))
        made = with_precision(made, precision)
        return [(a, held[node.inputs[varying_side(node)]]) for a, node in zip(made, self.products)]

    def finish(self, sums: tuple[list[jax.Array], jax.Array]) -> Vector:
        return self._leaves(dict(zip(self.results, sums[0])), sums[1])

    def write(self, held: tuple, precision: Any) -> Vector:
        def row(inputs: list, cotangents: list, dense: jax.Array) -> Vector:
            return self._leaves(
                dict(zip(sum(_held(self.products), []), inputs + cotangents)), dense
            )

        inputs, cotangents, dense = with_precision(held, precision)
        if not profile.current().wide:
            return jax.vmap(jax.vmap(row, (None, 0, 0)))(inputs, cotangents, dense)
        # With an input for each output, XLA writes the rows in their final order at once.
        inputs = [jnp.repeat(x[:, None], dense.shape[1], axis=1) for x in inputs]
        return jax.vmap(jax.vmap(row))(inputs, cotangents, dense)

    def _leaves(self, given: dict[Node, jax.Array], dense: jax.Array) -> Vector:
        specs = [
            jax.ShapeDtypeStruct(spec.shape, in_precision(spec.dtype, dense.dtype))
            for spec in self.pick(self.layout.specs, dense=True)
        ]
        made = evaluate(self.pick(self.graph.results[1], dense=False), given, dense.dtype)
        queues = {True: iter(unflatten(dense, specs)), False: iter(made)}
        return [next(queues[found is None]) for found in self.products_of]


@dataclass(frozen=True)
class Layers:
    cuts: tuple[Cut, ...]

    @classmethod
    def of(cls, gradients: Sequence[Gradient], layout: Layout) -> "Layers | None":
        graphs = [gradient.unrolled() for gradient in gradients]
        cuts = [Cut.of(g, graph, layout) for g, graph in zip(gradients, graphs) if graph]
        return cls(tuple(cuts)) if len(cuts) == len(gradients) else None

    @property
    def leaves(self) -> list[tuple[bool, str]]:
        return [
            (False, "no smaller pair of factors gives it")
            if None in uses
            else (True, "its layer's input and cotangent are held")
            for uses in zip(*(cut.products_of for cut in self.cuts))
        ]

    @property
    def costs(self) -> list[TermCost]:
        return [cut.cost() for cut in self.cuts]

    def part(self, term: int, points: Tree, chunk_size: int | None) -> ImplicitPart:
        cut = self.cuts[term]
        cost, itemsize = cut.cost(), cut.layout.dtype.itemsize
        making, writing = cut.layout.chunks(cost, chunk_size)
        # A product reads what is held and no activations, so more points fit in its chunk.
        # A GPU makes the temporaries of all layers at once.
        entries = cost.moved / 2 if profile.current().wide else cost.stored
        products = cut.layout.chunk(cost.outputs * entries * itemsize, chunk_size)
        residual, held = map_points(cut.capture, points, making)
        return ImplicitPart(
            residual,
            jnp.ones(len(residual), residual.real.dtype),
            held,
            cut.combine,
            cut.transposed,
            cut.finish,
            cut.write,
            products,
            writing,
        )


def _products_behind(leaf: Node, holomorphic: bool) -> list[Node] | None:
    """The products that make up a leaf, or None if other work on the point comes after them."""
    # Holomorphic rows get complex weights, which do not pass through a conjugation.
    linear = _MOVES | _SUMS | (set() if holomorphic else _REAL_LINEAR)
    found, seen, waiting = [], set(), [leaf] if leaf.varies else []
    while waiting:
        if (node := waiting.pop()) in seen:
            continue
        seen.add(node)
        varying = [x for x in node.inputs if x.varies]
        is_shared = all(x.varies for x in node.inputs if x.local)
        if product := layer_at(node):
            found.append(product)
        elif is_shared and (node.operation in linear or _is_scaling(node)):
            waiting += varying
        else:
            return None
    return found


def _is_scaling(node: Node) -> bool:
    if node.operation not in _SCALINGS:
        return False
    first, second = (x.varies for x in node.inputs)
    return first != second and (first or node.operation != "div")


def _held(products: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """The inputs and the cotangents to hold for these products."""
    operands = [x for product in products for x in product.inputs]
    inputs = [source for x in operands if not x.varies for source in _sources(x)]
    return list(dict.fromkeys(inputs)), list(dict.fromkeys(x for x in operands if x.varies))


def _sources(operand: Node) -> list[Node]:
    """What an input is made from, if that is smaller, as an image is than its patches."""
    found, seen, waiting = [], set(), [operand]
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            if node.operation in _MOVES:
                waiting += [x for x in node.inputs if x.local]
            else:
                found.append(node)
    return found if sum(x.size for x in found) < operand.size else [operand]


def _balanced(products: Sequence[Node], values: dict[Node, jax.Array]) -> dict[Node, jax.Array]:
    """Inputs and cotangents brought to one size by a power of two, which changes no product.

    An unnormalised model's huge inputs have tiny cotangents, and float32 could hold neither.
    """
    groups: list[set[Node]] = []
    for product in products:
        own = {*product.inputs, *_sources(product.inputs[1 - varying_side(product)])}
        joined = [group for group in groups if group & own]
        groups = [group for group in groups if not group & own] + [own.union(*joined)]
    for group in groups:
        if not group <= values.keys():
            continue  # An input is made from its sources, perhaps with constants among them.
        nodes = [node for node in values if node in group]
        if any(values[node].dtype not in (jnp.float64, jnp.complex128) for node in nodes):
            continue
        small, large = (
            jnp.frexp(
                jnp.max(jnp.stack([jnp.abs(values[x]).max() for x in nodes if x.varies == v]))
            )
            for v in (True, False)
        )
        scale = jnp.ldexp(1.0, (small[1] - large[1]) // 2)
        values = values | {x: values[x] / scale if x.varies else values[x] * scale for x in nodes}
    return values


def _held_size(products: Sequence[Node], outputs: int) -> int:
    inputs, cotangents = _held(products)
    return sum(x.size for x in inputs) + outputs * sum(g.size for g in cotangents)


def _reals(node: Node, layout: Layout) -> int:
    return flat_size(jax.ShapeDtypeStruct((), node.aval.dtype), layout.dtype)
