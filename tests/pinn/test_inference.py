"""`fit(..., noise=)` against least squares on closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ngd_reblock as rb
from benchmarks.pinn import inverse
from tests.helpers import mlp, mlp_params

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
QUIET = dict(key=jax.random.key(0), progress=False)
XS = np.linspace(0, 1, 60)
NOISE = np.random.default_rng(0).normal(size=60)


@pytest.mark.slow
def test_an_equation_is_held_as_a_constraint():
    problem = inverse.oscillator()._replace(widths=(10, 10))
    result, best, bars, chi_squared = inverse.fit_and_reference(problem, 0, 250)
    assert np.all(np.abs(result.params["constants"] - best) < 0.1 * bars)
    np.testing.assert_allclose(result.uncertainty["constants"], bars, rtol=0.02)
    assert jax.tree.leaves(result.uncertainty["net"]) == []
    assert result.chi_squared == pytest.approx(chi_squared, rel=0.01)
    assert "params['constants'][1] = " in str(result)


def line(params, reading):
    return params["slope"] * reading[0] + params["offset"] - reading[1]


def fit_line(residuals=line, **options):
    return rb.fit(residuals, {"offset": 0.0, "slope": 0.0}, steps=120, **QUIET | options)


def weighted_line(values, sigma):
    best, covariance = np.polyfit(XS, values, 1, w=1 / sigma, cov="unscaled")
    return best, np.sqrt(np.diag(covariance))


def test_terms_and_readings_are_weighted_by_their_noise_and_none_is_held_out():
    sigma = np.append(0.01 + 0.1 * XS[:50], np.full(10, 0.3))
    values = 2 * XS + 1 + sigma * NOISE
    batch = {"near": (XS[:50], values[:50]), "far": (XS[50:], values[50:])}
    result = fit_line(
        dict.fromkeys(batch, line), batch=batch, noise={"near": sigma[:50], "far": 0.3}
    )
    best, bars = weighted_line(values, sigma)
    np.testing.assert_allclose([result.params[n] for n in ("slope", "offset")], best, rtol=1e-5)
    np.testing.assert_allclose(
        [result.uncertainty[n] for n in ("slope", "offset")], bars, rtol=1e-6
    )
    expected = np.sum(((np.polyval(best, XS) - values) / sigma) ** 2) / 58
    assert result.chi_squared == pytest.approx(expected, rel=1e-5)


def test_readings_that_are_drawn_in_parts_count_once_each():
    values = 2 * XS + 1 + 0.1 * NOISE

    def draw(key):
        return tuple(jnp.asarray(x)[jax.random.permutation(key, 60)[:40]] for x in (XS, values))

    bars = weighted_line(values, np.full(60, 0.1))[1]
    assert fit_line(draw=draw, noise=0.1).uncertainty["slope"] == pytest.approx(bars[0])
    with pytest.raises(ValueError, match="those same data points"):
        fit_line(draw=draw, noise=np.full(40, 0.1))


def decay(rate, curve, /, **constants):
    """u′ = −rate·u from u = 1."""

    def u(params, t):
        return mlp(params["net"], t[None])[0]

    terms = {
        "ode": lambda p, t: jax.grad(u, 1)(p, t) + rate(p) * u(p, t),
        "start": lambda p, t: u(p, t) - 1,
        "data": lambda p, reading: u(p, reading[0]) - reading[1],
    }

    def draw(key):
        readings = (XS, curve + 0.01 * NOISE)
        return {"ode": jax.random.uniform(key, (50,)), "start": jnp.zeros(1), "data": readings}

    params = {"net": mlp_params([1, 10, 1])} | constants
    return rb.fit(terms, params, draw=draw, steps=200, noise={"data": 0.01}, solution=u, **QUIET)


def test_constants_that_trade_off_are_named():
    with pytest.warns(RuntimeWarning, match=r"do not determine params\['a'\], params\['b'\]"):
        result = decay(lambda p: p["a"] * p["b"], np.exp(-2 * XS), a=1.0, b=0.5)
    assert result.uncertainty["a"] == np.inf and result.status == rb.Status.NOT_CONVERGED


@pytest.mark.slow
def test_readings_that_the_equation_cannot_explain_do_not_bend_it():
    with pytest.warns(RuntimeWarning, match="does not explain the data"):
        result = decay(lambda p: p["rate"], 1 - XS**2, rate=1.0)
    assert result.chi_squared > 100 and result.error < 1e-3
    found = jax.vmap(result.solution)(XS)
    np.testing.assert_allclose(found, np.exp(-result.params["rate"] * XS), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(noise={"data": 0.1}), "keys among"),
        (dict(noise=0.0), "positive number"),
        (dict(noise=np.ones((60, 2))), "a term each"),
        (dict(noise=np.ones(7)), "has 7 entries"),
        (dict(noise=0.1, weights=2.0), "leave out weights"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit_line(batch=(XS, XS), **options)
