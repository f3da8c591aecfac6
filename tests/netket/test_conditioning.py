"""Wavefunctions that strain the solve, beside `VMC_SR` on the same samples."""

import faulthandler
from dataclasses import replace

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import netket.experimental as nkx
import numpy as np
import optax
import pytest

from ngd_reblock import Status
from ngd_reblock._machine import profile
from ngd_reblock.netket import VMC_ReBlocK
from ngd_reblock.netket._sampling.batches import BatchReader
from tests.helpers import flat, relative_error
from tests.states import WARNINGS

pytestmark = WARNINGS


@pytest.fixture(autouse=True)
def time_limit():
    faulthandler.dump_traceback_later(300, exit=True)
    yield
    faulthandler.cancel_dump_traceback_later()


def layer(width, x):
    return nn.Dense(width, param_dtype=float)(x)


class Gated(nn.Module):
    """Layers that four patches share. With `growth`, they gate a product that is not normalised."""

    growth: float = 0.0

    @nn.compact
    def __call__(self, spins):
        h = jnp.tanh(layer(24, spins.reshape(len(spins), 4, -1)))
        h = jnp.tanh(layer(24, h + jnp.roll(h, 1, axis=1)))
        if not self.growth:
            return h.mean((1, 2))
        product = jnp.ones_like(h[:, 0])
        for gate in jnp.unstack(self.growth * jnp.exp(h), axis=1):
            product = gate * layer(24, product) ** 2 / self.growth**0.5
        return jnp.log(product.sum(-1))


class Difference(nn.Module):
    """Two tokens that are `gap` apart, whose large gradients nearly cancel."""

    gap: float

    @nn.compact
    def __call__(self, spins):
        tokens = jnp.stack([spins, spins + self.gap * jnp.roll(spins, 1, -1)], axis=1)
        h = jnp.tanh(layer(32, jnp.tanh(layer(32, tokens)))).mean(-1)
        return (h[:, 0] - h[:, 1]) / self.gap


class Determinant(nn.Module):
    @nn.compact
    def __call__(self, x):
        h = jnp.tanh(layer(320, x[..., None]))
        h = jnp.tanh(layer(320, h + h.mean(-2, keepdims=True)))
        return jnp.linalg.slogdet(layer(x.shape[-1], h))[1] - jnp.sum(x**2, -1) / 2


def chain(model):
    hilbert = nk.hilbert.Spin(0.5, 8)
    H = nk.operator.IsingJax(hilbert, nk.graph.Chain(8), h=1.0)
    sampler = nk.sampler.MetropolisLocal(hilbert)
    return H, nk.vqs.MCState(sampler, model, n_samples=128, seed=0, sampler_seed=0)


def beside_netket(H, state, ours, **shared):
    shared = dict(optimizer=optax.sgd(0.01), variational_state=state, **shared)
    drivers = VMC_ReBlocK(H, **shared, **ours), nk.driver.VMC_SR(H, on_the_fly=False, **shared)
    updates = [driver.compute_loss_and_update()[1] for driver in drivers]
    return relative_error(*updates), drivers[0].preconditioner


@pytest.mark.slow
def test_a_determinant_does_not_hang_and_its_cancelling_factors_keep_their_digits():
    """On two cores `VMC_SR` hangs on this, so the peer is a dense solve."""
    hilbert = nkx.hilbert.Particle(12, geometry=nkx.geometry.FreeSpace(1))
    H = nk.operator.KineticEnergy(hilbert, mass=1.0)
    sampler = nk.sampler.MetropolisGaussian(hilbert, sigma=0.3, n_chains=64, sweep_size=16)
    state = nk.vqs.MCState(sampler, Determinant(), n_samples=64, seed=0, sampler_seed=1)
    driver = VMC_ReBlocK(H, optax.sgd(0.01), variational_state=state, diag_shift=1e-4)
    update = driver.compute_loss_and_update()[1]

    gradient = jax.jit(jax.grad(lambda p, x: state.model.apply({"params": p}, x)))
    A = np.array([flat(gradient(state.parameters, x)) for x in state.samples.reshape(64, -1)])
    energies = np.ravel(BatchReader(state, H).read().energies)
    U, sizes, V = np.linalg.svd((A - A.mean(0)) / 8, full_matrices=False)
    expected = V.T @ (sizes / (sizes**2 + 1e-4) * (U.T @ (energies - energies.mean()) / 4))
    assert driver.info["passes"] > 1 and driver.info["status"] == Status.OK
    assert relative_error(flat(update), expected) < 1e-6


@pytest.mark.slow
def test_inner_values_beyond_float32_still_give_srs_update():
    ours = dict(route="folded", rows="rounded")
    error, reblock = beside_netket(*chain(Gated(1e8)), ours, diag_shift=1e-3)
    assert error < 0.1 and reblock.info.status == Status.OK


@pytest.mark.parametrize(("gap", "rows"), [(1e-2, "rounded"), (1e-7, "layers")])
@pytest.mark.slow
def test_rows_go_back_to_float64_where_their_rounding_would_spoil_the_update(gap, rows, recwarn):
    with profile.selected(replace(profile.current(), rounding=0)):
        error, reblock = beside_netket(
            *chain(Difference(gap)), {"route": "folded"}, diag_shift=1e-3
        )
    assert (reblock.plan.rows, reblock.info.status) == (rows, Status.OK) and error < 0.03
    assert any("again in float64" in str(w.message) for w in recwarn) == (rows == "layers")


def test_no_shift_gives_a_rough_pseudo_inverse_and_says_so():
    H, state = chain(Gated())
    driver = VMC_ReBlocK(H, optax.sgd(0.01), variational_state=state, diag_shift=0.0)
    update = driver.compute_loss_and_update()[1]
    S = state.quantum_geometric_tensor(nk.optimizer.qgt.QGTJacobianDense(mode="real"))
    assert relative_error(S @ update, state.expect_and_grad(H)[1]) < 0.1
    assert driver.info["status"] == Status.STABILISED
