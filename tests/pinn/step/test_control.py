"""Weights, the floor, the constants' units and the warnings."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ngd_reblock as rb
from ngd_reblock._pinn.step.floor import Floor
from tests.helpers import flat, mlp, mlp_params, normal, reference_jacobian, relative_error
from tests.pinn.step.test_transform import BATCH, PARAMS, dense_direction, first_update, fit, train

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def test_balanced_terms_and_point_weights_give_the_dense_direction():
    functions = {
        "a": fit,
        "b": lambda p, x: 1e3 * mlp(p, x),
        "met": lambda p, x: 1e-17 * mlp(p, x),
    }
    batch = {"a": BATCH, "b": normal(1, 7, 4), "met": BATCH[:3]}

    def causal(params, points):
        return jnp.exp(-jnp.cumsum(jax.vmap(fit, (None, 0))(params, points) ** 2) / 20)

    tx = rb.scale_by_reblock(damping=1.0, weights="auto", point_weights={"a": causal})
    direction, state = first_update(tx, functions, PARAMS, batch)
    shares = {"a": causal(PARAMS, BATCH) / 50, "b": np.full(7, 1 / 7)}
    systems = [
        np.sqrt(share)[:, None]
        * np.column_stack(reference_jacobian(functions[n], PARAMS, batch[n]))
        for n, share in shares.items()
    ]
    traces = np.array([np.sum(system[:, 1:] ** 2) for system in systems])[[0, 1, 1]]
    weights = np.exp(np.log(traces).mean()) / traces
    np.testing.assert_allclose(state.weights[:4], [*weights, 0])
    whole = np.concatenate([weight**0.5 * system for weight, system in zip(weights, systems)])
    assert relative_error(direction, dense_direction(whole[:, 0], whole[:, 1:], 1, 1.0)) < 1e-8


def test_the_line_search_takes_point_weights_as_constants():
    # The weighted loss is 1 everywhere, so a search that moved the weights would never descend.
    tx = rb.reblock(point_weights=lambda p, x: 1 / (p - x) ** 2)
    end, _ = train(tx, 25, lambda p, x: p - x, jnp.ones(()), jnp.zeros(1))
    assert abs(end) < 0.05


@jax.jit
def floors(losses, start=1.0):
    def advance(floor, pair):
        return floor.after(*pair, 0.0), floor.multiple

    first = Floor.first(float)
    return jax.lax.scan(
        advance, first._replace(multiple=first.multiple + start), (losses, jnp.roll(losses, 1))
    )[1]


@given(log_scale=st.floats(-30, 30))
def test_the_floor_falls_but_for_a_jump_or_a_stall_at_any_scale(log_scale):
    steps = np.arange(200)
    level = 10**log_scale * (1 + 0.1 * (steps % 2))
    falling = level * 0.98**steps
    assert not floors(falling, start=0.0).any()
    np.testing.assert_allclose(floors(falling), 0.97**steps)
    assert floors(falling * np.where(steps == 150, 30, 1))[151] == pytest.approx(30 * 0.97**150)
    assert floors(level)[50] < 0.3 < floors(level)[99] == 1
    # On fixed points a plateau still falls at every step, and more damping would only prolong it.
    assert floors(10**log_scale * 0.9999**steps)[199] < 1e-20


def test_a_batch_that_misses_a_front_is_damped_like_those_that_found_it():
    tx = rb.reblock()
    state, dampings = tx.init(jnp.zeros(())), []
    for target in (1.0, 30.0, 30.0, 1e-3):
        batch = jnp.full(3, target)
        _, state = tx.update(None, state, jnp.zeros(()), residual_fn=jnp.subtract, batch=batch)
        dampings.append(state.damping)
    assert dampings[-1] > dampings[-2] / 4


def test_a_given_damping_ignores_the_floor_and_the_units():
    params = jnp.array([2e3, 3e-7])

    def residual(p, x):
        return x[:2] @ (p / params) - x[2]

    tx = rb.reblock(0.5, damping=1e-6, momentum=0.0)
    end, expected = train(tx, 2, residual, params)[0], params
    for _ in range(2):
        values, rows = reference_jacobian(residual, expected, BATCH)
        expected -= 0.5 * dense_direction(values, rows, 50, 1e-6)
    np.testing.assert_allclose(end, expected, rtol=1e-6)


def test_constants_ten_orders_apart_are_found_beside_a_network():
    """u' = a/2000 - 1e7·b·u, from readings of u."""
    times, truth = jnp.linspace(0, 1, 30), jnp.array([2e3, 3e-7])

    def equation(p, t):
        u, slope = jax.jvp(lambda t: mlp(p["net"], t[None])[0], (t,), (1.0,))
        return slope - p["constants"][0] / 2e3 + 1e7 * p["constants"][1] * u

    def data(p, t):
        return mlp(p["net"], t[None])[0] - 1 / 3 - jnp.exp(-3 * t)

    @jax.jit
    def solve(guess):
        params = {"net": mlp_params([1, 10, 10, 1]), "constants": guess}
        functions, batch = {"ode": equation, "data": data}, {"ode": times, "data": times}
        return train(rb.reblock(), 400, functions, params, batch)[0]["constants"]

    for guess in ([1e3, 1e-7], [1e4, 0.0], [1.0, 1e-3]):
        np.testing.assert_allclose(solve(jnp.array(guess)), truth, rtol=1e-5)


def test_constants_ten_orders_apart_are_found_with_no_network():
    def decay(p, t):
        return p["a"] * jnp.exp(-p["b"] * t) / 2e3 - jnp.exp(-3e-7 * t)

    start = {"a": jnp.array(5e2, float), "b": jnp.array(1e-6, float)}
    end, _ = train(rb.reblock(), 200, decay, start, jnp.linspace(0, 1e7, 20))
    np.testing.assert_allclose(flat(end), [2e3, 3e-7], rtol=1e-6)


def test_a_residual_with_a_while_loop_trains():
    def root(p, x):
        def unfinished(y):
            return jnp.abs(y**2 - p * x) > 1e-13

        return jax.lax.while_loop(unfinished, lambda y: (y + p * x / y) / 2, 9.0 + p) - 2 * x**0.5

    end, _ = train(rb.reblock(), 200, root, jnp.ones(()), jnp.linspace(1, 2, 5))
    assert end == pytest.approx(4, rel=1e-6)


def misleading(p, x):
    return 2 * jax.lax.stop_gradient(p) - p - x


def test_steps_that_are_turned_down_again_and_again_give_one_warning():
    with pytest.warns(RuntimeWarning, match="turned down.*stop_gradient") as caught:
        jax.block_until_ready(train(rb.reblock(), 60, misleading, jnp.ones(()), jnp.zeros(3)))
        jax.effects_barrier()
    assert len(caught) == 1


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_resting_at_a_minimum_is_not_being_stuck(noise):
    rhs = BATCH @ jnp.arange(4.0) / 3 + noise * normal(0, 50)
    end, state = train(rb.reblock(), 1500, lambda p, x: x[0] @ p - x[1], jnp.ones(4), (BATCH, rhs))
    assert (state.step_size, state.stuck) == (0, 0)
    assert relative_error(end, np.linalg.lstsq(BATCH, rhs)[0]) < 1e-6


def test_a_first_step_of_nan_warns_and_claims_no_loss():
    with pytest.warns(RuntimeWarning, match="first step") as caught:
        _, state = train(
            rb.reblock(), 3, lambda p, x: jnp.log(p - x), jnp.ones(()), jnp.full(3, 2.0)
        )
        assert state.loss == np.finfo(float).max
        jax.effects_barrier()
    assert len(caught) == 1


def test_float32_parameters_are_pointed_out_only_in_64_bit_mode():
    with pytest.warns(UserWarning, match="param_dtype=float"):
        rb.reblock().init(jnp.ones(2, "float32"))
    with jax.enable_x64(False):
        rb.reblock().init(jnp.ones(2, "float32"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(weights="automatic"), "must be one of"),
        (dict(weights=np.ones(50)), "point_weights=f"),
        (dict(point_weights=np.ones(50)), "must be a function"),
        (dict(point_weights=lambda p, x: x), "a real number for each"),
        (dict(weights="auto", stream_steps=2, block_size=4), "whole batch"),
    ],
)
def test_misused_weights_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        first_update(rb.reblock(**options))


def test_balanced_weights_pass_through_inject_hyperparams():
    injected = optax.inject_hyperparams(rb.reblock, static_args="seed")(weights="auto")
    assert first_update(injected)[1].inner_state.weights[0] == 1
