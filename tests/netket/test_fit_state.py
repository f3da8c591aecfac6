import netket as nk
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ngd_reblock as rb
from ngd_reblock.netket import fit_state
from ngd_reblock.netket._sampling.overlap import infidelity as estimated
from tests.helpers import flat, normal, relative_error, saved_run
from tests.states import ISING, SPINS, WARNINGS, movement, rbm

pytestmark = WARNINGS
GROUND = np.linalg.eigh(ISING.to_dense())[1][:, 0]
FAR = pytest.mark.filterwarnings("ignore:The state is still far")


def sampled(seed=0):
    sampler = nk.sampler.MetropolisLocal(SPINS)
    return nk.vqs.MCState(sampler, rbm(param_dtype=complex), n_samples=256, seed=seed)


def summed(seed=0, model=None):
    return nk.vqs.FullSumState(SPINS, model or rbm(param_dtype=complex), seed=seed)


def infidelity(a, b):
    return 1 - abs(np.vdot(a, b)) ** 2 / np.vdot(a, a).real / np.vdot(b, b).real


@FAR
def test_one_step_is_netkets_divided_by_the_overlap():
    target, ours, theirs = summed(1), summed(), summed()
    start, overlap = flat(ours.parameters), abs(np.vdot(target.to_array(), ours.to_array()))
    found = fit_state(target, ours, 1, learning_rate=0.1, diag_shift=1e-3, progress=False)
    peer = nk.driver.Infidelity_SR(
        target, optax.sgd(0.1), diag_shift=1e-3, variational_state=theirs
    )
    assert relative_error(flat(ours.parameters) - start, movement(peer) / overlap) < 1e-7
    assert found.infidelity == pytest.approx(infidelity(target.to_array(), ours.to_array()))
    assert found.history["infidelity"][0] == pytest.approx(1 - overlap**2)


def test_a_vector_is_fitted_and_the_error_bar_shrinks_with_the_infidelity():
    vstate = sampled()
    found = fit_state(1e200 * GROUND, vstate, 80, progress=False)
    true = infidelity(GROUND, vstate.to_array())
    assert found.status == rb.Status.OK and true < 1e-4
    assert abs(found.infidelity - true) < 4 * found.error < 2 * true


@pytest.mark.slow
def test_an_operator_is_applied_to_a_sampled_target_in_mixed_precision():
    target, vstate = sampled(1), sampled()
    operator = 1 + 0.3j * nk.operator.spin.sigmax(SPINS, 0)
    before = flat((target.parameters, target.sampler_state.σ))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ngd_reblock.netket._runs.descent.warn_of_float32", pytest.fail)
        found = fit_state(
            target, vstate, 80, operator=operator, mixed_precision=True, progress=False
        )
    true = infidelity(operator.to_dense() @ target.to_array(), vstate.to_array())
    assert true < 1e-3 and abs(found.infidelity - true) < 4 * found.error
    np.testing.assert_array_equal(flat((target.parameters, target.sampler_state.σ)), before)


def test_a_target_that_the_network_cannot_overlap_is_no_fit():
    odd = SPINS.all_states()[:, 0] * GROUND
    even = nk.models.RBM(use_hidden_bias=False, use_visible_bias=False)
    with pytest.warns(RuntimeWarning, match="almost no overlap"):
        found = fit_state(odd, summed(model=even), 3, progress=False)
    assert found.status == rb.Status.NOT_CONVERGED and found.infidelity == pytest.approx(1)


@FAR
def test_a_resumed_run_is_the_whole_one_and_another_target_is_refused(tmp_path):
    options = dict(learning_rate=0.1, momentum=0.5, progress=False)
    whole = fit_state(abs(GROUND), sampled(), 4, **options)
    fit_state(abs(GROUND), sampled(), 2, checkpoint=tmp_path, **options)
    resumed = fit_state(abs(GROUND), sampled(1), 4, checkpoint=tmp_path, **options)
    assert (resumed.infidelity, resumed.steps) == (whole.infidelity, 4)
    saved = fit_state(
        abs(GROUND), sampled(), 1, checkpoint=saved_run("fitted", tmp_path), **options
    )
    assert saved.steps == 2 and np.isfinite(saved.infidelity)
    with pytest.raises(rb.checkpoint.CheckpointError, match="another problem"):
        fit_state(GROUND**2, sampled(), 6, checkpoint=tmp_path, **options)


@given(st.integers(0, 1000), st.floats(-1000, 1000))
def test_the_estimate_holds_for_any_norms_and_for_targets_with_zeros(seed, offset):
    psi, phi = np.array(normal(seed, 2, 8, dtype=complex))
    phi[:3], random = 0, np.random.default_rng(seed)
    drawn = [random.choice(8, 20_000, p=abs(x) ** 2 / np.vdot(x, x).real) for x in (psi, phi)]
    with np.errstate(divide="ignore"):
        logs = (np.log(psi)[np.ravel(drawn)] + offset, np.log(phi)[np.ravel(drawn)])
    assert estimated(logs, 20_000) == pytest.approx(infidelity(psi, phi), abs=0.02)


def test_bad_arguments_are_named():
    smaller = nk.vqs.FullSumState(nk.hilbert.Spin(0.5, 3), rbm())
    for target, operator, message in [
        (smaller, None, "one Hilbert space"),
        (GROUND[:5], None, "one amplitude for each"),
        (0 * GROUND, None, "is zero"),
        (GROUND, nk.operator.spin.sigmax(smaller.hilbert, 0), "one Hilbert space"),
        (ISING, None, "vector of amplitudes"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            fit_state(target, summed(), 1, operator=operator)
