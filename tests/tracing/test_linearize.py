import equinox as eqx
import flax.linen as nn
import folx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from hypothesis import given
from hypothesis import strategies as st

import ngd_reblock as rb
from ngd_reblock._tracing import factoring
from tests.helpers import (
    as_reals,
    mlp,
    mlp_params,
    normal,
    reference_jacobian,
    relative_error,
)

pytestmark = pytest.mark.filterwarnings("error:ngd_reblock could not read")


def check(residual_fn, params, batch, tolerance=1e-12, **options):
    """Compare every operation with `jax.jacrev`, and return the shapes of the factored leaves."""
    values, rows = reference_jacobian(residual_fn, params, batch)
    vector, restore = as_reals(params)
    x, y = normal(1, vector.size, dtype=vector.dtype), normal(2, len(rows), dtype=vector.dtype)

    @jax.jit
    def run(params, batch):
        block = rb.linearize(residual_fn, params, batch, **options)
        products = block.gram(), block.matvec(restore(x)), as_reals(block.rmatvec(y))[0]
        return block, (block.residual, block.to_dense(), *products)

    block, results = run(params, batch)
    for actual, expected in zip(results, (values, rows, rows @ rows.T, rows @ x, rows.T @ y)):
        assert actual.shape == expected.shape
        assert relative_error(actual, expected) < tolerance
    return [leaf.shape for leaf in block.leaves if leaf.factored]


@jax.custom_jvp
def odd_rule(x):
    return jnp.sin(x)


# Not the true derivative, so that ignoring the rule would show.
odd_rule.defjvp(lambda primals, tangents: (jnp.sin(primals[0]), 3 * tangents[0]))


@jax.custom_vjp
def doubled_backward(x, w):
    return x @ w


doubled_backward.defvjp(
    lambda x, w: (x @ w, (x, w)), lambda saved, g: (saved[1] @ g, 2 * saved[0][None].T @ g[None])
)

USES = {
    "plain": lambda w, x: jnp.tanh(x @ w),
    "twice": lambda w, x: jnp.tanh(jnp.tanh(x @ w) @ w),
    "tied transpose": lambda w, x: jnp.tanh(x @ w) @ w.T,
    "tokens": lambda w, x: jnp.tanh(jnp.stack([x, x**2, jnp.sin(x)]) @ w).sum(0),
    "nested jit": jax.jit(lambda w, x: jnp.tanh(jax.jit(jnp.matmul)(x, w))),
    "remat": jax.checkpoint(lambda w, x: jnp.tanh(x @ w)),
    "custom_jvp": lambda w, x: odd_rule(x @ w),
    "custom_vjp": lambda w, x: doubled_backward(jnp.tanh(x), w),
    "scaled": lambda w, x: jnp.tanh(x @ (-0.5 * w / 3)),
    "reshaped": lambda w, x: jnp.einsum("aib,i->ab", w.reshape(2, 24, 12), x).ravel(),
    "heads": lambda w, x: jnp.einsum("hdo,dh->o", w.reshape(4, 6, 24), x.reshape(6, 4)),
}
DENSE_USES = {
    "masked": lambda w, x: x @ jnp.tril(w),
    "scan": lambda w, x: jax.lax.scan(lambda h, _: (jnp.tanh(h @ w), None), x, length=2)[0],
    "cond": lambda w, x: jax.lax.cond(x[0] > 0, lambda: x @ w, lambda: w @ x),
    "penalised": lambda w, x: x @ w + jnp.sum(w**2),
    "batched": lambda w, x: jnp.einsum("hio,hi->ho", w.reshape(2, 12, 24), x.reshape(2, 12))[0],
    "many tokens": lambda w, x: jnp.tanh(jnp.outer(x, x) @ w).sum(0),
    "mixed axes": lambda w, x: x @ w + (x[:12] @ w.reshape(12, 48))[:24],
}


@pytest.mark.parametrize("name", USES | DENSE_USES)
def test_every_use_of_a_weight_is_exact_and_products_are_factored(name):
    use = (USES | DENSE_USES)[name]
    factored = check(lambda w, x: jnp.sin(use(w, x))[:2], normal(0, 24, 24) / 5, normal(1, 5, 24))
    assert factored == ([(24, 24)] if name in USES else [])


def along(u, x, v):
    return jax.jvp(lambda x: jax.jvp(u, (x,), (v,))[1], (x,), (v,))[1]


DERIVATIVES = {
    "grad": (lambda u, x: jax.grad(u)(x), 2),
    "jvp": (lambda u, x: jax.jvp(u, (x,), (jnp.ones(2),))[1], 2),
    "hessian": (lambda u, x: jnp.trace(jax.hessian(u)(x)), 6),
    "nested jvp": (lambda u, x: sum(along(u, x, v) for v in jnp.eye(2)), 5),
    "folx": (lambda u, x: folx.forward_laplacian(u)(x).laplacian, 4),
}


@pytest.mark.parametrize("name", DERIVATIVES)
def test_residuals_that_differentiate_the_network_are_factored_in_few_terms(name):
    derivative, most_terms = DERIVATIVES[name]
    params, batch = mlp_params([2, 100, 100, 1]), normal(0, 3, 2)

    def residual(params, x):
        return derivative(lambda x: mlp(params, x)[0], x)

    assert check(residual, params, batch) == [(100, 100)]
    leaves = jax.eval_shape(lambda: rb.linearize(residual, params, batch)).leaves
    assert int(leaves[3].reason.split()[0]) <= most_terms


def test_linen_models_are_factored_around_a_dense_convolution():
    def layers():
        return [nn.Conv(3, (3,)), jnp.ravel, nn.Dense(16), nn.LayerNorm(), nn.gelu, nn.Dense(4)]

    model = nn.Sequential(layers())
    params = model.init(jax.random.key(0), jnp.ones((6, 1)))
    params = jax.tree.map(lambda x: x.astype(float), params)
    assert check(model.apply, params, normal(0, 4, 6, 1)) == [(16,), (18, 16), (4,), (16, 4)]


def test_nnx_models_are_factored():
    rngs = nnx.Rngs(0)
    linear = [nnx.Linear(a, b, param_dtype=float, rngs=rngs) for a, b in [(5, 12), (12, 1)]]
    graph, params = nnx.split(nnx.Sequential(linear[0], jnp.tanh, linear[1]))
    assert check(lambda p, x: nnx.merge(graph, p)(x), params, normal(0, 4, 5)) == [(12,), (5, 12)]


def test_equinox_models_are_factored_whole_or_partitioned():
    model = eqx.nn.MLP(5, 1, 12, 2, activation=jnp.tanh, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_array)
    batch = normal(0, 4, 5)
    factored = check(lambda p, x: eqx.combine(p, static)(x), params, batch)
    assert factored == [(12, 5), (12,), (12, 12), (12,)]
    _, rows = reference_jacobian(lambda p, x: eqx.combine(p, static)(x), params, batch)
    assert relative_error(rb.linearize(lambda m, x: m(x), model, batch).to_dense(), rows) < 1e-12


COMPLEX = {
    "complex weights": (complex, lambda w, x: jnp.tanh(x @ w)),
    "conjugated": (complex, lambda w, x: jnp.tanh(x @ w.conj()) @ w),
    "real output": (complex, lambda w, x: jnp.abs(x @ w) ** 2),
    "real part of weights": (complex, lambda w, x: jnp.tanh(x @ w.real)),
    "real weights, complex input": (float, lambda w, x: jnp.tanh((x + 0.3j * x**2) @ w)),
    "real weights made complex": (float, lambda w, x: jnp.tanh((x + 0.2j) @ (1j * w))),
}


@pytest.mark.parametrize("name", COMPLEX)
def test_complex_numbers_count_as_pairs_of_reals(name):
    dtype, use = COMPLEX[name]
    params = {"w": normal(0, 20, 20, dtype=dtype) / 9, "b": normal(1, 2, dtype=complex), "c": 0.3}
    params = jax.tree.map(jnp.asarray, params)

    def residual(p, x):
        return use(p["w"], x)[:2] * (jnp.abs(p["b"]) + p["c"])

    assert check(residual, params, normal(2, 4, 20)) == [(20, 20)]


def test_holomorphic_rows_are_complex():
    params, batch = mlp_params([5, 12, 2], complex), normal(0, 4, 5)
    block = rb.linearize(mlp, params, batch, holomorphic=True)
    leaves = jax.jacrev(lambda p: mlp(p, batch).ravel(), holomorphic=True)(params)
    rows = np.hstack([leaf.reshape(8, -1) for leaf in jax.tree.leaves(leaves)])
    y = normal(1, 8, dtype=complex)
    assert any(leaf.factored for leaf in block.leaves)
    assert relative_error(block.to_dense(), rows) < 1e-12
    assert relative_error(block.gram(), rows @ rows.conj().T) < 1e-12
    assert relative_error(block.rmatvec(y), rows.conj().T @ y) < 1e-12
    assert relative_error(block.matvec(block.rmatvec(y)), rows @ rows.conj().T @ y) < 1e-12


@st.composite
def architectures(draw):
    """A residual function that chains some uses of weights, and its parameters."""
    uses = draw(st.lists(st.sampled_from(sorted(USES | DENSE_USES)), min_size=1, max_size=3))
    dtype, outputs = draw(st.sampled_from([np.float64, np.complex128])), draw(st.integers(1, 3))
    count = 1 if draw(st.booleans()) else len(uses)

    def residual(params, x):
        x = x.astype(dtype) / 2
        for depth, name in enumerate(uses):
            x = x + 0.1 * (USES | DENSE_USES)[name](params[depth % count], x)
        return x[:outputs]

    return residual, [normal(i, 24, 24, dtype=dtype) / 12 for i in range(count)]


@given(architecture=architectures(), points=st.integers(1, 6))
def test_generated_architectures_match_jacrev(architecture, points):
    check(*architecture, normal(9, points, 24), tolerance=1e-10)


def test_terms_follow_each_other_in_sorted_order_across_many_tiles():
    params = {"net": mlp_params([2, 30, 30, 2]), "other": normal(0, 9, 9)}
    functions = {
        "slope": lambda p, x: jax.jacfwd(mlp, 1)(p["net"], x)[0, 0],
        "edge": lambda p, x: mlp(p["net"], x[0]) * jnp.sum(jnp.sin(x[1] @ p["other"])),
    }
    batch = {"slope": normal(1, 301, 2), "edge": (normal(2, 151, 2), normal(3, 151, 9))}
    rows = np.vstack([reference_jacobian(functions[n], params, batch[n])[1] for n in sorted(batch)])
    block = rb.linearize(functions, params, batch, chunk_size=64)
    assert [leaf.shape for leaf in block.leaves if leaf.factored] == [(30, 30), (9, 9)]
    assert relative_error(jax.jit(lambda b: b.gram())(block), rows @ rows.T) < 1e-12
    assert relative_error(jax.jit(lambda b: b.to_dense())(block), rows) < 1e-12


def test_float32_stays_float32():
    params, batch = mlp_params([5, 12, 2], np.float32), normal(0, 4, 5, dtype=np.float32)
    assert check(mlp, params, batch, tolerance=1e-5)
    block = rb.linearize(mlp, params, batch)
    results = block.gram(), block.rmatvec(block.residual)
    assert {leaf.dtype for leaf in jax.tree.leaves(results)} == {np.dtype("float32")}


def test_dense_can_be_forced_and_each_leaf_gives_its_reason():
    params, batch = mlp_params([5, 12, 1]), normal(0, 4, 5)
    assert check(mlp, params, batch, dense=True) == []
    bias, weight, last_bias, _ = rb.linearize(mlp, params, batch).leaves
    assert str(weight) == "[0]['w'] (5, 12): factored (1 outer product, cost 17 against 60 dense)"
    assert str(bias) == "[0]['b'] (12,): factored (it shares a factor with its weight)"
    assert not last_bias.factored


@pytest.mark.parametrize("transposed", [False, True])
def test_a_bias_adds_no_product_to_the_gram_matrix(transposed):
    def residual(p, x):
        return jnp.tanh((p["w"] @ x if transposed else x @ p["w"]) + p.get("b", 0)).sum()

    def flops(params):
        def gram(params, batch):
            return rb.sources.Jacobian(residual, params, None).rows(batch).gram()

        return jax.jit(gram).lower(params, normal(0, 400, 30)).compile().cost_analysis()["flops"]

    plain = {"w": normal(1, 30, 30)}
    assert flops(plain | {"b": normal(2, 30)}) < 1.1 * flops(plain)


def test_large_rows_are_made_and_scaled_in_chunks():
    params, batch = mlp_params([60, 200, 1]), normal(0, 384, 60)
    _, rows = reference_jacobian(mlp, params, batch)
    gram = jax.jit(lambda p: rb.sources.Jacobian(mlp, p, None, dense=True).rows(batch).gram())
    assert relative_error(gram(params), rows @ rows.T / 384) < 1e-12


@given(
    rank=st.integers(1, 2),
    stride=st.integers(1, 2),
    dilations=st.tuples(st.integers(1, 2), st.integers(1, 2)),
    padding=st.tuples(st.integers(-1, 2), st.integers(0, 2)),
    groups=st.sampled_from([(1, 1), (2, 1), (1, 2)]),
    channels_last=st.booleans(),
    dtype=st.sampled_from([np.float64, np.complex128]),
)
def test_convolutions_match_autodiff(
    rank, stride, dilations, padding, groups, channels_last, dtype
):
    image, kernel = (2, 4, *(7, 6)[:rank]), (6, 4 // groups[0], *(3, 2)[:rank])
    layout = None
    if channels_last:
        image, kernel = (2, *image[2:], 4), (*kernel[2:], kernel[1], 6)
        layout = (f"N{'HW'[:rank]}C", f"{'HW'[:rank]}IO", f"N{'HW'[:rank]}C")

    def residual(p, x):
        spacing = ([stride] * rank, [padding] * rank, *([gap] * rank for gap in dilations))
        y = jax.lax.conv_general_dilated(x * p["gain"], p["w"], *spacing, layout, *groups)
        return jnp.sum(jnp.sin(y / 9) * normal(3, *y.shape))

    params = {"w": normal(0, *kernel, dtype=dtype), "gain": normal(1, *image, dtype=dtype)}
    batch = normal(2, 3, *image)
    ours = jax.jit(lambda p: rb.linearize(residual, p, batch).to_dense())
    assert "stablehlo.convolution" not in ours.lower(params).as_text()
    # Point by point, since JAX cannot map the gradient of every grouped convolution.
    vector, restore = as_reals(params)
    gradient = jax.grad(lambda v, x: residual(restore(v), x).real)
    expected = jax.lax.map(lambda x: gradient(vector, x), batch)
    real_rows = ours(params)[:: 1 + (dtype is np.complex128)]
    np.testing.assert_allclose(real_rows, expected, rtol=1e-11, atol=1e-12)


def test_the_jacobian_is_never_built():
    params, batch = mlp_params([300, 300, 1]), normal(0, 100, 300)
    compiled = jax.jit(lambda p: rb.linearize(mlp, p, batch).gram()).lower(params).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 300 * 300 * 8 / 10


def test_an_unreadable_jaxpr_goes_dense_with_a_warning(monkeypatch):
    monkeypatch.setattr(factoring, "_operands", lambda node, values: node.params["renamed"])
    with pytest.warns(UserWarning, match="dense rows"):
        assert check(mlp, mlp_params([5, 12, 1]), normal(0, 4, 5)) == []


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((mlp, mlp_params([2, 1]), jnp.ones((0, 2))), {}, "non-empty leading axis"),
        ((mlp, mlp_params([2, 1]), (jnp.ones(2), jnp.ones(3))), {}, "same, non-empty"),
        (({"a": mlp}, mlp_params([2, 1]), {"b": jnp.ones((1, 2))}), {}, "residual_fn's keys"),
        ((mlp, {"steps": jnp.arange(3)}, jnp.ones((1, 2))), {}, "no leaf to train"),
        ((lambda p, x: None, jnp.ones(2), jnp.ones(2)), {}, "must return a floating-point"),
        ((mlp, mlp_params([2, 1]), jnp.ones((1, 2))), {"holomorphic": True}, "needs complex"),
    ],
)
def test_bad_input_names_its_cause(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rb.linearize(*arguments, **options)
