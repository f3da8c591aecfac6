"""Float32 is used where it pays and is safe, and gives way to float64 where it is not."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest

from ngd_reblock._tracing.rewriting import in_single
from ngd_reblock.netket import ReBlocK, VMC_ReBlocK, cached, ground_state
from tests.helpers import flat, normal, relative_error, slow
from tests.states import CASES, ISING, MLP, SGD, WARNINGS, movement, spins, vmc

pytestmark = WARNINGS


def layers(x):
    def layer(h, w):
        return jax.nn.softplus(h @ w), None

    h, _ = jax.lax.scan(layer, x, normal(0, 2, 4, 4))
    h = jax.lax.while_loop(lambda h: h.max() > 1, lambda h: h / 2, h).at[0].add(1.0)
    return jnp.linalg.slogdet(h + jnp.eye(4))[1] + 1j * jnp.fft.fft(h).sum()


def test_any_program_runs_with_its_products_in_true_float32():
    x, single = normal(1, 4, 4), in_single(layers)
    found = jax.jit(single)(x)
    assert found.dtype == complex and 1e-10 < relative_error(found, layers(x)) < 1e-5
    products = [e for e in jax.make_jaxpr(single)(x).eqns if e.primitive.name == "dot_general"]
    assert {(e.outvars[0].aval.dtype.name, e.params["precision"][0].name) for e in products} == {
        ("float32", "HIGHEST")
    }


@pytest.mark.parametrize("padding", ["CIRCULAR", "REFLECT", "SAME"])
@pytest.mark.parametrize("options", [{}, dict(kernel_dilation=2), dict(param_dtype=complex)])
@pytest.mark.slow
def test_padded_convolutions_keep_their_values_in_float32(padding, options):
    layer, x = (
        nn.Conv(4, (3, 2), padding=padding, **dict(param_dtype=float) | options),
        normal(0, 2, 5, 4, 3),
    )
    variables = layer.init(jax.random.key(0), x)

    def function(x):
        return jnp.concatenate([(y := layer.apply(variables, x))[:, 1::2], y, y[:, :1]], axis=1)

    assert 1e-10 < relative_error(jax.jit(in_single(function))(x), function(x)) < 1e-5


def both(make, **settings):
    """A step's movement and precision, with mixed precision and without."""
    found = []
    for wanted in (True, False):
        H, state = make()
        driver = VMC_ReBlocK(H, SGD, variational_state=state, mixed_precision=wanted, **settings)
        found.append((movement(driver, 2), driver.preconditioner.plan.precision))
    return found


@pytest.mark.parametrize("case", ["convolutions", "backflow"])
@pytest.mark.slow
def test_a_step_is_float64s_to_rounding(case):
    (mixed, precision), (exact, other) = both(CASES[case][0], **CASES[case][1])
    assert (precision, other) == ("float32", None)
    assert 0 < relative_error(mixed, exact) < 1e-3


class Product(nn.Module):
    @nn.compact
    def __call__(self, x):
        return jnp.log(jnp.prod(1e9 * jnp.cosh(nn.Dense(6, param_dtype=float)(x)), axis=-1))


class NearANode(nn.Module):
    @nn.compact
    def __call__(self, x):
        matrix = 1 + 1e-6 * nn.Dense(4, param_dtype=float)(x).reshape(-1, 2, 2)
        return jnp.linalg.slogdet(matrix)[1]


def nearly_exact():
    H, state = spins()
    field = nk.operator.Ising(H.hilbert, nk.graph.Chain(6), h=1.0, J=0.0)
    kernel, bias = (state.parameters["Dense_0"][name] for name in ("kernel", "bias"))
    state.parameters = state.parameters | {"Dense_0": {"kernel": 1e-7 * kernel, "bias": bias + 1}}
    return field, state


@pytest.mark.parametrize(
    "make",
    [lambda: spins(Product()), slow(lambda: spins(NearANode())), slow(nearly_exact)],
    ids=["overflow", "node", "nearly exact"],
)
def test_where_float32_is_unsafe_the_step_is_float64s_and_says_so(make):
    with pytest.warns(UserWarning, match="again in float64"):
        (mixed, precision), (exact, _) = both(make)
    assert precision is None and np.array_equal(mixed, exact)


def test_it_is_automatic_for_a_large_model_alone_and_reaches_netkets_driver():
    for width, wanted, expected in ((10, None, None), (400, None, "float32"), (400, False, None)):
        reblock = ReBlocK()
        movement(vmc(cached(ISING, mixed_precision=wanted), spins(MLP(width))[1], reblock))
        assert reblock.plan.precision == expected


def test_a_mixed_run_that_stops_within_a_step_resumes_bit_for_bit(tmp_path):
    def run(**options):
        H, state = spins()
        ground_state(H, state, steps=5, progress=False, mixed_precision=True, **options)
        return flat(state.parameters)

    run(checkpoint=tmp_path, callback=lambda step, *_: step < 3)
    assert np.array_equal(run(checkpoint=tmp_path), run())


@pytest.mark.slow
def test_a_samplers_own_chunks_work_in_float32_too(monkeypatch):
    """Ours are then smaller than the sampler's, as they are for a large model."""
    monkeypatch.setattr("ngd_reblock.netket._sampling.precision.model_chunk", lambda *_: 2)

    def make():
        H, state = spins()
        state.sampler = state.sampler.replace(chunk_size=4)
        return H, state

    (mixed, precision), (exact, _) = both(make)
    assert precision == "float32" and relative_error(mixed, exact) < 1e-3


def test_later_steps_in_float32_compile_nothing(caplog):
    H, state = spins()
    driver = VMC_ReBlocK(H, variational_state=state, mixed_precision=True)
    driver.run(2, show_progress=False)
    with jax.log_compiles():
        driver.run(1, show_progress=False)
    assert driver.preconditioner.plan.precision == "float32" and "Compiling" not in caplog.text


def test_our_own_elementary_functions_are_right_to_rounding():
    sizes = np.logspace(-20, 1.8, 30)
    z = (sizes[:, None] * np.exp(2j * np.pi * np.arange(48) / 48)).astype("complex64").ravel()
    edges = np.complex64([1e30 + 3e30j, 1e-30j, -2 + 0j, complex(-2, -0.0), -1 + 1e-6j])
    angles = np.float32([*z.real, 12345.678, -9e5])
    for name, x in dict(exp=z, cosh=z, log=[*z, *edges], log1p=[*z, *edges]).items():
        x = np.array(x, complex)
        x = x[np.abs(1 + x) > 1e-9]
        found = jax.jit(in_single(getattr(jnp, name)))(x)
        floor = 5e-7 * (name in ("cosh", "log"))  # They have zeros away from the origin.
        np.testing.assert_allclose(found, getattr(jnp, name)(x), rtol=2e-6, atol=floor)
    for name in ("sin", "cos"):
        found = jax.jit(in_single(getattr(jnp, name)))(angles.astype(float))
        np.testing.assert_allclose(found, getattr(np, name)(angles.astype(float)), atol=3e-7)
    assert in_single(jnp.log)(jnp.zeros((), complex)).real == -np.inf
    assert np.isnan(in_single(jnp.log)(jnp.array(complex(np.nan, 1))))
