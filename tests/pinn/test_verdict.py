import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ngd_reblock as rb
from benchmarks.pinn.marching import robertson
from tests.helpers import mlp, mlp_params

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
QUIET = dict(key=jax.random.key(0), progress=False)


def initial_value_problem(rates, start, end, params=None, steps=200):
    def u(params, t):
        return mlp(params, 2 * t / end - 1)

    def ode(params, t):
        value, slope = jax.jvp(lambda t: u(params, t), (t,), (jnp.ones(1),))
        return slope - jnp.stack(rates(value, t[0]))

    def draw(key):
        return {"ode": end * jax.random.uniform(key, (60, 1)), "start": jnp.zeros((1, 1))}

    terms = {"ode": ode, "start": lambda params, t: u(params, t) - jnp.array(start)}
    params = params or mlp_params([1, 12, len(start)])
    return rb.fit(terms, params, draw=draw, steps=steps, **QUIET)


@pytest.mark.parametrize(
    ("rates", "start", "end", "message"),
    [
        (lambda y, t: [jnp.cos(3 * t)], [0.0], 300, "hardly moved|levelling off"),
        (lambda y, t: [y[1], -y[0]], [1.0, 0.0], 200, "'ode', is levelling off"),
        (lambda y, t: robertson(y), [1.0, 0.0, 0.0], 40, "'ode' is stuck"),
    ],
    ids=["many periods", "collapse", "stiff"],
)
@pytest.mark.slow
def test_a_wrong_solution_is_not_ok(rates, start, end, message):
    with pytest.warns(RuntimeWarning, match=message) as caught:
        result = initial_value_problem(rates, start, end)
    assert (len(caught), result.status) == (1, rb.Status.NOT_CONVERGED)
    assert "rb.march" in str(result)


def test_a_run_that_hardly_moved_is_not_ok():
    xs = np.random.default_rng(0).normal(size=(60, 3))
    with pytest.warns(RuntimeWarning, match="hardly moved"):
        rb.fit(lambda p, x: x @ p - x[0], jnp.zeros(3), batch=xs, steps=9, damping=1e6, **QUIET)


@pytest.mark.filterwarnings("ignore:64-bit mode is on")
def test_a_term_below_the_others_rounding_in_float32_is_named():
    terms = {"large": lambda p, x: 1e9 * (p[0] - x), "small": lambda p, x: p[1] - x}
    batch = dict.fromkeys(terms, jnp.arange(4, dtype="float32"))
    start, weights = jnp.full(2, 9, "float32"), dict.fromkeys(terms, 1.0)
    with pytest.warns(RuntimeWarning, match="'small' is below the rounding"):
        rb.fit(terms, start, batch=batch, weights=weights, steps=20, **QUIET)


def test_a_step_with_few_points_is_held_to_a_lower_loss():
    def residual(p, x):
        return jnp.cos(jnp.arange(20) * x) @ p - jnp.abs(jnp.cos(x))

    def fit(count):
        def draw(key):
            return jax.random.uniform(key, (count,), maxval=np.pi)

        return rb.fit(residual, jnp.zeros(20), draw=draw, steps=200, **QUIET)

    with pytest.warns(RuntimeWarning, match="only 16 residuals"):
        few = fit(16)
    many = fit(64)
    assert (few.status, many.status) == (rb.Status.NOT_CONVERGED, rb.Status.OK)
    assert few.held_out_loss < 3 * many.held_out_loss


def test_a_right_solution_is_ok_and_so_is_a_second_fit_that_cannot_better_it():
    problem = (lambda y, t: [-y[0]], [1.0], 2)
    first = initial_value_problem(*problem)
    second = initial_value_problem(*problem, first.params, steps=5)
    assert (first.status, second.status) == (rb.Status.OK, rb.Status.OK)
    assert mlp(second.params, jnp.ones(1)) == pytest.approx(np.exp(-2), rel=1e-3)


@pytest.mark.slow
def test_readings_at_their_noise_level_are_ok_and_the_last_step_has_not_fitted_the_noise():
    def draw(key):
        x, noise = jax.random.normal(key, (2, 30, 1))
        return jnp.tanh(x), jnp.sin(2 * jnp.tanh(x)) + 0.2 * noise

    result = rb.fit(
        lambda p, z: mlp(p, z[0]) - z[1], mlp_params([1, 12, 12, 1]), draw=draw, steps=400, **QUIET
    )
    term, xs = result.terms["residual"], jnp.linspace(-1, 1, 99)[:, None]
    assert (result.status, term.falling) == (rb.Status.OK, False)
    assert term.last == pytest.approx(0.02, rel=0.25)
    assert jnp.abs(mlp(result.last_params, xs) - jnp.sin(2 * xs)).mean() < 0.04


def test_a_loss_on_training_points_is_never_called_held_out():
    xs = np.random.default_rng(0).normal(size=(49, 80))
    with pytest.warns(RuntimeWarning, match="80 parameters can fit any 49 values"):
        loose = rb.fit(
            lambda p, x: x @ p - x[0], jnp.zeros(80), draw=lambda _: xs, steps=30, **QUIET
        )
    sound = rb.fit(
        lambda p, x: x @ p - x[0], jnp.zeros(3), batch=xs[:, :3], steps=99, tol=1e-9, **QUIET
    )
    assert (loose.status, sound.status) == (rb.Status.NOT_CONVERGED, rb.Status.OK)
    assert sound.stopped_by == "tol"
    for result in (loose, sound):
        assert np.isnan([result.held_out_loss, *result.history["held_out_loss"]]).all()
        assert "on its own training points" in str(result)
