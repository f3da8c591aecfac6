import jax
import jax.numpy as jnp
import netket as nk
import netket.experimental as nkx
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from netket.optimizer.qgt import QGTJacobianDense, QGTJacobianPyTree

import ngd_reblock as rb
from ngd_reblock._machine import profile
from ngd_reblock._machine.compiling import sized_jit
from ngd_reblock.netket import ReBlocK, VMC_ReBlocK, born_source, solver
from ngd_reblock.netket._sampling.batches import BatchReader
from ngd_reblock.netket._wavefunction import Wavefunction
from tests.helpers import flat, normal, relative_error, slow
from tests.states import (
    CASES,
    ISING,
    MLP,
    SGD,
    SPINS,
    WARNINGS,
    Layers,
    full_sum,
    netket_sr,
    rbm,
    spins,
)

pytestmark = WARNINGS


def written_out_sr(state, H, diag_shift=1e-3):
    """SR for a real model in double precision, one sample at a time."""
    vector, unravel = ravel_pytree(jax.tree.map(lambda p: p.astype(float), state.parameters))

    def log_psi(vector, x):
        return state.model.apply({"params": unravel(vector)}, x)

    @jax.jit
    def row_and_energy(x):
        value, row = jax.value_and_grad(lambda v: log_psi(v, x[None])[0])(vector)
        connected, elements = H.get_conn_padded(x)
        return jnp.append(row, elements @ jnp.exp(log_psi(vector, connected) - value))

    table = np.array([row_and_energy(x) for x in np.asarray(state.samples).reshape(-1, 6)])
    table = (table - table.mean(0)) / np.sqrt(len(table))
    rows, energies = table[:, :-1], table[:, -1]
    matrix = rows.T @ rows + diag_shift * np.eye(len(vector))
    return unravel(np.linalg.solve(matrix, 2 * rows.T @ energies))


LONG = ("Slater", "Hubbard", "backflow", "GCNN", "transformer")


@pytest.mark.parametrize("case", [slow(case) if case in LONG else case for case in CASES])
def test_the_update_is_netkets_sr(case):
    make, options, mode = CASES[case]
    H, state = make()
    _, gradient = state.expect_and_grad(H)
    if case == "convolutions" and jax.device_count() > 1:
        expected = written_out_sr(state, H)  # NetKet's own is wrong there.
    else:
        expected = netket_sr(state, gradient, mode="real" if mode == "real" else "complex")
    ours = ReBlocK(H, diag_shift=1e-3, **options)
    update = ours(state, gradient)
    assert ours.mode_for(state) == mode
    assert jax.tree.map(jnp.result_type, update) == jax.tree.map(jnp.result_type, state.parameters)
    assert relative_error(update, expected) < 1e-8
    # On a GPU so small a Jacobian is written out.
    if not profile.current().wide and case in (
        "MLP",
        "RBM, holomorphic",
        "mixed weights, chunked",
        "nnx",
        "transformer",
        "backflow",
    ):
        assert any(leaf.factored for leaf in ours.leaves)


@pytest.mark.parametrize("case", ["MLP", "RBM, holomorphic", "full sum, complex, chunked"])
@pytest.mark.parametrize("with_operator", [True, False])
@pytest.mark.slow
def test_many_blocks_converge_to_the_same_vector(case, with_operator):
    make, _, mode = CASES[case]
    H, state = make()
    _, gradient = state.expect_and_grad(H)
    ours = ReBlocK(H if with_operator else None, diag_shift=1e-3, block_size=7, rtol=1e-11)
    assert relative_error(ours(state, gradient), netket_sr(state, gradient, mode=mode)) < 1e-8
    assert (ours.plan.route, ours.info.status) == ("blocks", rb.Status.OK)


@pytest.mark.parametrize(("n_samples", "route"), [(48, "one_block"), (800, "parameters")])
def test_without_an_operator_any_gradient_is_solved_for(n_samples, route):
    _, state = spins(n_samples=n_samples)
    gradient = jax.tree.map(lambda leaf: normal(0, *leaf.shape), state.parameters)
    ours = ReBlocK(diag_shift=1e-6, momentum=0.5)
    first = netket_sr(state, gradient, 1e-6)
    assert relative_error(ours(state, gradient), first) < 1e-8
    warm = jax.tree.map(lambda g, x: g + 0.5e-6 * x, gradient, first)
    assert relative_error(ours(state, gradient), netket_sr(state, warm, 1e-6)) < 1e-8
    assert ours.plan.route == route or profile.current().wide  # A GPU has other costs.


@pytest.mark.parametrize(
    "make", [spins, slow(full_sum), slow(lambda: spins(rbm(param_dtype=complex)))]
)
def test_both_drivers_follow_spring_with_schedules_and_compile_once(make):
    settings = dict(
        diag_shift=optax.linear_schedule(1e-2, 1e-3, 4), momentum=lambda step: 0.5 + step / 10
    )
    theirs = nk.driver.VMC_SR(ISING, SGD, variational_state=make()[1], **settings)
    start = flat(theirs.state.parameters)
    theirs.run(4, show_progress=False)
    plain = nk.driver.VMC(
        ISING, SGD, variational_state=make()[1], preconditioner=ReBlocK(ISING, **settings)
    )
    for driver in (plain, VMC_ReBlocK(ISING, SGD, variational_state=make()[1], **settings)):
        (step := sized_jit(Wavefunction._step, 0, static=2)).clear_cache()
        driver.run(4, show_progress=False)
        assert step._cache_size() == 1
        assert (
            relative_error(
                flat(driver.state.parameters) - start, flat(theirs.state.parameters) - start
            )
            < 1e-8
        )
        assert driver.energy.mean == pytest.approx(theirs._loss_stats.mean)


@pytest.mark.slow
def test_the_driver_serves_loggers_observables_callbacks_and_a_change_of_n_samples(capsys):
    driver = VMC_ReBlocK(ISING, SGD, variational_state=spins()[1], block_size=50)
    log = nk.logging.RuntimeLog()

    def grow(step, data, driver):
        driver.state.n_samples = 72
        return step < 2

    driver.run(9, out=log, obs={"H": ISING}, callback=grow, timeit=True, show_progress=False)
    assert len(log["Energy"].iters) == len(log["H"].iters) == 2
    assert log["ReBlocK"]["passes"].values[0] == 1
    assert log["ReBlocK"]["residual"].values.max() < 1e-2
    assert not log["ReBlocK"]["status"].values.any()
    assert driver.preconditioner.plan.route == "blocks"
    assert "ReBlocK._solve" in capsys.readouterr().out


@pytest.mark.parametrize("chunk_size", [None, 2])
def test_local_energies_skip_padding_and_equal_netkets(chunk_size):
    if profile.current().wide:  # A GPU's own chunk would hold all of these, padding too.
        chunk_size = chunk_size or 512
    evaluated = []

    def log_psi(variables, x, **_):
        jax.debug.callback(lambda x: evaluated.append(len(x)), x)
        return jnp.log(jnp.cosh(x @ variables["params"]["w"])).sum(-1)

    H = nk.operator.Heisenberg(SPINS, nk.graph.Chain(6)) + nk.operator.spin.sigmay(SPINS, 0)
    variables = {"params": {"w": normal(0, 6, 3, dtype=complex) / 3}}
    sampler = nk.sampler.MetropolisLocal(SPINS, n_chains=2)
    state = nk.vqs.MCState(
        sampler, apply_fun=log_psi, variables=variables, n_samples=398, chunk_size=chunk_size
    )
    expected = jax.block_until_ready(state.local_estimators(H).data)
    connected, elements = H.get_conn_padded(state.samples)
    moves = np.sum((elements != 0) & np.any(connected != state.samples[..., None, :], axis=-1))
    evaluated.clear()
    assert relative_error(BatchReader(state, H).read().energies, expected) < 1e-13
    assert 398 + moves <= sum(evaluated) < 398 + moves + 512 < 398 + elements.size


def test_the_norm_constraint_clips_the_update_and_not_the_warm_start():
    H, state = spins()
    _, gradient = state.expect_and_grad(H)
    ours, expected = ReBlocK(H, diag_shift=1e-3, max_norm=0.01), flat(netket_sr(state, gradient))
    assert (
        relative_error(flat(ours(state, gradient)), 0.01 * expected / np.linalg.norm(expected))
        < 1e-8
    )
    assert relative_error(flat(ours.warm_start), expected) < 1e-8


def test_float32_stays_float32_and_survives_a_large_common_part():
    def log_psi(variables, x, **_):
        weights = variables["params"]["w"]
        return jnp.sum(jnp.log(jnp.cosh((x.astype(weights.dtype) / 8 + 8) @ weights + 2)), axis=-1)

    def make(dtype):
        weights = (normal(0, 6, 12, dtype=np.float32) / 40).astype(dtype)
        return nk.vqs.FullSumState(
            SPINS, nk.utils.wrap_afun(log_psi), variables={"params": {"w": weights}}
        )

    exact, single = make(np.float64), make(np.float32)
    ours = ReBlocK(ISING, diag_shift=1e-3, block_size=64)
    with jax.default_matmul_precision("highest"):  # NetKet's gradient would be in TF32 on a GPU.
        gradient = single.expect_and_grad(ISING)[1]
    update = ours(single, gradient)
    assert update["w"].dtype == np.float32
    assert ours.leaves[0].factored
    # Centring by the low-rank correction alone leaves an error of 0.1 here.
    assert relative_error(update, netket_sr(exact, exact.expect_and_grad(ISING)[1])) < 1e-2


@pytest.mark.parametrize("n_samples", [48, 800])
@pytest.mark.slow
def test_float32_parameters_are_accurate_at_a_small_shift(n_samples):
    H, state = spins(rbm(param_dtype=np.float32), n_samples=n_samples)
    driver = VMC_ReBlocK(H, SGD, variational_state=state, diag_shift=1e-6)
    assert (
        relative_error(driver.compute_loss_and_update()[1], written_out_sr(state, H, 1e-6)) < 1e-4
    )


@pytest.mark.skipif(jax.device_count() > 1, reason="NetKet has no Liouvillian on several devices")
@pytest.mark.slow
def test_steady_state_follows_sr():
    hilbert = nk.hilbert.Spin(0.5, 2)
    H = nk.operator.spin.sigmax(hilbert, 0) + nk.operator.spin.sigmax(hilbert, 1)
    liouvillian = nk.operator.LocalLiouvillian(H, [nk.operator.spin.sigmam(hilbert, 0)])
    sr = nk.optimizer.SR(QGTJacobianDense, nk.optimizer.solver.cholesky, diag_shift=1e-3)
    updates = []
    for preconditioner in (sr, ReBlocK(diag_shift=1e-3)):
        sampler = nk.sampler.MetropolisLocal(liouvillian.hilbert, n_chains=4)
        state = nk.vqs.MCMixedState(
            sampler, nk.models.NDM(), n_samples=32, n_samples_diag=8, seed=0
        )
        driver = nk.driver.SteadyState(
            liouvillian, SGD, variational_state=state, preconditioner=preconditioner
        )
        updates.append(driver.compute_loss_and_update()[1])
    assert relative_error(*updates) < 1e-8


@pytest.mark.parametrize(
    ("qgt", "mode", "n_samples", "block_size"),
    [
        (QGTJacobianDense, "complex", 48, None),
        (QGTJacobianDense, "holomorphic", 800, None),
        (QGTJacobianPyTree, "complex", 48, 16),
    ],
)
def test_the_solver_serves_sr_with_jacobian_qgts(qgt, mode, n_samples, block_size):
    H, state = spins(rbm(param_dtype=complex), n_samples=n_samples)
    _, gradient = state.expect_and_grad(H)
    sr = nk.optimizer.SR(qgt, solver(rtol=1e-11, block_size=block_size), diag_shift=1e-3, mode=mode)
    assert relative_error(sr(state, gradient), netket_sr(state, gradient, mode=mode)) < 1e-8
    assert sr.info["converged"]


@pytest.mark.filterwarnings("ignore::netket.errors.HolomorphicUndeclaredWarning")
@pytest.mark.parametrize("model", [rbm(param_dtype=complex), Layers((float, complex))])
def test_the_solver_serves_the_default_qgt_with_complex_weights(model):
    H, state = spins(model)
    gradient, sr = state.grad(H), nk.optimizer.SR(solver=solver(), diag_shift=1e-3)
    assert relative_error(sr(state, gradient), netket_sr(state, gradient, mode="complex")) < 1e-8


@pytest.mark.parametrize("driver", ["VMC_SR", "Infidelity_SR", "TDVP"])
def test_the_solver_serves_the_other_drivers(driver):
    def run(linear_solver):
        _, state = spins(rbm(param_dtype=complex))
        start = flat(state.parameters)
        if driver == "TDVP":
            qgt = QGTJacobianDense(diag_shift=1e-3, holomorphic=True)
            tdvp = nkx.TDVP(
                ISING, state, nkx.dynamics.Euler(0.01), qgt=qgt, linear_solver=linear_solver
            )
            tdvp.run(0.02, show_progress=False)
            return flat(tdvp.state.parameters) - start
        options = dict(variational_state=state, diag_shift=1e-3, linear_solver=linear_solver)
        target = ISING if driver == "VMC_SR" else spins(rbm())[1]
        getattr(nk.driver, driver)(target, SGD, **options).run(2, show_progress=False)
        return flat(state.parameters) - start

    assert relative_error(run(solver(rtol=1e-12)), run(nk.optimizer.solver.cholesky)) < 1e-8


def test_the_solver_says_whether_it_reached_its_tolerance():
    rows = normal(0, 100, 100) / jnp.arange(1, 101)
    matrix, b = rows @ rows.T + 1e-3 * jnp.eye(100), normal(1, 100)
    x, info = solver(rtol=1e-10, block_size=20)(matrix, b)
    assert info["converged"]
    assert relative_error(x, np.linalg.solve(matrix, b)) < 1e-8
    x, info = solver(rtol=1e-10, block_size=20, passes=2)(matrix, b)
    assert not info["converged"]
    assert info["residual"] == pytest.approx(relative_error(matrix @ x, b))
    singular = rows[:, :5] @ rows[:, :5].T
    x, info = solver()(singular, singular @ b)
    assert (info["converged"], info["status"]) == (True, rb.Status.STABILISED)
    assert relative_error(singular @ x, singular @ b) < 1e-8


def exact_direction(state):
    exact = nk.vqs.FullSumState(SPINS, state.model, variables=state.variables)
    return exact, netket_sr(exact, exact.expect_and_grad(ISING)[1], 1e-9)


@pytest.mark.slow
def test_small_centred_blocks_estimate_s_and_the_gradient_without_bias():
    model = nk.models.Jastrow(param_dtype=float, kernel_init=jax.nn.initializers.normal(0.1))
    state = nk.vqs.MCState(nk.sampler.ExactSampler(SPINS), model, n_samples=3, seed=0)
    exact, _ = exact_direction(state)
    # A step this short leaves x = step_size × the sum of the blocks' gradient estimates.
    options = dict(block_size=3, steps=1500, method="sgd", step_size=1e-9, burn_in=None)
    x = rb.solve(born_source(state, ISING), key=jax.random.key(0), **options).x
    estimate, gradient = flat(x) / 1500e-9, flat(exact.expect_and_grad(ISING)[1])
    assert estimate @ gradient / (gradient @ gradient) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("sampler", ["uniform", "pooled_kdpp"])
@pytest.mark.slow
def test_streamed_born_rows_approach_the_exact_natural_gradient(sampler):
    _, state = spins(nk.models.Jastrow(param_dtype=float), n_samples=8)
    options = dict(diag_shift=1.0, block_size=12, stream_steps=200, sampler=sampler)
    driver = VMC_ReBlocK(ISING, SGD, variational_state=state, **options)
    energy, update = driver.compute_loss_and_update()
    exact, expected = exact_direction(state)
    assert relative_error(update, expected) < 0.05
    assert abs(energy.mean - exact.expect(ISING).mean) < 5 * energy.error_of_mean
    assert state.samples.shape == (8, 1, 6)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MLP(4), dict(holomorphic=True), "needs complex parameters"),
        (Layers((complex,), jnp.conj), dict(holomorphic=True), "Cauchy-Riemann"),
        (Layers((complex,)), dict(mode="real"), "phase depends"),
        (MLP(4), dict(mode="real", holomorphic=True), "contradicts"),
        (MLP(4), dict(mode="imaginary"), "mode must be"),
        (MLP(4), dict(diag_shift=lambda step: -1.0), "diag_shift must be"),
        (MLP(4), dict(momentum=1), "momentum must be"),
        (MLP(4), dict(sampler="pooled_kdpp"), "needs stream_steps"),
        (MLP(4), dict(stream_steps=3, block_size=1), "at least 2"),
    ],
)
def test_contradictions_are_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        VMC_ReBlocK(ISING, SGD, variational_state=spins(model)[1], **options).run(
            1, show_progress=False
        )
