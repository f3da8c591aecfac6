import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState
from hypothesis import given
from hypothesis import strategies as st

import ngd_reblock as rb
from tests.helpers import (
    as_reals,
    flat,
    mlp,
    mlp_params,
    normal,
    reference_jacobian,
    relative_error,
)

PARAMS, BATCH = mlp_params([4, 12, 1]), normal(5, 50, 4)


def fit(params, x):
    return mlp(params, x)[0] - jnp.sin(x[0])


def stepper(tx, residual_fn=fit):
    return jax.jit(lambda s, p, batch: tx.update(None, s, p, residual_fn=residual_fn, batch=batch))


def first_update(tx, residual_fn=fit, params=PARAMS, batch=BATCH):
    return stepper(tx, residual_fn)(tx.init(params), params, batch)


def dense_direction(values, rows, points, damping, start=0.0):
    matrix = rows.T @ rows / points + damping * np.eye(rows.shape[1])
    return np.linalg.solve(matrix, rows.T @ values / points + damping * start)


def train(tx, steps, residual_fn=fit, params=PARAMS, batch=BATCH):
    def step(carry, _):
        updates, state = tx.update(None, carry[1], carry[0], residual_fn=residual_fn, batch=batch)
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, tx.init(params)), length=steps)[0]


ROUTES = {
    "one block": (50, dict(block_size=50)),
    "passes": (50, dict(block_size=7, rtol=1e-12)),
    "parameters": (400, {}),
    "chunked and dense": (50, dict(chunk_size=16, dense=True)),
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_gives_the_papers_update_and_then_spring(route):
    points, options = ROUTES[route]
    tx = rb.reblock(0.5, damping=1e-2, momentum=0.8, **options)
    step, state, direction = stepper(tx), tx.init(PARAMS), 0.0
    for seed in range(2):
        batch = normal(seed, points, 4)
        values, rows = reference_jacobian(fit, PARAMS, batch)
        direction = dense_direction(values, rows, points, 1e-2, 0.8 * direction)
        updates, state = step(state, PARAMS, batch)
        assert relative_error(flat(updates), -0.5 * direction) < 1e-9
    assert (state.status, state.damping, state.step_size) == (rb.Status.OK, 1e-2, 0.5)
    assert state.loss == pytest.approx(np.mean(values**2) / 2)
    assert state.block_size == options.get("block_size", points)


@given(seed=st.integers(0, 999), log_damping=st.floats(-5, 1), log_scale=st.floats(-3, 3))
def test_passes_converge_to_the_dense_solve(seed, log_damping, log_scale):
    batch, scale = normal(seed, 50, 4), 10**log_scale
    damping = 10**log_damping * scale**2
    tx = rb.scale_by_reblock(damping=damping, block_size=8, rtol=1e-11)
    direction, _ = tx.update(
        None, tx.init(PARAMS), PARAMS, residual_fn=scaled_fit, batch=(batch, np.full(50, scale))
    )
    values, rows = reference_jacobian(fit, PARAMS, batch)
    assert (
        relative_error(flat(direction), dense_direction(scale * values, scale * rows, 50, damping))
        < 1e-7
    )


def scaled_fit(params, point):
    return point[1] * fit(params, point[0])


def test_too_few_passes_are_reported_only_against_a_tolerance():
    _, state = first_update(rb.reblock(1.0, damping=1e-6, block_size=4, passes=2, rtol=1e-9))
    assert (state.status, state.passes) == (rb.Status.NOT_CONVERGED, 2)
    _, state = first_update(rb.reblock(1.0, damping=1e-6, block_size=4, passes=2))
    assert state.status == rb.Status.OK
    assert 1e-9 < state.residual < 1


@pytest.mark.parametrize("options", [{}, dict(block_size=9, rtol=1e-12)])
def test_weighted_terms_with_vector_residuals_complex_weights_and_a_constant(options):
    params = {"net": mlp_params([4, 12, 2], complex), "speed": jnp.array(0.7), "absent": None}
    functions = {
        "pde": lambda p, x: p["speed"] * jax.jvp(lambda x: mlp(p["net"], x), (x / 4,), (x,))[1],
        "data": lambda p, point: jnp.abs(mlp(p["net"], point["x"] / 4)[0]) - point["y"],
    }
    batch = {"pde": normal(0, 11, 4), "data": {"x": normal(1, 23, 4), "y": normal(2, 23)}}
    tx = rb.scale_by_reblock(damping=1e-2, weights={"data": 5.0}, **options)
    direction, _ = first_update(tx, functions, params, batch)
    scales = {"pde": (1 / 11) ** 0.5, "data": (5 / 23) ** 0.5}
    pieces = [
        [scales[n] * x for x in reference_jacobian(functions[n], params, batch[n])] for n in batch
    ]
    values, rows = map(np.concatenate, zip(*pieces))
    assert direction["absent"] is None
    assert relative_error(as_reals(direction)[0], dense_direction(values, rows, 1, 1e-2)) < 1e-9


@pytest.mark.parametrize("mask", [[False, True], lambda params: [False, {"w": True, "b": True}]])
def test_frozen_leaves_leave_the_system_before_the_solve(mask):
    direction, _ = first_update(rb.scale_by_reblock(damping=1e-3, mask=mask))
    values, rows = reference_jacobian(lambda p, x: fit([PARAMS[0], p], x), PARAMS[1], BATCH)
    assert not flat(direction[0]).any()
    assert relative_error(flat(direction[1]), dense_direction(values, rows, 50, 1e-3)) < 1e-9


def test_schedules_chain_and_inject_hyperparams_agree():
    rate, damping = optax.linear_schedule(0.1, 0.3, 3), optax.exponential_decay(0.1, 1, 0.5)
    alias = rb.reblock(rate, damping=damping, block_size=50)
    chained = optax.chain(rb.scale_by_reblock(damping=damping), optax.scale_by_learning_rate(rate))
    injected = optax.inject_hyperparams(
        rb.reblock, static_args="block_size", hyperparam_dtype=float
    )(rate, damping=damping, block_size=50)
    expected, state = train(alias, 3)
    np.testing.assert_allclose([state.step_size, state.damping], [0.7 / 3, 0.025], rtol=1e-6)
    for tx in (chained, injected):
        assert relative_error(train(tx, 3)[0], expected) < 1e-7


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_state_keeps_its_structure_and_the_step_is_traced_once(dtype):
    tx, params, traces = rb.reblock(), mlp_params([4, 12, 1], dtype), []

    @jax.jit
    def step(params, state):
        traces.append(None)
        updates, state = tx.update(params, state, params, residual_fn=fit, batch=BATCH, value=1.0)
        return optax.apply_updates(params, updates), state

    start = params, tx.init(params)
    end = step(*step(*step(*start)))
    assert jax.tree.map(jax.typeof, end) == jax.tree.map(jax.typeof, start)
    assert len(traces) == 1


@pytest.mark.slow
def test_vmap_trains_an_ensemble_as_its_members():
    members = [mlp_params([4, 12, 1], seed=seed) for seed in (0, 7)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)
    together = jax.vmap(lambda params: train(rb.reblock(), 3, params=params)[0])(stacked)
    alone = train(rb.reblock(), 3, params=members[1])[0]
    assert relative_error(jax.tree.map(lambda leaf: leaf[1], together), alone) < 1e-8


def oscillator(params, t):
    slope = jax.grad(lambda t: mlp(params, t[None])[0])
    return jax.grad(slope)(t) + 9 * mlp(params, t[None])[0]


def solve_oscillator(scale, dtype=np.float64, **options):
    """The error in u'' + 9u = 0, u(0) = 0, u(1) = sin 3, after training."""
    functions = {
        "ode": lambda p, t: scale * oscillator(p, t),
        "ends": lambda p, t: scale * (mlp(p, t[None])[0] - jnp.sin(3 * t)),
    }
    batch = {"ode": jnp.linspace(0, 1, 40, dtype=dtype), "ends": jnp.array([0, 1], dtype)}
    params, _ = train(
        rb.reblock(**options), 200, functions, mlp_params([1, 16, 16, 1], dtype), batch
    )
    times = jnp.linspace(0, 1, 101)
    return relative_error(mlp(params, times[:, None]), jnp.sin(3 * times))


@pytest.mark.slow
def test_the_defaults_solve_an_equation_at_any_scale():
    assert max(solve_oscillator(scale) for scale in (1e-3, 1.0, 1e3)) < 1e-7


@pytest.mark.parametrize(
    ("options", "most"),
    [(dict(dtype=np.float32), 1e-3), (dict(learning_rate=0.2), 1e-4), (dict(damping=1e-6), 1e-4)],
)
def test_each_half_of_the_control_works_alone_and_float32_is_safe(options, most):
    assert solve_oscillator(1.0, **options) < most


@pytest.mark.parametrize("sampler", ["uniform", "pooled_kdpp"])
def test_streamed_rows_find_the_gauss_newton_direction(sampler):
    functions = {
        "a": lambda w, x: x[:2] @ w[:2] - x[0],
        "b": lambda w, x: x[1:] * (w[1:] - 2 * jnp.arange(2)),
    }

    def draw(key, count):
        points = jax.random.normal(key, (count, 3))
        return {"a": points[: count // 2], "b": points[count // 2 :]}

    tx = rb.reblock(1.0, damping=1e-2, block_size=4, stream_steps=60, sampler=sampler)
    params = jnp.ones(3)
    updates, state = tx.update(None, tx.init(params), params, residual_fn=functions, draw=draw)
    np.testing.assert_allclose(params + updates, [1, 0, 2], atol=1e-8)
    assert state.passes == 60


@pytest.mark.slow
def test_streamed_rows_train_under_automatic_control():
    tx = rb.reblock(block_size=20, stream_steps=4)

    def draw(key, count):
        return jax.random.uniform(key, (count, 4))

    params, state, losses = PARAMS, tx.init(PARAMS), []
    for _ in range(60):
        updates, state = tx.update(None, state, params, residual_fn=fit, draw=draw)
        params = optax.apply_updates(params, updates)
        losses.append(state.loss)
    assert losses[-1] < 1e-4 * losses[0]


X = jnp.linspace(-1, 1, 20)[:, None]


def test_linen_with_train_state():
    model = nn.Sequential([nn.Dense(16), jnp.tanh, nn.Dense(1)])
    state = TrainState.create(
        apply_fn=model.apply, params=model.init(jax.random.key(0), X), tx=rb.reblock()
    )

    @jax.jit
    def step(state):
        updates, opt_state = state.tx.update(
            None,
            state.opt_state,
            state.params,
            residual_fn=lambda p, x: state.apply_fn(p, x) - x**2,
            batch=X,
        )
        params = optax.apply_updates(state.params, updates)
        return state.replace(step=state.step + 1, params=params, opt_state=opt_state)

    with pytest.raises(ValueError, match="apply_gradients drops"):
        state.apply_gradients(grads=state.params)
    for _ in range(60):
        state = step(state)
    assert jnp.abs(model.apply(state.params, X) - X**2).max() < 2e-3


def test_nnx_with_its_optimizer():
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(1, 16, rngs=rngs), jnp.tanh, nnx.Linear(16, 1, rngs=rngs))
    optimizer = nnx.Optimizer(model, rb.reblock(), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        graph, params, rest = nnx.split(model, nnx.Param, ...)
        optimizer.update(
            model, params, residual_fn=lambda p, x: nnx.merge(graph, p, rest)(x) - x**2, batch=X
        )

    for _ in range(60):
        step(model, optimizer)
    assert jnp.abs(model(X) - X**2).max() < 2e-3


def test_equinox_with_the_whole_model():
    model, tx = eqx.nn.MLP(1, 1, 16, 1, jnp.tanh, key=jax.random.key(0)), rb.reblock()
    state = tx.init(model)

    @eqx.filter_jit
    def step(model, state):
        updates, state = tx.update(
            None, state, model, residual_fn=lambda m, x: m(x) - x**2, batch=X
        )
        return eqx.apply_updates(model, updates), state

    for _ in range(60):
        model, state = step(model, state)
    assert jnp.abs(jax.vmap(model)(X) - X**2).max() < 2e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda tx: tx.update(PARAMS, tx.init(PARAMS), PARAMS),
            r"residual_fn=residual_fn, batch=batch\)",
        ),
        (
            lambda tx: tx.update(None, tx.init(PARAMS[0]), PARAMS, residual_fn=fit, batch=BATCH),
            "other parameters",
        ),
        (lambda tx: optax.masked(tx, [True, False]).init(PARAMS), r"reblock\(mask="),
        (
            lambda tx: optax.MultiSteps(tx, 2).update(
                PARAMS, optax.MultiSteps(tx, 2).init(PARAMS), PARAMS
            ),
            "residual_fn",
        ),
        (lambda _: first_update(optax.inject_hyperparams(rb.reblock)(block_size=4)), "static_args"),
        (lambda _: first_update(rb.reblock(weights={"pde": 1.0})), "weights is a dict"),
        (lambda _: first_update(rb.reblock(mask={"net": True})), "mask must be"),
        (lambda _: rb.reblock(damping=-1.0), "damping must be"),
        (lambda _: rb.reblock(weights={"pde": -1.0}), "weights must be"),
        (lambda _: rb.reblock(momentum=1.0), "momentum must be"),
        (lambda _: rb.reblock(stream_steps=5), "needs block_size"),
        (lambda _: rb.reblock(sampler="pooled_kdpp"), "needs stream_steps"),
    ],
)
def test_misuse_gets_an_error_that_says_what_to_do(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(rb.reblock())
