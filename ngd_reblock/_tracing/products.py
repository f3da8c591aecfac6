"""The matrix products of held layers, over a chunk of points.

A layer is a `dot_general` node of one point's gradient, with its input and its cotangent. On a GPU,
layers of equal shape share one batched product.
"""

import math
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._machine import profile
from ngd_reblock._tracing.jaxpr import Node

Pair = tuple[jax.Array, jax.Array]
"""A layer's inputs and cotangents, with the points first."""


def varying_side(product: Node) -> int:
    """Which operand is the cotangent."""
    return int(product.inputs[1].varies)


def summed_products(layers: Sequence[Node], pairs: Sequence[Pair]) -> list[jax.Array]:
    """Σ input ⊗ cotangent over the points, for each layer."""
    sums = {}
    for members, a, g in _batches(layers, pairs):
        sides = (a, g) if varying_side(layers[members[0]]) else (g, a)
        left, right = (jax.lax.collapse(x, 1, 3) for x in sides)
        # XLA transposes the first operand in memory, so that should be the narrower.
        if left.shape[-1] <= right.shape[-1]:
            batch = trees.matmul(left.mT, right)
        else:
            batch = jax.lax.optimization_barrier(trees.matmul(right.mT, left)).mT
        sums |= dict(zip(members, jnp.split(batch, len(members))))
    return [sums[number].reshape(layer.shape) for number, layer in enumerate(layers)]


def through_layers(
    layers: Sequence[Node], pairs: Sequence[Pair], weights: Sequence[jax.Array]
) -> Iterator[jax.Array]:
    """Shares of Σ ⟨cotangent, input · weight⟩ over the layers, for each point and output."""
    for members, a, g in _batches(layers, pairs):
        matrix = jnp.concatenate([weights[number].reshape(-1) for number in members])
        if varying_side(layers[members[0]]):
            matrix = matrix.reshape(len(a), a.shape[-1], -1)
        else:
            matrix = matrix.reshape(len(a), -1, a.shape[-1]).mT
        image = trees.matmul(jax.lax.collapse(a, 1, 3), matrix)
        flat = g.reshape(*g.shape[:3], -1)
        yield jnp.sum(flat * image.reshape(*g.shape[:2], 1, -1), axis=(0, 3))


def _batches(
    layers: Sequence[Node], pairs: Sequence[Pair]
) -> Iterator[tuple[list[int], jax.Array, jax.Array]]:
    """The layers in each batch, and their inputs and cotangents joined along the batch axis."""
    matrices, kinds = [], []
    for layer, (inputs, cotangents) in zip(layers, pairs):
        side = varying_side(layer)
        matrices.append((_as_matrices(layer, 1 - side, inputs), _as_matrices(layer, side, cotangents)))
        kinds.append((side, *((x.shape, x.dtype) for x in matrices[-1])))
    for members in trees.groups(kinds if profile.current().wide else layers):
        a, g = map(jnp.concatenate, zip(*(matrices[number] for number in members)))
        yield members, a, g


def _as_matrices(product: Node, side: int, x: jax.Array) -> jax.Array:
    """An operand, with any leading axes, as (batch, *leading, summed, free)."""
    summed, batch = (axes[side] for axes in product.params["dimension_numbers"])
    shape = product.inputs[side].shape
    free = [axis for axis in range(len(shape)) if axis not in (*summed, *batch)]
    extra = x.ndim - len(shape)
    order = [*(extra + i for i in batch), *range(extra), *(extra + i for i in (*summed, *free))]
    sizes = [math.prod(shape[axis] for axis in axes) for axes in (batch, summed, free)]
    return x.transpose(order).reshape(sizes[0], *x.shape[:extra], *sizes[1:])
