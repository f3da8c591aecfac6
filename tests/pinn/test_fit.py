import json
import re
import shutil
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import ngd_reblock as rb
from tests.helpers import flat, mlp, mlp_params, relative_error
from tests.pinn.step.test_control import misleading
from tests.processes import finish, start

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
QUIET = dict(key=jax.random.key(0), progress=False)
CHECKPOINTS = Path(__file__).parents[1] / "checkpoints"


def uniform(key):
    return jax.random.uniform(key, (22, 1))


def line(p, x):
    return p[0] + p[1] * x - 1 - 2 * x


def fit_line(**options):
    return rb.fit(line, jnp.zeros(2), **QUIET | dict(draw=uniform) | options)


@pytest.mark.slow
def test_an_initial_value_problem_does_not_end_at_its_trivial_solution(capsys):
    def oscillator(params, t):
        def u(t):
            return mlp(params, t[None])[0]

        return jax.grad(jax.grad(u))(t[0]) + 100 * u(t[0])

    def at_rest(params, t):
        value, slope = jax.jvp(lambda t: mlp(params, t), (t,), (jnp.ones(1),))
        return value - 1, slope

    def draw(key):
        return {"ode": jax.random.uniform(key, (40, 1)), "start": jnp.zeros((1, 1))}

    functions, params = {"ode": oscillator, "start": at_rest}, mlp_params([1, 16, 16, 1])
    result = rb.fit(functions, params, draw=draw, key=QUIET["key"], steps=500)
    times = jnp.linspace(0, 1, 99)[:, None]
    assert relative_error(mlp(result.params, times), jnp.cos(10 * times)) < 1e-5
    assert (result.status, result.stopped_by, result.steps) == (rb.Status.OK, "steps", 500)
    assert result.history["step"].tolist() == list(range(10, 501, 10))
    assert result.held_out_loss in result.history["held_out_loss"]
    by_term = result.history["loss/ode"] + result.history["loss/start"]
    np.testing.assert_allclose(by_term, result.history["held_out_loss"])
    report = r"OK after 500 steps.*\n  ode .* -> .*held-out points\n  start .*own training points\n"
    assert re.match(report, str(result))
    assert "500/500" in capsys.readouterr().err


def test_a_resumed_fit_is_bit_for_bit_the_same(tmp_path):
    whole = fit_line(steps=33)
    fit_line(steps=17, checkpoint=tmp_path, save_every=4)
    resumed = fit_line(steps=33, checkpoint=tmp_path)
    again = fit_line(steps=33, checkpoint=tmp_path)
    for found in (resumed, again):
        for part in ("params", "last_params", "state", "history"):
            assert np.array_equal(flat(getattr(found, part)), flat(getattr(whole, part)))


@pytest.mark.parametrize("version", ["v2", "v3", "v4"])
def test_a_released_fit_opens_whole_and_goes_on(version, tmp_path):
    shutil.copytree(CHECKPOINTS / version / "fit_run", tmp_path / "run")
    opened = fit_line(steps=12, checkpoint=tmp_path / "run")
    expected = json.loads((CHECKPOINTS / version / "expected.json").read_text())["fit_run"]
    assert flat((opened.last_params, opened.state)).tolist() == expected
    later = fit_line(steps=40, checkpoint=tmp_path / "run")
    assert later.history["held_out_loss"][0] == opened.history["held_out_loss"][0]
    assert later.held_out_loss < 1e-4 * opened.held_out_loss


@pytest.mark.parametrize("version", ["v2", "v3", "v4"])
def test_on_a_resume_the_given_params_count_only_for_their_shapes(version, tmp_path):
    shutil.copytree(CHECKPOINTS / version / "fit_run", tmp_path / "run")
    options = dict(draw=uniform, steps=12, checkpoint=tmp_path / "run", **QUIET)
    blank, exact = (rb.fit(line, jnp.array(given), **options) for given in ([0.0, 0], [1.0, 2]))
    assert np.array_equal(blank.params, exact.params) and str(blank) == str(exact)
    assert blank.held_out_loss == exact.held_out_loss > 0


def ragged(generator):
    return lambda key: (x := generator.uniform(size=(30, 1)))[x[:, 0] < 0.8]


def test_points_from_the_host_resume_exactly_whatever_the_generator_gives_next(tmp_path):
    whole = fit_line(steps=33, draw=ragged(np.random.default_rng(0)))
    fit_line(steps=17, draw=ragged(np.random.default_rng(0)), checkpoint=tmp_path)
    resumed = fit_line(steps=33, draw=lambda key: np.random.rand(7, 1), checkpoint=tmp_path)
    for part in ("params", "state", "history"):
        assert np.array_equal(flat(getattr(resumed, part)), flat(getattr(whole, part)))
    assert whole.terms["residual"].held_out


def test_a_draw_may_index_a_numpy_mesh_or_keep_a_key_of_its_own():
    mesh, own = np.linspace(0, 1, 999)[:, None], [jax.random.key(5)]

    def from_mesh(key):
        return mesh[jax.random.choice(key, len(mesh), (22,))]

    def from_own_key(key):
        own[0], key = jax.random.split(own[0])
        return uniform(key)

    for draw in (from_mesh, from_own_key):
        result = fit_line(steps=60, draw=draw)
        assert result.terms["residual"].held_out
        np.testing.assert_allclose(result.params, [1, 2], rtol=1e-4)


@pytest.mark.parametrize(
    ("target", "mean"),
    [(lambda x: x**4, 0.2), (lambda x: 1 + 30.0 * (x < 0.02), 1.6)],
    ids=["skewed", "with outliers"],
)
def test_hard_points_leave_the_least_squares_answer(target, mean):
    def draw(key):
        return jax.random.uniform(key, (1024,))

    result = rb.fit(lambda p, x: p - target(x), 9.0, draw=draw, steps=150, **QUIET)
    np.testing.assert_allclose([result.params, result.last_params], mean, rtol=0.05)


def test_point_weights_choose_the_result():
    readings = jnp.where(jnp.arange(200) % 4 == 0, -999.0, 1.0)
    options = dict(batch=readings, point_weights=lambda p, y: 1.0 * (y > -900), steps=100)
    result = rb.fit(lambda p, y: p - y, 0.0, **options, **QUIET)
    assert result.params == pytest.approx(1, abs=1e-6)


def test_the_start_is_returned_if_no_step_betters_it():
    generator = np.random.default_rng(0)
    truth, x = generator.normal(size=50), generator.normal(size=(260, 50))
    y = x @ truth + 0.1 * generator.normal(size=260)
    points = dict(batch=(x[:60], y[:60]), held_out=(x[60:], y[60:]))
    result = rb.fit(lambda p, z: z[0] @ p - z[1], truth, steps=50, **points, **QUIET)
    assert np.array_equal(result.params, truth)
    assert result.held_out_loss == pytest.approx(np.mean((x @ truth - y)[60:] ** 2) / 2)


def test_each_way_of_stopping():
    met = fit_line(steps=999, tol=1e-8)
    assert (met.stopped_by, met.status) == ("tol", rb.Status.OK)
    assert met.history["held_out_loss"][-2] > 1e-8 >= met.held_out_loss

    asked = fit_line(steps=999, tol=0.0, callback=lambda step, params, state: step == 20)
    assert (asked.stopped_by, asked.steps) == ("callback", 20)
    assert asked.status == rb.Status.NOT_CONVERGED

    stalled = rb.fit(lambda p, x: p - x, 0.0, draw=uniform, steps=999, patience=30, **QUIET)
    assert stalled.stopped_by == "stall"
    assert stalled.held_out_loss == pytest.approx(1 / 24, rel=0.2)


@pytest.mark.parametrize("points", ["batch", "draw"])
def test_a_fit_that_holds_only_on_its_points_gives_one_warning(points):
    xs = jax.random.normal(QUIET["key"], (60, 80))
    source = {"batch": xs} if points == "batch" else {"draw": lambda key: xs}
    with pytest.warns(RuntimeWarning, match="only on its own points.*draw=") as caught:
        result = rb.fit(lambda p, x: x @ p - x[0], jnp.zeros(80), steps=100, **source, **QUIET)
    assert (len(caught), result.status) == (1, rb.Status.NOT_CONVERGED)


@pytest.mark.parametrize(
    ("function", "message", "status"),
    [
        (lambda p, x: jnp.log(-p - x), "NaN or Inf", rb.Status.NONFINITE),
        (misleading, "turned down", rb.Status.NOT_CONVERGED),
    ],
)
def test_a_failing_fit_stops_with_one_warning(function, message, status):
    with pytest.warns(RuntimeWarning, match=message) as caught:
        result = rb.fit(function, jnp.full((), 2.0), draw=uniform, steps=999, **QUIET)
    assert (len(caught), result.status, result.stopped_by) == (1, status, "failure")
    assert result.params == 2


@pytest.mark.parametrize("library", ["nnx", "equinox"])
def test_a_module_comes_back_trained_and_a_good_fit_on_fixed_points_is_quiet(library):
    if library == "nnx":
        options = dict(param_dtype=float, rngs=nnx.Rngs(0))
        model = nnx.Sequential(nnx.Linear(1, 8, **options), jnp.tanh, nnx.Linear(8, 1, **options))
    else:
        model = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=QUIET["key"])
    xs = jnp.linspace(-1, 1, 60)[:, None]
    result = rb.fit(lambda m, x: m(x) - x**2, model, batch=xs, steps=200, **QUIET)
    assert result.status == rb.Status.OK
    assert relative_error(jax.vmap(result.params)(xs), xs**2) < 1e-3


@pytest.mark.slow
def test_several_devices_give_one_devices_fit():
    code = """
import json, jax
from jax.sharding import AxisType
from tests.pinn.test_fit import fit_line
found = []
for kind, fixed in ((AxisType.Auto, False), (AxisType.Explicit, False), (AxisType.Explicit, True)):
    with jax.set_mesh(jax.make_mesh((4,), ("data",), (kind,))):
        points = dict(draw=None, batch=jax.numpy.arange(54.0) / 54) if fixed else {}
        result = fit_line(steps=10, key=jax.random.key(0), **points)
        found.append([*result.params.tolist(), result.held_out_loss])
print(json.dumps(found))
"""
    (output,) = finish([start(4, "-c", code)])
    fresh, fixed = fit_line(steps=10), fit_line(steps=10, draw=None, batch=jnp.arange(54.0) / 54)
    expected = [[*result.params, result.held_out_loss] for result in (fresh, fresh, fixed)]
    np.testing.assert_allclose(json.loads(output), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(draw=None), "either draw="),
        (dict(batch=np.ones((3, 1))), "either draw="),
        (dict(hard_points=["pde"]), "must be among"),
        (dict(stream_steps=3), "whole batches"),
        (dict(patience=0), "patience must be"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit_line(steps=1, **options)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 2e11])
def test_a_modulus_that_multiplies_the_network_is_found_from_a_guess_of_one(unit):
    def u(params, x):
        return mlp(params["net"], x[None])[0]

    def pde(params, x):
        load = 2e11 * jnp.pi**2 * jnp.sin(jnp.pi * x)
        return (params["modulus"] * jax.grad(jax.grad(u, 1), 1)(params, x) + load) / unit

    def draw(key):
        sensors = np.linspace(0, 1, 20)
        return {"pde": jax.random.uniform(key, (64,)), "data": sensors}

    terms = {"pde": pde, "data": lambda params, x: u(params, x) - jnp.sin(jnp.pi * x)}
    params = {"net": mlp_params([1, 20, 1]), "modulus": 1.0}
    result = rb.fit(terms, params, draw=draw, key=jax.random.key(0), steps=200, progress=False)
    assert result.params["modulus"] == pytest.approx(2e11, rel=1e-4)
