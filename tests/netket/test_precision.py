"""Float32 is used where it pays and is safe, and gives way to float64 where it is not."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest

from ngd_reblock._tracing.single import in_single
from ngd_reblock.netket import ReBlocK, VMC_ReBlocK, cached, ground_state
from tests.helpers import flat, normal, relative_error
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


def both(make, **settings):
    """A step's movement and precision, with mixed precision and without."""
    found = []
    for wanted in (True, False):
        H, state = make()
        driver = VMC_ReBlocK(H, SGD, variational_state=state, mixed_precision=wanted, **settings)
        found.append((movement(driver, 2), driver.preconditioner.plan.precision))
    return found


@pytest.mark.parametrize("case", ["convolutions", "backflow"])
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
    [lambda: spins(Product()), lambda: spins(NearANode()), nearly_exact],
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
