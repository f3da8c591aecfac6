"""Which operators, states and gradients are served, and that none is served wrongly."""

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import optax
import pytest

from ngd_reblock.netket import ReBlocK, VMC_ReBlocK, cached
from tests.helpers import flat, relative_error
from tests.states import (
    CHAIN,
    ISING,
    SGD,
    SPINS,
    WARNINGS,
    dense_sr,
    movement,
    netket_sr,
    normalised,
    spins,
    vmc,
)

pytestmark = WARNINGS


class TransverseField(nk.operator.DiscreteOperator):
    """Hermitian, but like most users' operators it does not say so."""

    dtype = np.dtype(float)
    max_conn_size = 6

    def get_conn_padded(self, x):
        flipped = x[..., None, :] * (1 - 2 * jnp.eye(6, dtype=x.dtype))
        return flipped, jnp.ones(flipped.shape[:-1])


@pytest.mark.parametrize(
    "operator",
    [TransverseField(SPINS), nk.operator.ProductOperator(ISING, ISING)],
    ids=["custom", "product"],
)
def test_an_operator_need_not_say_that_it_is_hermitian(operator):
    _, state = spins()
    expected = netket_sr(state, state.grad(operator, use_covariance=True))
    driver = VMC_ReBlocK(operator, SGD, variational_state=state, diag_shift=1e-3)
    assert relative_error(driver.compute_loss_and_update()[1], expected) < 1e-8


@pytest.mark.slow
def test_a_squared_operator_takes_the_steps_of_vmc_with_sr():
    squared = nk.operator.Squared(nk.operator.PauliStrings(SPINS, ["XIIIII", "ZZIIII", "IIXIII"]))
    expected = movement(vmc(squared, spins()[1], dense_sr()))
    for driver in (
        vmc(squared, spins()[1], ReBlocK(squared)),
        vmc(cached(squared), spins()[1], ReBlocK()),
        VMC_ReBlocK(squared, SGD, variational_state=spins()[1]),
    ):
        assert relative_error(movement(driver), expected) < 1e-8
    # Outside a driver it is not multiplied out, and has a gradient of its own.
    _, state = spins()
    gradient = state.grad(cached(squared))
    assert relative_error(gradient, state.grad(squared)) == 0
    found = ReBlocK(squared, diag_shift=1e-3)(state, gradient)
    assert relative_error(found, netket_sr(state, gradient)) < 1e-8
    with pytest.raises(ValueError, match="Squared"):
        ReBlocK(squared, stream_steps=2)(state, gradient)


def test_a_state_with_batch_statistics_takes_the_steps_of_sr():
    theirs = vmc(ISING, normalised()[1], dense_sr())
    expected = movement(theirs, 2)
    for operator in (ISING, cached(ISING)):
        ours = vmc(operator, normalised()[1], ReBlocK(ISING))
        assert relative_error(movement(ours, 2), expected) < 1e-6
        assert relative_error(ours.state.model_state, theirs.state.model_state) < 1e-6
    with pytest.raises(ValueError, match="mutable"):
        movement(vmc(ISING, normalised()[1], ReBlocK(ISING, stream_steps=2)))


def test_a_model_sees_only_samples_of_its_samplers_dtype():
    def log_psi(variables, x, **_):
        assert x.dtype == float
        return jnp.tanh(x @ variables["params"]["w"])

    sampler = nk.sampler.MetropolisLocal(SPINS, n_chains=8, dtype=float)
    variables = {"params": {"w": jnp.linspace(0, 0.3 + 0.1j, 6)}}
    state = nk.vqs.MCState(sampler, apply_fun=log_psi, variables=variables, n_samples=48, seed=0)
    gradient = state.grad(cached(ISING))
    expected = netket_sr(state, gradient, mode="holomorphic")
    assert relative_error(ReBlocK(diag_shift=1e-3)(state, gradient), expected) < 1e-8


@pytest.mark.parametrize("options", [{}, dict(stream_steps=2, block_size=8)])
def test_a_gradient_of_anything_else_is_refused_on_any_call_and_changes_nothing(options):
    _, state = spins()
    reblock = ReBlocK(ISING, momentum=0.5, **options)
    reblock(state, state.grad(ISING))
    warm_start, other_state = flat(reblock.warm_start), spins(sampler_seed=5)[1]
    for vstate, gradient in [
        (state, state.grad(nk.operator.Ising(SPINS, CHAIN, h=1.05))),
        (state, jax.tree.map(lambda g, p: g + 0.1 * p, state.grad(ISING), state.parameters)),
        (other_state, state.grad(ISING)),
    ]:
        with pytest.raises(ValueError, match="leave the operator out"):
            reblock(vstate, gradient)
    assert np.array_equal(flat(reblock.warm_start), warm_start)


def test_a_gradient_that_is_slightly_changed_is_followed():
    _, state = spins()
    reblock = ReBlocK(ISING, diag_shift=1e-3)
    for decay in (0, 1e-6, 1e-6):
        gradient = optax.tree.add_scale(state.grad(ISING), decay, state.parameters)
        assert relative_error(reblock(state, gradient), netket_sr(state, gradient)) < 1e-8


def test_a_nan_gradient_is_not_replaced_by_the_operators():
    _, state = spins()
    gradient = jax.tree.map(lambda g: g * jnp.nan, state.grad(ISING))
    with pytest.warns(RuntimeWarning, match="NONFINITE"):
        assert not flat(ReBlocK(ISING)(state, gradient)).any()


class Penalised(TransverseField):
    is_hermitian = True


@nk.vqs.expect_and_grad.dispatch(precedence=20)
def _(vstate: nk.vqs.MCState, operator: Penalised, chunk_size: None, **options):
    energy, gradient = vstate.expect_and_grad(TransverseField(SPINS), use_covariance=True)
    return energy, jax.tree.map(jnp.add, gradient, vstate.parameters)


def test_an_operator_with_a_gradient_of_its_own_is_followed():
    operator = Penalised(SPINS)
    expected = movement(vmc(operator, spins()[1], dense_sr()))
    for given in (operator, cached(operator)):
        assert relative_error(movement(vmc(given, spins()[1], ReBlocK(given))), expected) < 1e-8


def test_coarse_arithmetic_in_the_model_is_not_taken_for_another_gradient(monkeypatch):
    def log_psi(variables, x, **_):
        return jnp.tanh(x @ variables["params"]["w"].astype("float32")).astype(float)

    variables = {"params": {"w": jnp.linspace(0, 0.3, 6)}}
    state = nk.vqs.MCState(
        spins()[1].sampler, apply_fun=log_psi, variables=variables, n_samples=48, seed=0
    )
    reblock, gradient = ReBlocK(ISING, diag_shift=1e-3), state.grad(ISING)
    assert relative_error(reblock(state, gradient), netket_sr(state, gradient)) < 1e-4
    monkeypatch.setattr(state, "expect_and_grad", lambda *_, **__: pytest.fail("asked twice"))
    reblock(state, gradient)
