"""The automatic rate checks each step against the wavefunction that it really leads to."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ngd_reblock as rb
from ngd_reblock._vmc.curvature import step_error
from tests.helpers import mlp, mlp_params, normal

SAMPLES, ENERGIES = normal(0, 24, 3), normal(1, 24)


def first_step(log_psi, params, energies=ENERGIES, **settings):
    tx = rb.sr(diag_shift=1e-6, **settings)
    batch = dict(log_psi=log_psi, samples=SAMPLES, local_energies=energies)
    updates, state = tx.update(None, tx.init(params), params, **batch)
    return optax.apply_updates(params, updates), state.control


def test_a_linear_wavefunction_has_no_error_even_where_it_changes_sign():
    def log_psi(params, x):
        return jnp.log(x @ params + 0j)

    before, after, weights = normal(2, 3), normal(3, 3), np.arange(24) / 276
    ratios = (SAMPLES @ after) / (SAMPLES @ before)
    assert ratios.min() < 0 < ratios.max()
    exact = np.sqrt(weights) * (ratios / (weights @ ratios) - 1)
    for miss in (0, 0.1):
        predicted = exact + miss * np.eye(24)[5]
        error = step_error(log_psi, SAMPLES, jnp.array(weights), (before, after), predicted, 7)
        assert error == pytest.approx(miss, abs=1e-12)


@pytest.mark.parametrize("mode", ["real", "complex", "holomorphic"])
def test_a_step_that_goes_as_predicted_is_taken_whole(mode):
    params = normal(2, 3) + (0 if mode == "real" else 1j * normal(3, 3))
    energies = ENERGIES + (0 if mode == "real" else 1j * normal(4, 24))
    _, control = first_step(lambda p, x: x @ p, params, energies, mode=mode)
    assert not control.shortened and control.length == pytest.approx(0.15)


@pytest.mark.parametrize("bend", [15.0, 30.0])
def test_with_a_given_shift_a_curved_step_is_cut_until_its_linear_part_leads(bend):
    def log_psi(params, x):
        return x @ params + bend * (x[::-1] @ params) ** 2 / 2

    params, control = first_step(log_psi, jnp.zeros(3))
    linear = SAMPLES @ params
    curved = jax.vmap(log_psi, (None, 0))(params, SAMPLES) - linear
    assert control.shortened and control.length == pytest.approx(linear.std())
    assert 0.5 < curved.std() / linear.std() < 1.1


def test_the_automatic_shift_rises_by_a_curved_steps_error_over_its_length():
    def log_psi(params, x):
        return x @ params + 8 * (x[::-1] @ params) ** 2

    tx, start = rb.sr(), jnp.zeros(3)
    batch = dict(log_psi=log_psi, samples=SAMPLES, local_energies=ENERGIES)
    updates, first = tx.update(None, tx.init(start), start, **batch)
    linear = SAMPLES @ updates
    assert not first.control.shortened and linear.std() == pytest.approx(0.15)
    ratios = np.exp(jax.vmap(log_psi, (None, 0))(updates, SAMPLES))
    expected = float(np.std(ratios / ratios.mean() - linear)) / 0.15
    assert 1 < expected < 4
    assert first.control.least_shift / first.control.diag_shift == pytest.approx(expected, 0.01)
    # At so low a rate, the variance alone asks for a shift far below 0.05.
    for least, is_raised in ((0.0, False), (0.05, True)):
        control = first.control._replace(rate=jnp.array(1e-3), least_shift=jnp.array(least))
        second = tx.update(None, first._replace(control=control), start, **batch)[1]
        assert (second.control.diag_shift == least) == is_raised


def test_rounding_in_the_model_does_not_shrink_the_steps_to_nothing():
    def coarse(params, x):
        value = mlp(params, x)[0]
        return value + jax.lax.stop_gradient(jnp.sin(1e9 * value))

    tx, params = rb.sr(diag_shift=0.1), mlp_params([3, 6, 1])
    state, lengths = tx.init(params), []
    for seed in range(12):
        batch = dict(log_psi=coarse, samples=SAMPLES, local_energies=normal(seed, 24))
        state = tx.update(None, state, params, **batch)[1]
        lengths.append(state.control.length)
    assert state.control.shortened and lengths[-1] > lengths[0] / 4
