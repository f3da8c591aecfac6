"""Calls outside jit give what plain JAX gives, and neither compile nor keep more than they must."""

import dataclasses
import gc
import os
import sys
import types
import warnings
import weakref
from functools import partial

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ngd_reblock as rb
from ngd_reblock._machine.compiling import call_compiled

A = np.random.default_rng(0).normal(size=(32, 3))
X = np.array([1.0, -2.0, 0.5])
KEY = jax.random.key(0)
GAIN = 1.0
SETTINGS = types.ModuleType("settings")


def apply(settings, function, x):
    return function(x)


def call(function, x):
    return call_compiled(apply, None, function, x)


def residual_of(function):
    return rb.linearize(lambda w, x: function(x) + 0 * w, jnp.zeros(3), X[None]).residual.ravel()


def times_gain(x):
    return GAIN * x


# Each reader gives a function, and a way to change the factor that it multiplies by.


def a_closure():
    gain = 1.0

    def change(value):
        nonlocal gain
        gain = value

    return lambda x: gain * x, change


def a_global_of_another_function():
    return lambda x: times_gain(x), partial(globals().__setitem__, "GAIN")


def a_module():
    return lambda x: SETTINGS.gain * x, partial(setattr, SETTINGS, "gain")


def a_numpy_array():
    gains = np.ones(3)
    return partial(jnp.multiply, gains), gains.fill


def a_jax_array_in_a_container():
    held = {"gains": [None]}
    return lambda x: held["gains"][0] * x, lambda v: held["gains"].__setitem__(0, jnp.array(v))


def an_array_in_a_nested_program():
    gains = np.ones(3)
    return lambda x: jax.jit(lambda y: gains * y)(x), gains.fill


def a_property_behind_a_bound_method():
    @dataclasses.dataclass(slots=True)
    class Problem:
        half: float

        @property
        def gain(self):
            return 2 * self.half

        def residual(self, x):
            return self.gain * x

    problem = Problem(0.5)
    return problem.residual, lambda value: setattr(problem, "half", value / 2)


def an_inherited_class_attribute():
    class Base:
        pass

    class Scale(Base):
        def __call__(self, x):
            return self.gain * x

    return Scale(), partial(setattr, Base, "gain")


def a_computed_attribute_name():
    held, letters = types.SimpleNamespace(), ["ga", "in"]
    return lambda x: getattr(held, "".join(letters)) * x, partial(setattr, held, "gain")


def a_transformed_closure():
    function, change = a_closure()
    return jax.grad(lambda x: function(x) @ x / 2), change


def a_flax_module():
    function, change = a_closure()

    class Model(nn.Module):
        def __call__(self, x):
            return function(x)

    return partial(Model().apply, {}), change


def an_equinox_module():
    function, change = a_closure()

    class Model(eqx.Module):
        def __call__(self, x):
            return function(x)

    return Model(), change


def a_static_field():
    function, change = a_closure()
    return jax.tree_util.Partial(function), change


def an_import_in_the_function():
    sys.modules["settings_of_a_test"] = SETTINGS

    def function(x):
        from settings_of_a_test import gain

        return gain * x

    return function, partial(setattr, SETTINGS, "gain")


def the_environment():
    return lambda x: float(os.getenv("GAIN")) * x, lambda v: os.environ.update(GAIN=str(v))


def a_random_generator():
    generator = np.random.default_rng()

    def change(value):
        while np.random.default_rng(seed := generator.integers(1000)).integers(4) != value:
            pass
        generator.bit_generator.state = np.random.default_rng(seed).bit_generator.state

    return lambda x: generator.integers(4) * x, change


def a_value_bound_into_a_callback():
    gains = [1.0]

    def function(x):
        return jax.pure_callback(partial(np.multiply, gains[0]), x, x, vmap_method="sequential")

    return function, partial(gains.__setitem__, 0)


READERS = [value for name, value in globals().items() if name.startswith(("a_", "an_", "the_"))]


@pytest.mark.parametrize("reader", READERS)
def test_a_call_sees_the_present_value_of(reader, monkeypatch):
    monkeypatch.setenv("GAIN", "")
    function, change = reader()
    for gain in (1.0, 2.0, 3.0, 2.0):
        change(gain)
        np.testing.assert_allclose(residual_of(function), gain * X)


def test_every_entry_point_sees_a_changed_value():
    scale, change = a_closure()
    source = rb.sources.Generated(lambda i: (jnp.asarray(A)[i], scale(jnp.asarray(A @ X)[i])), 32)
    solver, tx = rb.Kaczmarz(source, block_size=8, reg=1e-12), rb.reblock(1.0, damping=1e-12)

    def residual_fn(w, x):
        return x @ w - scale(x @ X)

    for gain in (1.0, 2.0):
        change(gain)
        w = jnp.zeros(3)
        found = [
            rb.solve(source, key=KEY, block_size=8, steps=40).x,
            solver.step(solver.init(KEY))[0].x,
            np.linalg.lstsq(A, -rb.linearize(residual_fn, w, A).residual)[0],
            tx.update(None, tx.init(w), w, residual_fn=residual_fn, batch=A)[0],
        ]
        np.testing.assert_allclose(found, [gain * X] * 4, rtol=1e-6)


def test_a_source_that_is_no_pytree_may_change_between_steps():
    class Rows:
        size, gain = 32, 1.0

        def rows(self, index):
            return jnp.asarray(A)[index], self.gain * jnp.asarray(A @ X)[index]

    source = Rows()
    solver = rb.Kaczmarz(source, block_size=8, reg=1e-12)
    for source.gain in (1.0, 2.0):
        np.testing.assert_allclose(solver.step(solver.init(KEY))[0].x, source.gain * X, rtol=1e-6)


def test_jaxs_settings_and_an_outer_derivative_reach_the_function():
    def third(x):
        return jnp.ones(()) / 3

    for x64, dtype in [(True, "float64"), (False, "float32")]:
        with jax.enable_x64(x64):
            assert call(third, np.float32(0)).dtype == dtype
    slope = jax.grad(lambda gain: call(lambda x: gain**2 * x, X)[0])
    assert [slope(1.0), slope(2.0)] == [2, 4]


def test_a_trace_made_inside_jit_serves_later_calls():
    def scale(x):
        return X * x

    for run in (jax.jit, jax.jit, lambda function: function):
        np.testing.assert_allclose(run(lambda: call(scale, X))(), X**2)


def test_a_callback_goes_to_its_own_function():
    logs = [[], []]
    for log in [*logs, logs[0]]:
        call(partial(jax.debug.callback, log.append), 1.0)
    jax.effects_barrier()
    assert list(map(len, logs)) == [2, 1]


def test_an_equal_function_or_a_new_captured_array_does_not_compile_again(caplog):
    tx, w = rb.reblock(), jnp.asarray(X)
    state, targets = tx.init(w), list(jnp.arange(2.0))

    def update(target):
        return tx.update(None, state, w, residual_fn=lambda w, x: x @ w - target, batch=A)[0]

    first = update(targets[0])
    with jax.log_compiles():
        again, other = update(targets[0]), update(targets[1])
    assert "Compiling" not in caplog.text
    assert np.array_equal(first, again) and not np.allclose(first, other)


def test_a_changed_derivative_rule_is_seen():
    slopes = [1.0]

    def residual_fn(w, x):
        line = jax.custom_jvp(lambda w: w)
        line.defjvp(lambda primals, tangents: (primals[0], slopes[0] * tangents[0]))
        return x @ line(w)

    for slopes[0] in (1.0, 2.0):
        gram = rb.linearize(residual_fn, jnp.asarray(X), A).gram()
        np.testing.assert_allclose(gram, slopes[0] ** 2 * A @ A.T, atol=1e-12)


def test_dropped_arrays_are_freed():
    references = []
    for number in range(3):
        data = jnp.full(3, float(number))
        references.append(weakref.ref(data))
        np.testing.assert_allclose(residual_of(lambda x, data=data: x + data), X + number)
        del data
    jax.clear_caches()
    gc.collect()
    assert [reference() for reference in references] == [None] * 3


def test_a_number_that_changes_at_each_call_warns_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in range(8):
            found = call(lambda x, step=step: jnp.cos(step * x), X)
            np.testing.assert_allclose(found, np.cos(step * X))
    assert ["traced anew" in str(warning.message) for warning in caught] == [True]
