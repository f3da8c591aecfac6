"""`fit(..., solution=)` against exact solutions and dense least squares."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ngd_reblock as rb
from ngd_reblock._pinn import dense_rows
from tests.helpers import mlp, mlp_params, normal, slow
from tests.pinn.test_fit import CHECKPOINTS
from tests.processes import finish, start

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
QUIET = dict(key=jax.random.key(0), progress=False)
TIMES = np.linspace(0, 1, 400)[:, None]


def true_error(solution, exact):
    found = jax.jit(jax.vmap(solution))(TIMES)
    return np.linalg.norm(found - exact) / np.linalg.norm(exact - exact.mean(axis=0))


def initial_value_problem(rate, first, params, steps, network=mlp, **options):
    def ode(params, t):
        value, slope = jax.jvp(lambda t: network(params, t), (t,), (jnp.ones_like(t),))
        return slope - rate(value, t)

    def draw(key):
        return {"ode": jax.random.uniform(key, (60, 1)), "start": jnp.zeros((1, 1))}

    terms = {"ode": ode, "start": lambda params, t: network(params, t) - first}
    return rb.fit(terms, params, draw=draw, steps=steps, solution=network, **QUIET | options)


def rotation(params, steps=40, **options):
    def rate(u, t):
        return 3 * jnp.stack([-u[1], u[0]])

    result = initial_value_problem(rate, jnp.array([1, 0]), params, steps, **options)
    exact = np.hstack([np.cos(3 * TIMES), np.sin(3 * TIMES)])
    errors = (true_error(u, exact) for u in (lambda t: mlp(result.params, t), result.solution))
    return result, *errors


def test_the_error_of_a_short_fit_is_found_and_removed_and_survives_saving(tmp_path):
    result, before, after = rotation(mlp_params([1, 12, 2]), checkpoint=tmp_path / "run")
    assert result.error == pytest.approx(before, rel=0.1)
    assert after < 1e-3 * before
    assert f"error is {result.error:.1e}" in str(result)
    slope = jax.jacfwd(result.solution)(jnp.full(1, 0.5))[:, 0]
    np.testing.assert_allclose(slope, [-3 * np.sin(1.5), 3 * np.cos(1.5)], atol=1e-5)

    fresh = mlp_params([1, 12, 2], seed=5)
    assert rotation(fresh, checkpoint=tmp_path / "run")[0].error == result.error
    rb.checkpoint.save_solution(tmp_path / "solution", result)
    restored = rb.checkpoint.restore_solution(tmp_path / "solution", mlp, fresh)
    assert np.array_equal(restored(TIMES[7]), result.solution(TIMES[7]))


@pytest.mark.slow
def test_a_network_with_more_parameters_than_columns_and_rows_in_several_blocks(monkeypatch):
    monkeypatch.setattr(dense_rows, "_MOST_COLUMNS", 64)
    result, before, after = rotation(mlp_params([1, 24, 24, 2]), chunk_size=25)
    assert result.error == pytest.approx(before, rel=0.1)
    assert after < 1e-2 * before


@pytest.mark.slow
def test_float32_gets_an_estimate_too():
    with jax.enable_x64(False):
        result, before, after = rotation(mlp_params([1, 12, 2], np.float32), steps=25)
    assert result.error == pytest.approx(before, rel=0.2)
    assert after < 0.1 * before


def fit_polynomial(**options):
    def u(params, x):
        return jnp.polyval(params["trained"], x) + params["frozen"]

    def draw(key):
        x = jax.random.uniform(key, (30, 1))
        return x, jnp.where(x < 0.1, jnp.nan, 3 + (2 + 1j) * x**2)

    def known(params, points):
        return 1.0 * jnp.isfinite(points[1][:, 0])

    return rb.fit(
        lambda p, z: u(p, z[0]) - jnp.nan_to_num(z[1], nan=99.0),
        {"trained": normal(0, 3, dtype=complex), "frozen": 1.0},
        draw=draw,
        point_weights=known,
        mask={"trained": True, "frozen": False},
        solution=lambda p, z: u(p, z[0]),
        **dict(steps=25, key=jax.random.key(0), progress=False) | options,
    )


def test_a_linear_model_is_corrected_exactly_with_complex_frozen_and_unweighted_parts():
    result = fit_polynomial()
    found = jax.vmap(lambda x: result.solution((x, None)))(TIMES)
    np.testing.assert_allclose(found, 3 + (2 + 1j) * TIMES**2, atol=1e-10)
    assert 1e-6 < result.error < 0.1


@pytest.mark.slow
def test_several_devices_give_one_devices_estimate():
    code = """
import json, jax
from jax.sharding import AxisType
from tests.pinn.test_estimate import fit_polynomial
found = []
for kind in (AxisType.Auto, AxisType.Explicit):
    with jax.set_mesh(jax.make_mesh((4,), ("data",), (kind,))):
        found.append(fit_polynomial().error)
print(json.dumps(found))
"""
    (output,) = finish([start(4, "-c", code)])
    np.testing.assert_allclose(json.loads(output), fit_polynomial().error, rtol=1e-5)


def cycles_on_an_offset():
    def rate(u, t):
        return 80 * (293 + 4 * (jnp.sin(80 * t) + jnp.cos(80 * t)) - u)

    return initial_value_problem(rate, 293.0, mlp_params([1, 8, 1]), 200)


def too_many_periods():
    def rate(u, t):
        return 90 * jnp.stack([-u[1], u[0]])

    return initial_value_problem(rate, jnp.array([1, 0]), mlp_params([1, 8, 2]), 200)


@pytest.mark.parametrize("run", [cycles_on_an_offset, slow(too_many_periods)])
def test_a_wrong_solution_is_not_ok(run):
    with pytest.warns(RuntimeWarning, match="may be far off"):
        assert run().status == rb.Status.NOT_CONVERGED


def test_without_the_network_the_report_says_how_to_get_an_estimate():
    options = dict(batch=TIMES[:9], steps=30, **QUIET)
    result = rb.fit(lambda p, x: p * x - x, 0.0, **options)
    assert np.isnan(result.error) and "solution=" in str(result)
    with pytest.raises(ValueError, match="solution="):
        result.solution(TIMES[0])
    with pytest.raises(TypeError, match="one point of 'residual'"):
        rb.fit(lambda p, x: p * x - x, 0.0, solution=lambda x: x, **options)


def test_a_released_solution_opens_with_its_correction():
    like = mlp_params([1, 12, 2], seed=5)
    solution = rb.checkpoint.restore_solution(CHECKPOINTS / "v4" / "fit_solution", mlp, like)
    assert true_error(solution, np.hstack([np.cos(3 * TIMES), np.sin(3 * TIMES)])) < 1e-8
