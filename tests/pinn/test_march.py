import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf

import ngd_reblock as rb
from benchmarks.pinn.marching import along
from ngd_reblock._storage import format as storage
from tests.helpers import flat, mlp, mlp_params, normal, relative_error, slow
from tests.pinn.test_fit import CHECKPOINTS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def polynomial(params, t):
    return jnp.polyval(params, t)


def draw_times(key):
    return {"ode": jax.random.uniform(key, (20,)), "start": jnp.zeros(1)}


def march_ode(rate=lambda y, t: -y, first=1, **options):
    equations = {
        "ode": lambda u, t: jax.grad(u)(t) - rate(u(t), t),
        "start": lambda u, t: u(t) - first,
    }
    defaults = dict(span=(1, 4), draw=draw_times, key=jax.random.key(0), steps=100, progress=False)
    return rb.march(polynomial, jnp.zeros(7), equations, **defaults | options)


@pytest.mark.slow
def test_a_wave_crosses_many_windows_with_one_compiling(caplog, capsys):
    def apply(params, z):
        return mlp(params, z[1:])[0] * jnp.sin(z[0])

    def draw(key):
        points = jax.random.uniform(key, (50, 2)) * jnp.array([3, 1])
        return {"pde": points[:40], "start": points[40:]}

    equations = {
        "pde": lambda u, z: along(u, 1, 2)(z) - along(u, 0, 2)(z),
        "start": lambda u, z: (u(z) - jnp.sin(z[0]), along(u)(z)),
    }
    options = dict(span=(0, 40), draw=draw, order=2, key=jax.random.key(0), tol=1e-4)
    with jax.log_compiles():
        result = rb.march(apply, mlp_params([1, 16, 1]), equations, **options)
    assert caplog.text.count("Compiling jit(_take_step)") == 1
    points = jnp.column_stack([jnp.ones(99), jnp.linspace(0, 40, 99)])
    found = jax.jit(jax.vmap(result.solution))(points)
    assert relative_error(found, np.sin(1) * jnp.cos(points[:, 1])) < 1e-3
    assert (result.status, result.reached) == (rb.Status.OK, 40)
    assert len(result.windows) == len(result.params) > 2
    assert np.array_equal(result.windows[1:, 0], result.windows[:-1, 1])
    assert np.isnan(result.solution(jnp.array([1.0, 40.1])))
    with pytest.raises(ValueError, match="points with 2 coordinates"):
        result.solution(jnp.linspace(0, 40, 5))
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
def test_a_blow_up_is_approached_in_shorter_windows_and_said():
    with pytest.warns(RuntimeWarning, match=r"stopped at t = (1\.9|2,)"):
        result = march_ode(lambda y, t: y**2, tol=1e-4)
    assert result.status == rb.Status.NOT_CONVERGED
    assert result.solution(1.9) == pytest.approx(10, rel=1e-3)


@pytest.mark.slow
def test_easy_windows_lengthen_and_a_resumed_run_is_bit_for_bit_the_same(tmp_path, monkeypatch):
    def settling(y, t):
        return -20 * jnp.exp(-20 * (t - 1))

    def on_host(key):
        return {"ode": generator.uniform(size=20), "start": np.zeros(1)}

    generator = np.random.default_rng(0)
    whole = march_ode(settling, draw=on_host)
    widths = np.diff(whole.windows).ravel()
    assert widths.max() > 10 * widths[0]
    assert whole.solution(1.1) == pytest.approx(np.exp(-2), abs=1e-5)

    def save_and_stop(directory, state, step, *options, write=storage.write):
        write(directory, state, step, *options)
        if step == 2:
            raise KeyboardInterrupt

    generator = np.random.default_rng(0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(storage, "write", save_and_stop)
        march_ode(settling, draw=on_host, checkpoint=tmp_path)
    resumed = march_ode(settling, draw=on_host, checkpoint=tmp_path)
    assert np.array_equal(*(flat((r.params, r.windows)) for r in (whole, resumed)))


@pytest.mark.slow
def test_a_system_at_rest_waits_for_a_pulse():
    def pulse(y, t):
        return jnp.exp(-4 * (t - 15) ** 2)

    result = march_ode(pulse, first=0, span=(0, 20), tol=1e-4)
    times = np.linspace(0, 20, 41)
    exact = np.sqrt(np.pi) / 4 * (1 + erf(2 * (times - 15)))
    np.testing.assert_allclose(result.solution(times), exact, atol=1e-3)


@pytest.mark.slow
def test_a_source_that_switches_on_is_crossed():
    result = march_ode(lambda y, t: (t > 3) - y, span=(0, 10), tol=1e-4)
    times = np.linspace(0, 10, 41)
    exact = np.exp(-times) + np.maximum(1 - np.exp(3 - times), 0)
    np.testing.assert_allclose(result.solution(times), exact, atol=1e-3)


@pytest.mark.parametrize("unit", [1e-12, slow(1e15)])
def test_the_unit_of_time_does_not_matter(unit):
    equations = {
        "ode": lambda u, t: jax.grad(jax.grad(u))(t) + u(t) / unit**2,
        "start": lambda u, t: (u(t) - 1, jax.grad(u)(t) - 1 / unit),
    }
    options = dict(span=(0, 3 * unit), order=2, key=jax.random.key(0), tol=1e-4, progress=False)
    result = rb.march(polynomial, jnp.zeros(9), equations, draw=draw_times, **options)
    times = np.linspace(0, 3, 7)
    exact = np.cos(times) + np.sin(times)
    np.testing.assert_allclose(result.solution(unit * times), exact, atol=1e-3)


def test_nan_in_the_first_network_is_not_blamed_on_the_order():
    with pytest.warns(RuntimeWarning, match="NaN or Inf.*shift its output"):
        result = march_ode(lambda y, t: -jnp.sqrt(y - 0.5), steps=10)
    assert result.status == rb.Status.NONFINITE


def test_a_missed_tol_is_said():
    with pytest.warns(RuntimeWarning, match="missed tol = 1e-18"):
        result = march_ode(span=(1, 1.01), tol=1e-18, steps=50)
    assert result.status == rb.Status.OK and "missed tol" in str(result)
    times = np.linspace(1, 1.01, 50)
    assert np.abs(result.solution(times) - np.exp(1 - times)).max() <= 3 * result.errors.sum()


def test_a_saved_solution_needs_only_the_network(tmp_path):
    result, times = march_ode(), np.array([[1, 1.7], [3.9, 4]])
    rb.checkpoint.save_solution(tmp_path, result)
    solution = rb.checkpoint.restore_solution(tmp_path, polynomial, jnp.ones(7))
    assert np.array_equal(solution(times), result.solution(times))
    np.testing.assert_allclose(solution(times), np.exp(1 - times), atol=1e-5)
    with pytest.raises(rb.checkpoint.CheckpointError, match="another model"):
        rb.checkpoint.restore_solution(tmp_path, polynomial, jnp.ones(8))
    with pytest.raises(rb.checkpoint.CheckpointError, match="no finished solution"):
        rb.checkpoint.restore_solution(CHECKPOINTS / "v3" / "march_run", polynomial, jnp.ones(7))


def test_a_released_solution_opens():
    saved = CHECKPOINTS / "v4" / "march_solution"
    solution = rb.checkpoint.restore_solution(saved, polynomial, jnp.ones(7))
    assert solution(2.5) == pytest.approx(np.exp(-1.5), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("is_reverse_only", "limit"), [(False, 1e-8), (True, 1e-2)])
def test_windows_are_corrected_if_the_network_has_a_forward_derivative(is_reverse_only, limit):
    squash = jax.custom_vjp(jnp.tanh)
    squash.defvjp(lambda x: (jnp.tanh(x), x), lambda x, g: (g / jnp.cosh(x) ** 2,))

    def apply(params, t):
        return (squash if is_reverse_only else jnp.tanh)(params[0] * t + params[1]) @ params[2]

    equations = {"ode": lambda u, t: jax.grad(u)(t) + u(t), "start": lambda u, t: u(t) - 1}
    options = dict(span=(0, 2), draw=draw_times, key=jax.random.key(0), steps=50, progress=False)
    result = rb.march(apply, list(normal(0, 3, 12)), equations, tol=1e-2, **options)
    assert result.solution(2.0) == pytest.approx(np.exp(-2), abs=limit)


@pytest.mark.parametrize("version", ["v3", "v4"])
def test_a_saved_march_opens_whole_and_another_span_is_refused(version, tmp_path):
    shutil.copytree(CHECKPOINTS / version / "march_run", tmp_path / "run")
    opened = march_ode(checkpoint=tmp_path / "run")
    expected = json.loads((CHECKPOINTS / version / "expected.json").read_text())["march_run"]
    assert flat((opened.params, opened.windows, opened.errors)).tolist() == expected
    with pytest.raises(rb.checkpoint.CheckpointError, match="does not begin at 0"):
        march_ode(checkpoint=tmp_path / "run", span=(0, 4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(order=2), "highest derivative in time is lower"),
        (dict(span=(3, 1)), "span must be"),
        (dict(draw=lambda key: jax.tree.map(lambda t: 3 * t, draw_times(key))), "from 0 to 1"),
        (dict(draw=lambda key: {"ode": draw_times(key)["ode"]}), "'start'"),
        (dict(point_weights={}), "no point_weights"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        march_ode(**options)
