"""The stored form: factors for the leaves whose Gram matrix they make cheaper, else dense rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp

from ngd_reblock._machine.chunks import map_points
from ngd_reblock._rows.factors import Factors, factor_width
from ngd_reblock._rows.stored import StoredPart
from ngd_reblock._rows.vectors import Vector, flat_size, flatten, in_precision
from ngd_reblock._tracing.factoring import UNUSED, find_factors
from ngd_reblock._tracing.form import Layout, TermCost
from ngd_reblock._tracing.gradient import Gradient
from ngd_reblock._tracing.jaxpr import compute, trace_once, warn_unreadable
from ngd_reblock._tracing.outer import OuterSum
from ngd_reblock._trees import Tree


@dataclass(frozen=True)
class _Found:
    """What is known of a leaf's factors without their values."""

    runs: tuple[int, ...]
    terms: int
    varies: tuple[bool, bool]
    bias_of: int | None

    @property
    def width(self) -> int:
        """Entries in a pair of factors, less those that are a weight's."""
        return factor_width(self.runs) if self.bias_of is None else 1


@dataclass(frozen=True)
class _Factored:
    """`evaluate(point, cotangent)` gives the residual, the dense gradients and the factors."""

    gradient: Gradient
    evaluate: Callable[[Tree, jax.Array], tuple[jax.Array, Vector, list]]
    leaves: Sequence[_Found | str]


@dataclass(frozen=True)
class Stored:
    terms: tuple[_Factored, ...]
    layout: Layout
    leaves: tuple[tuple[bool, str], ...]

    @classmethod
    def of(cls, gradients: Sequence[Gradient], layout: Layout) -> "Stored":
        terms = tuple(map(_factor, gradients))
        leaves = (_choose(position, layout.specs, terms) for position in range(len(layout.specs)))
        return cls(terms, layout, tuple(leaves))

    def all_dense(self, reason: str) -> "Stored":
        return replace(self, leaves=((False, reason),) * len(self.leaves))

    @property
    def costs(self) -> list[TermCost]:
        costs = []
        for term in self.terms:
            stored = gram = product = overlaps = 0
            for spec, (factored, _), leaf in zip(self.layout.specs, self.leaves, term.leaves):
                size = flat_size(spec, self.layout.dtype)
                if not factored:
                    stored, gram, product = stored + size, gram + size, product + size
                elif isinstance(leaf, _Found):
                    split = size // spec.size
                    stored += split * leaf.terms * leaf.width
                    gram += split**2 * leaf.terms**2 * leaf.width
                    product += split * leaf.terms * size
                    overlaps += 2 * split * leaf.terms**2 * (leaf.bias_of is None)
            outputs = term.gradient.output.size
            working = term.gradient.activations + 2 * stored * self.layout.dtype.itemsize
            # A factored leaf has a product, a multiplication and a sum of its own.
            traffic = dict(moved=stored, kernels=1 + 3 * sum(own for own, _ in self.leaves))
            costs.append(TermCost(outputs, stored, product, gram, overlaps, working, **traffic))
        return costs

    def part(self, term: int, points: Tree, chunk_size: int | None) -> StoredPart:
        traced = self.terms[term]
        residual, dense, sides = map_points(
            partial(self._at_point, traced),
            points,
            self.layout.chunks(self.costs[term], chunk_size)[0],
        )

        def factors_of(position: int) -> Factors | None:
            leaf = traced.leaves[position]
            if not isinstance(leaf, _Found):
                return None
            if leaf.bias_of is None:
                left, right = sides[position]
                return Factors(left, right, leaf.runs, not leaf.varies[0])
            # With its weight's own array, XLA forms their inner products once.
            weight = factors_of(leaf.bias_of)
            assert weight is not None
            shared = weight.right if weight.input_is_left else weight.left
            one = jnp.ones((len(residual), 1, 1, 1), shared.dtype)
            return Factors(one, shared, leaf.runs, True)

        factored = tuple(factored for factored, _ in self.leaves)
        factors = tuple(factors_of(position) for position, own in enumerate(factored) if own)
        return StoredPart(residual, dense, factors, factored)

    def _at_point(self, traced: _Factored, point: Tree) -> tuple[jax.Array, jax.Array, dict]:
        dtype = self.layout.dtype
        is_real = not jnp.issubdtype(dtype, jnp.complexfloating)

        def one_output(cotangent: jax.Array) -> tuple[jax.Array, jax.Array, list]:
            residual, leaves, pairs = traced.evaluate(point, cotangent)
            # JAX's gradient g of a real function pairs with a step v as Re(g·v).
            dense = [g.conj() if is_real else g for g, (f, _) in zip(leaves, self.leaves) if not f]
            return residual, flatten(dense, dtype), pairs

        residual, dense, pairs = jax.vmap(one_output)(traced.gradient.basis)
        sides = {
            position: [
                (side if varies else side[:1]).astype(in_precision(side.dtype, dtype))
                for side, varies in zip(pairs[position], leaf.varies)
            ]
            for position, leaf in enumerate(traced.leaves)
            if self.leaves[position][0] and isinstance(leaf, _Found) and leaf.bias_of is None
        }
        return residual[0].astype(dtype), dense, sides


def _factor(gradient: Gradient) -> _Factored:
    found: list[_Found | str] = []
    graph = gradient.graph

    def evaluate(point: Tree, cotangent: jax.Array) -> tuple[jax.Array, Vector, list]:
        assert graph is not None
        values = compute(graph.results, graph.given(point, cotangent))
        value, leaves = jax.tree.map(lambda node: jnp.asarray(values[node]), graph.results)
        sums = find_factors(graph.results[1], values)
        found[:] = [_describe(s) if isinstance(s, OuterSum) else s for s in sums]
        return value, leaves, [_stack(s) if isinstance(s, OuterSum) else None for s in sums]

    if graph is not None:
        try:
            return _Factored(
                gradient, trace_once(evaluate, gradient.point, gradient.basis[0])[0], found
            )
        except Exception as error:
            warn_unreadable(error, "dense rows")
    unread = ["its jaxpr could not be read"] * len(gradient.params)
    return _Factored(gradient, lambda *arguments: (*gradient.pull(*arguments), []), unread)


def _describe(found: OuterSum) -> _Found:
    left, right = (any(side.varies for side in sides) for sides in zip(*found.pairs))
    return _Found(found.runs, found.terms, (left, right), found.bias_of)


def _stack(found: OuterSum) -> list[jax.Array]:
    return [jnp.concatenate([side.value for side in sides]) for sides in zip(*found.pairs)]


def _choose(
    position: int, specs: Sequence[jax.ShapeDtypeStruct], terms: Sequence[_Factored]
) -> tuple[bool, str]:
    """Whether to factor a leaf, and why. All terms must agree, as their rows meet in the Gram."""
    spec, uses = specs[position], [term.leaves[position] for term in terms]
    for use in uses:
        if isinstance(use, str) and use != UNUSED:
            return False, use
    found = [use for use in uses if isinstance(use, _Found)]
    if not found:
        return False, UNUSED
    if len({use.runs for use in found}) > 1:
        return False, "the loss terms contract different axes"
    if weights := [use.bias_of for use in found if use.bias_of is not None]:
        if all(_choose(weight, specs, terms)[0] for weight in weights):
            return True, "it shares a factor with its weight"
        return False, "its weight is dense"
    count = max(use.terms for use in found)
    cost = count**2 * factor_width(found[0].runs)
    reason = f"{count} outer product{'s' * (count > 1)}, cost {cost:,} against {spec.size:,} dense"
    return 0 < cost < spec.size, reason
