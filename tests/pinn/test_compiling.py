"""A second run of a problem compiles nothing, and is never stale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ngd_reblock as rb
from tests.pinn.test_fit import QUIET, fit_line, uniform
from tests.pinn.test_march import march_ode
from tests.processes import finish, start


@pytest.mark.parametrize("run", [lambda **key: fit_line(steps=20, **key), march_ode])
def test_a_second_run_with_a_new_key_compiles_nothing(run, caplog):
    run(key=jax.random.key(1))
    with jax.log_compiles():
        run(key=jax.random.key(2))
    assert "Compiling" not in caplog.text


def test_whatever_the_functions_read_may_change_between_fits():
    known = dict(number=1.0, array=np.array([1.0]), top=1.0, weight=1.0, rate=0.5)

    def residual(p, x):
        return p - known["number"] * known["array"] * x

    def draw(key):
        return jnp.array([[0.0], [known["top"]]])

    def factors(p, x):
        return jnp.array([1.0, known["weight"]])

    def one_step():
        options = dict(learning_rate=lambda _: known["rate"], damping=1e-12, point_weights=factors)
        return rb.fit(residual, 0.0, draw=draw, steps=1, **options, **QUIET).last_params

    for name in (None, *known):
        if name is not None:
            known[name] *= 1.25  # The array changes in place.
        number, (array,), top, weight, rate = known.values()
        assert one_step() == pytest.approx(rate * number * array * top * weight / (1 + weight))


def test_a_new_draw_is_used_in_the_steps():
    for low in (0.0, 3.0):
        draw = lambda key, low=low: low + uniform(key)  # noqa: E731
        result = rb.fit(lambda p, x: p - x, 9.0, draw=draw, steps=60, **QUIET)
        assert result.params == pytest.approx(low + 0.5, abs=0.1)


@pytest.mark.slow
def test_the_persistent_cache_spares_a_new_process_all_compiling(tmp_path, monkeypatch):
    code = """
import jax
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
from tests.netket.test_ground_state import run
from tests.pinn.test_fit import fit_line
from tests.pinn.test_march import march_ode
events.clear()
fit_line(steps=10), march_ode(), run(2)
print(events.count("compile_requests_use_cache"), events.count("cache_hits"))
"""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    (_, cold), (requests, warm) = (
        map(int, finish([start(1, "-c", code)])[0].split()[-2:]) for _ in range(2)
    )
    assert cold < warm == requests
