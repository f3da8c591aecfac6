import flax.linen as nn
import jax.numpy as jnp
import netket as nk
import netket.experimental as nkx
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import ngd_reblock as rb
from ngd_reblock.netket import evolve
from tests.helpers import flat, relative_error, saved_run
from tests.netket.test_fit_state import infidelity
from tests.states import WARNINGS, rbm

pytestmark = WARNINGS
SPINS, RING = nk.hilbert.Spin(0.5, 4), nk.graph.Chain(4)
ISING = nk.operator.Ising(SPINS, RING, h=1.0)
Z = nk.operator.spin.sigmaz(SPINS, 0)


def sampled(model=None, seed=0):
    model = model or rbm(param_dtype=complex)
    return nk.vqs.MCState(nk.sampler.MetropolisLocal(SPINS), model, n_samples=256, seed=seed)


def summed(model=None):
    return nk.vqs.FullSumState(SPINS, model or rbm(param_dtype=complex), seed=0)


def exactly(vstate, time):
    return scipy.linalg.expm(-1j * time * ISING.to_dense()) @ np.asarray(vstate.to_array())


class AllUp(nn.Module):
    @nn.compact
    def __call__(self, spins):
        down = self.param("down", nn.initializers.zeros, (), complex)
        return jnp.log(jnp.where(spins > 0, 1, down)).sum(-1) + rbm(param_dtype=complex)(spins)


@pytest.mark.parametrize("mode", ["holomorphic", "complex"])
def test_one_step_is_that_of_netkets_tdvp(mode):
    model = None if mode == "holomorphic" else nk.models.RBMModPhase(alpha=1)
    ours, theirs = summed(model), summed(model)
    start = flat(ours.parameters)
    evolve(ISING, ours, 1e-3, dt=1e-3, diag_shift=1e-3, progress=False)
    qgt = nk.optimizer.qgt.QGTJacobianDense(diag_shift=1e-3, mode=mode)
    options = dict(qgt=qgt, linear_solver=nk.optimizer.solver.cholesky)
    nkx.TDVP(ISING, theirs, nkx.dynamics.Heun(1e-3), **options).run(1e-3, show_progress=False)
    assert relative_error(flat(ours.parameters) - start, flat(theirs.parameters) - start) < 1e-7


@pytest.mark.slow
def test_a_start_with_nodes_evolves_and_the_error_bounds_the_infidelity():
    vstate = sampled(AllUp())
    exact = exactly(vstate, 0.3)
    run = evolve(ISING, vstate, 0.3, obs={"Z": Z}, progress=False)
    assert run.status == rb.Status.OK and (run.times[0], run.times[-1]) == (0, 0.3)
    assert infidelity(exact, vstate.to_array()) < run.error < 1e-3
    last = run.observables["Z"][-1]
    assert abs(last - np.vdot(exact, Z.to_dense() @ exact)) < 4 * last.error_of_mean < 0.15
    assert np.shape(run.observables["Z"]) == run.observables["Z"].mean.shape == run.times.shape


def test_a_time_dependent_hamiltonian_is_followed():
    def ramp(time):
        return nk.operator.Ising(SPINS, RING, h=1 + 3 * time)

    vstate = summed()
    exact = scipy.integrate.solve_ivp(
        lambda t, psi: -1j * ramp(t).to_dense() @ psi, (0, 0.2), vstate.to_array(), rtol=1e-8
    ).y[:, -1]
    run = evolve(ramp, vstate, 0.2, progress=False)
    assert infidelity(exact, vstate.to_array()) < run.error < 1e-4


@pytest.mark.parametrize("options", [dict(dt=0.25), dict(dt=0.02, diag_shift=1.0)], ids=str)
def test_an_inaccurate_run_says_so(options):
    vstate = summed()
    exact = exactly(vstate, 0.5)
    with pytest.warns(RuntimeWarning, match="accumulated projection error"):
        run = evolve(ISING, vstate, 0.5, progress=False, **options)
    assert run.status == rb.Status.NOT_CONVERGED
    assert 0.01 < infidelity(exact, vstate.to_array()) <= run.error


def test_nan_stops_the_run_and_never_reaches_the_parameters():
    def broken(time):
        return nk.operator.Ising(SPINS, RING, h=1.0 if time < 0.025 else np.nan)

    vstate, healthy = summed(), summed()
    with pytest.warns(RuntimeWarning, match="stopped at t = 0.02"):
        run = evolve(broken, vstate, 0.1, dt=0.01, progress=False)
    evolve(ISING, healthy, 0.02, dt=0.01, progress=False)
    assert run.status == rb.Status.NONFINITE
    np.testing.assert_allclose(flat(vstate.parameters), flat(healthy.parameters), atol=1e-12)


def test_a_resumed_run_is_the_whole_one_and_another_problem_is_refused(tmp_path):
    options = dict(dt=2**-7, obs={"Z": Z}, progress=False)
    whole = evolve(ISING, sampled(), 2**-5, **options)
    evolve(ISING, sampled(), 2**-6, checkpoint=tmp_path, **options)
    resumed = evolve(ISING, sampled(seed=1), 2**-5, checkpoint=tmp_path, **options)
    np.testing.assert_array_equal(resumed.observables["Z"], whole.observables["Z"])
    assert resumed.error == whole.error
    saved = evolve(ISING, sampled(), 0.0, checkpoint=saved_run("evolved", tmp_path), **options)
    assert saved.times.tolist() == [0, 2**-7, 2**-6]
    with pytest.raises(rb.checkpoint.CheckpointError, match="another problem"):
        evolve(ISING, sampled(), 1.0, checkpoint=tmp_path, **options | {"obs": {"Z": -Z}})


def test_bad_arguments_are_named():
    other = nk.operator.spin.sigmaz(nk.hilbert.Spin(0.5, 3), 0)
    for hamiltonian, vstate, options, message in [
        (ISING, summed(rbm()), {}, "RBM cannot carry a phase"),
        (other, summed(), {}, "one Hilbert space"),
        (lambda t: other, summed(), {}, "one Hilbert space"),
        (nk.operator.spin.sigmap(SPINS, 0), summed(), {}, "Hermitian"),
        (ISING, summed(), {"obs": {"Z": other}}, "obs must be"),
        (ISING, summed(), {"dt": 0}, "dt must be above 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            evolve(hamiltonian, vstate, 1.0, **options)
