"""The matrix products of held layers, over a chunk of points.

A layer is a node of one point's gradient that multiplies an input by a cotangent. On a GPU, matrix
products of equal shape share one batched product, and convolutions go to cuDNN without patches.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._machine import profile
from ngd_reblock._tracing.jaxpr import Node

Pair = tuple[jax.Array, jax.Array]
"""A layer's inputs and cotangents, with the points first."""


def layer_at(node: Node) -> Node | None:
    """The layer whose weight's gradient this node is, if it is one."""
    if (layer := node.convolution) and profile.current().wide:
        groups = layer.params["feature_group_count"] * layer.params["batch_group_count"]
        if groups == 1 and _meets_the_point(layer) and varying_side(layer):
            return layer
    return node if node.operation == "dot_general" and _meets_the_point(node) else None


def varying_side(product: Node) -> int:
    """Which operand is the cotangent."""
    return int(product.inputs[1].varies)


def summed_products(layers: Sequence[Node], pairs: Sequence[Pair]) -> list[jax.Array]:
    """Σ input ⊗ cotangent over the points, for each layer."""
    sums = {number: _convolved(layers[number], *pairs[number]) for number in _convolutions(layers)}
    for members, a, g in _batches(layers, pairs):
        a, g = (jax.lax.collapse(x, 1, 3) for x in (a, g))
        # On a CPU, XLA transposes the first operand in memory, so that should be the narrower.
        if a.shape[-1] <= g.shape[-1] or profile.current().wide:
            batch = trees.matmul(a.mT, g)
        else:
            batch = jax.lax.optimization_barrier(trees.matmul(g.mT, a)).mT
        # Transposed one by one, so that XLA can cancel it against the transpose that follows.
        for number, own in zip(members, jnp.split(batch, len(members))):
            sums[number] = own if varying_side(layers[number]) else own.mT
    return [sums[number].reshape(layer.shape) for number, layer in enumerate(layers)]


def through_layers(
    layers: Sequence[Node], pairs: Sequence[Pair], weights: Sequence[jax.Array]
) -> Iterator[jax.Array]:
    """Shares of Σ ⟨cotangent, input · weight⟩ over the layers, for each point and output."""
    for number in _convolutions(layers):
        inputs, cotangents = pairs[number]
        one_output = jax.ShapeDtypeStruct(cotangents[:, 0].shape, cotangents.dtype)
        transpose = jax.linear_transpose(partial(_convolved, layers[number], inputs), one_output)
        (image,) = transpose(weights[number])
        yield jax.lax.collapse(cotangents * image[:, None], 2).sum(-1)
    for members, a, g in _batches(layers, pairs):
        shape = (len(a) // len(members), a.shape[-1], g.shape[-1])
        matrix = jnp.concatenate(
            [
                weights[number].reshape(shape)
                if varying_side(layers[number])
                else weights[number].reshape(shape[0], shape[2], shape[1]).mT
                for number in members
            ]
        )
        image = trees.matmul(jax.lax.collapse(a, 1, 3), matrix)
        flat = g.reshape(*g.shape[:3], -1)
        yield jnp.sum(flat * image.reshape(*g.shape[:2], 1, -1), axis=(0, 3))


def _batches(
    layers: Sequence[Node], pairs: Sequence[Pair]
) -> Iterator[tuple[list[int], jax.Array, jax.Array]]:
    """The layers in each batch, and their inputs and cotangents joined along the batch axis."""
    numbers = [number for number in range(len(layers)) if number not in _convolutions(layers)]
    matrices, kinds = [], []
    for number in numbers:
        layer, (inputs, cotangents) = layers[number], pairs[number]
        side = varying_side(layer)
        own = (_as_matrices(layer, 1 - side, inputs), _as_matrices(layer, side, cotangents))
        matrices.append(own)
        kinds.append(tuple((x.shape, x.dtype) for x in own))
    for members in trees.groups(kinds if profile.current().wide else numbers):
        a, g = map(jnp.concatenate, zip(*(matrices[member] for member in members)))
        yield [numbers[member] for member in members], a, g


def _meets_the_point(product: Node) -> bool:
    return any(x.local and not x.varies for x in product.inputs)


def _convolutions(layers: Sequence[Node]) -> list[int]:
    return [number for number, layer in enumerate(layers) if layer.operation != "dot_general"]


def _convolved(layer: Node, inputs: jax.Array, cotangents: jax.Array) -> jax.Array:
    """A kernel's gradient sums over the operands' feature axes, so the points join those."""
    axes = layer.params["dimension_numbers"]
    lhs, rhs = (
        jax.lax.collapse(jnp.moveaxis(x, 0, axis), axis, axis + 2)
        for x, axis in ((inputs, axes.lhs_spec[1]), (cotangents, axes.rhs_spec[1]))
    )
    geometry = ("window_strides", "padding", "lhs_dilation", "rhs_dilation", "dimension_numbers")
    return jax.lax.conv_general_dilated(
        lhs, rhs, **{name: layer.params[name] for name in geometry}, precision=trees.HIGHEST
    )


def _as_matrices(product: Node, side: int, x: jax.Array) -> jax.Array:
    """An operand, with any leading axes, as (batch, *leading, summed, free)."""
    summed, batch = (axes[side] for axes in product.params["dimension_numbers"])
    shape = product.inputs[side].shape
    free = [axis for axis in range(len(shape)) if axis not in (*summed, *batch)]
    extra = x.ndim - len(shape)
    order = [*(extra + i for i in batch), *range(extra), *(extra + i for i in (*summed, *free))]
    sizes = [math.prod(shape[axis] for axis in axes) for axes in (batch, summed, free)]
    return x.transpose(order).reshape(sizes[0], *x.shape[:extra], *sizes[1:])
