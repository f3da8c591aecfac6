"""Iterations preconditioned by a sketch, against NetKet's SR and a dense solve."""

from contextlib import ExitStack
from functools import cache

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import optax
import pytest

import ngd_reblock as rb
from examples.vmc.networks import Transformer
from examples.vmc.transformer import j1j2
from ngd_reblock.netket import ReBlocK, VMC_ReBlocK
from tests.helpers import (
    flat,
    folded_route,
    mlp,
    mlp_params,
    normal,
    reference_jacobian,
    relative_error,
)
from tests.states import CASES

pytestmark = pytest.mark.filterwarnings(
    "error:ngd_reblock could not read", "ignore::UserWarning:netket"
)


@pytest.fixture
def force():
    with ExitStack() as stack:
        yield lambda rows, width: stack.enter_context(folded_route(rows, width))


def dense_sr(state, gradient, shift, mode):
    qgt = nk.optimizer.qgt.QGTJacobianDense(state, diag_shift=shift, mode=mode)
    return qgt.solve(nk.optimizer.solver.cholesky, gradient)[0]


@pytest.mark.parametrize(
    ("case", "rows", "width", "with_operator"),
    [
        ("transformer", "layers", 192, True),
        ("RBM, holomorphic", "layers", 32, True),
        ("RBM, holomorphic", "recomputed", 64, False),
        ("RBM, holomorphic", "rounded", 64, True),
        ("full sum, complex, chunked", "layers", 128, False),
        ("mixed weights, chunked", "recomputed", 64, True),
    ],
)
@pytest.mark.slow
def test_every_mode_gives_netkets_sr_at_every_shift(force, case, rows, width, with_operator):
    force(rows, width)
    make, _, mode = CASES[case]
    H, state = make()
    _, gradient = state.expect_and_grad(H)
    # A tolerance of its own keeps this program apart from those of the other tests.
    ours = ReBlocK(H if with_operator else None, rtol=1.1e-10)
    for ours.diag_shift in (1e-2, 1e-4, 1e-6):
        update = ours(state, gradient)
        assert relative_error(update, dense_sr(state, gradient, ours.diag_shift, mode)) < 1e-6
        assert (ours.plan.route, ours.info.status) == ("folded", rb.Status.OK)


@cache
def trained_transformer():
    H, state = j1j2(Transformer(side=4, layers=1, width=24, heads=2), 64)
    driver = VMC_ReBlocK(H, optax.sgd(0.01), variational_state=state, momentum=0.5)
    driver.run(20, show_progress=False)
    assert driver.energy.mean.real < -25
    state.n_samples = 512
    A = np.asarray(nk.optimizer.qgt.QGTJacobianDense(state, mode="complex").O).reshape(1024, -1)
    energies = np.ravel(state.local_estimators(H).data)
    b = (2 * (energies - energies.mean()) / 512**0.5).view(float)
    return H, state, A, np.linalg.pinv(A @ A.T, 1e-14, hermitian=True), b


@pytest.mark.slow
@pytest.mark.parametrize("shift", [1e-2, 1e-4, 1e-6])
def test_a_trained_transformer_takes_this_route_unasked_and_reports_its_true_residual(shift):
    H, state, A, inverse, b = trained_transformer()
    ours = ReBlocK(H, diag_shift=shift)
    update = flat(ours.energy_and_update(state)[1])
    assert (ours.plan.route, ours.plan.rows, update.dtype) == ("folded", "layers", np.float64)
    # The update is Aᵀy, and the residual is that of (A Aᵀ + shift) y = b.
    residual = np.linalg.norm(b - A @ update - shift * inverse @ (A @ update)) / np.linalg.norm(b)
    assert residual == pytest.approx(float(ours.info.residual), rel=0.05)
    assert residual < 1e-2 and ours.info.passes < 15


@pytest.mark.slow
def test_rounded_rows_give_spring_within_the_residual_that_they_report(force):
    force("rounded", 512)
    H, state, A, _, b = trained_transformer()
    ours, x0 = ReBlocK(H, momentum=0.9, rtol=1.1e-4), np.zeros(A.shape[1])
    for ours.diag_shift in (1e-2, 1e-6, 1e-4):
        shift, update = ours.diag_shift, flat(ours.energy_and_update(state)[1])
        error = x0 + A.T @ np.linalg.solve(A @ A.T + shift * np.eye(1024), b - A @ x0) - update
        size = np.hypot(np.linalg.norm(A @ error), shift**0.5 * np.linalg.norm(error))
        assert 0.5 < size / np.linalg.norm(b) / ours.info.residual < 1.01
        assert ours.info.residual <= 1.1e-4
        assert (ours.plan.rows, ours.info.status) == ("rounded", rb.Status.OK)
        x0 = 0.9 * update


@pytest.mark.parametrize("width", [32, 256])
def test_weighted_terms_with_derivatives_give_the_dense_direction(force, width):
    force("layers", width)
    params = mlp_params([2, 24, 24, 2])
    functions = {"a": mlp, "b": lambda p, x: jnp.trace(jax.hessian(lambda x: mlp(p, x)[0])(x))}
    batch, weights = {"a": normal(0, 9, 2), "b": normal(1, 30, 2)}, {"a": 3.0, "b": 1.0}
    tx = rb.scale_by_reblock(damping=1e-5, weights=weights, rtol=1e-11)
    found, state = jax.jit(
        lambda p: tx.update(None, tx.init(p), p, residual_fn=functions, batch=batch)
    )(params)
    pieces = [
        [
            x * (weights[n] / len(batch[n])) ** 0.5
            for x in reference_jacobian(functions[n], params, batch[n])
        ]
        for n in batch
    ]
    r, J = map(np.concatenate, zip(*pieces))
    assert relative_error(flat(found), J.T @ np.linalg.solve(J @ J.T + 1e-5 * np.eye(48), r)) < 1e-7
    assert state.status == rb.Status.OK


def test_nan_gives_a_status_and_no_update(force):
    force("layers", 64)
    tx, params = rb.reblock(1.0, damping=1e-3, rtol=1e-3), mlp_params([2, 12, 1])
    batch = normal(0, 9, 2).at[3, 0].set(jnp.nan)
    update, state = jax.jit(lambda p: tx.update(None, tx.init(p), p, residual_fn=mlp, batch=batch))(
        params
    )
    assert state.status == rb.Status.NONFINITE and not flat(update).any()
