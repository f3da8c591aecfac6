"""The automatic rate in the driver, and `ground_state` against exact energies."""

import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest

import ngd_reblock as rb
from examples.vmc.report import summed_energy
from ngd_reblock.netket import VMC_ReBlocK, ground_state, restore, save
from tests.helpers import flat, relative_error
from tests.states import CASES, CHAIN, ISING, MLP, SGD, SPINS, WARNINGS, full_sum, movement, spins

pytestmark = [WARNINGS, pytest.mark.filterwarnings("error::RuntimeWarning")]
CHECKPOINTS = Path(__file__).parents[1] / "checkpoints"
EXACT = np.linalg.eigvalsh(ISING.to_dense())[0]


def run(steps=12, make=spins, **options):
    H, state = make()
    return ground_state(H, state, steps=steps, **dict(progress=False) | options), state


def test_sr_gives_vmc_srs_step_and_the_automatic_drivers():
    H, state = spins()
    params, energies = state.parameters, state.local_estimators(H).data

    def log_psi(params, x):
        return state.model.apply({"params": params}, x)

    theirs = nk.driver.VMC_SR(H, SGD, variational_state=spins()[1], diag_shift=0.01)
    automatic = VMC_ReBlocK(H, variational_state=spins()[1], blur=0)
    # Only the driver can try its first step out, so both get a rate to start from.
    automatic._optimizer_state = automatic.control._replace(rate=jnp.array(0.01))
    for tx, driver in ((rb.sr(0.01, clip=None), theirs), (rb.sr(), automatic)):
        start = tx.init(params)._replace(control=getattr(driver, "control", None))
        batch = dict(log_psi=log_psi, samples=state.samples, local_energies=energies)
        updates, _ = tx.update(None, start, params, **batch)
        assert relative_error(flat(updates), movement(driver)) < 1e-9


def test_a_run_reaches_the_ground_state_and_leaves_the_samplers_settings(capsys):
    H, state = spins(n_discard_per_chain=3)
    sampler, log = state.sampler, nk.logging.RuntimeLog()
    result = ground_state(H, state, steps=150, out=log)
    summed = summed_energy(state, H)
    assert 1 - summed / EXACT < 2e-3 and abs(result.energy - summed) < 4 * result.error
    assert (state.sampler, state.n_samples, state.n_discard_per_chain) == (sampler, 48, 3)
    assert result.v_score == pytest.approx(6 * result.variance / result.energy**2, rel=0.05)
    assert (result.status, result.stuck, result.steps) == (rb.Status.OK, False, 150)
    np.testing.assert_array_equal(result.history["energy"], log["Energy"]["Mean"].real)
    assert result.history["rate"][-1] == pytest.approx(result.history["rate"][75] / 75)
    assert "150/150" in capsys.readouterr().err and "V-score" in str(result)


@pytest.mark.slow
def test_a_full_sum_says_whether_it_was_still_falling():
    short, state = run(12, full_sum)
    assert short.falling and short.error == 0
    assert short.energy.mean == pytest.approx(summed_energy(state, ISING), abs=1e-12)
    poor = nk.vqs.FullSumState(SPINS, MLP(10), seed=0)
    # A real, positive state cannot have the signs of a frustrated one.
    frustrated = nk.operator.Heisenberg(SPINS, CHAIN, sign_rule=False)
    with pytest.warns(RuntimeWarning, match="levelled off far"):
        level, _ = run(200, lambda: (frustrated.to_jax_operator(), poor))
    assert not level.falling and "hardly help" in str(level)


@pytest.mark.parametrize("case", ["autoregressive", "Hubbard", "continuous space"])
@pytest.mark.slow
def test_other_samplers_lower_the_energy(case):
    result, _ = run(30, CASES[case][0])
    assert result.energy < result.history["energy"][0] and 0 < result.error < np.inf
    assert np.isnan(result.v_score) == (case == "continuous space")


@pytest.mark.parametrize("stopper", ["function", "error"])
def test_a_stopped_run_resumes_bit_for_bit(stopper, tmp_path):
    def stop(step, log, driver):
        if step == 7 and stopper == "error":
            raise KeyError
        return step < 7

    if stopper == "error":
        with pytest.raises(KeyError):
            run(checkpoint=tmp_path, save_every=3, callback=stop)
    else:
        assert run(checkpoint=tmp_path, callback=stop)[0].steps == 7
    whole, expected = run()
    for _ in range(2):
        resumed, state = run(checkpoint=tmp_path)
        assert np.array_equal(flat(state.parameters), flat(expected.parameters))
        assert np.array_equal(resumed.history["energy"], whole.history["energy"])
        assert resumed.energy == whole.energy


@pytest.mark.parametrize("version", ["v3", "v4", "v5"])
def test_a_saved_run_opens_whole(version, tmp_path):
    shutil.copytree(CHECKPOINTS / version / "ground_state_run", tmp_path / "run")
    result, state = run(4, checkpoint=tmp_path / "run")
    expected = json.loads((CHECKPOINTS / version / "expected.json").read_text())["ground_state_run"]
    assert flat((state.parameters, result.history)).tolist() == expected


def test_a_run_at_a_given_rate_in_format_2_goes_on_under_the_automatic_one(tmp_path, monkeypatch):
    old, new = (VMC_ReBlocK(ISING, tx, variational_state=spins()[1]) for tx in (SGD, None))
    movement(old)
    with monkeypatch.context() as patch:
        patch.setattr("ngd_reblock._storage.migrations.FORMAT_VERSION", 2)
        save(tmp_path, old)
    restore(tmp_path, new)
    assert np.array_equal(flat(new.state.parameters), flat(old.state.parameters))
    assert movement(new).any() and new.control.rate > 0


def test_seconds_end_the_run_with_the_rate_near_zero(monkeypatch):
    steps = []
    monkeypatch.setattr("ngd_reblock.netket._runs.training.perf_counter", lambda: len(steps) / 2)
    result, _ = run(None, seconds=10, callback=lambda *_: not steps.append(1))
    assert result.steps == 20
    assert result.history["rate"][-1] == pytest.approx(result.history["rate"][10] / 10)


def test_the_driver_undoes_a_ruinous_step_but_not_a_change_of_hamiltonian():
    driver = VMC_ReBlocK(ISING, variational_state=spins()[1])
    movement(driver, 20)
    before = flat(driver.state.parameters)
    movement(driver)
    driver._optimizer_state = driver.control._replace(ceiling=driver.control.ceiling - 100)
    with pytest.warns(RuntimeWarning, match="undone"):
        movement(driver)
    assert relative_error(flat(driver.state.parameters), before) < 1e-13

    movement(driver)
    ceiling, driver._ham = driver.control.ceiling, nk.operator.Ising(SPINS, CHAIN, h=-9.0)
    movement(driver)
    assert driver.energy.mean > ceiling and driver.control.undone == 1


def test_chains_that_cannot_move_are_reported():
    def make():
        sampler = nk.sampler.MetropolisSampler(SPINS, nk.sampler.rules.FixedRule(), n_chains=8)
        return ISING, nk.vqs.MCState(sampler, MLP(10), n_samples=48, seed=0)

    with pytest.warns(RuntimeWarning, match="stuck"):
        result, _ = run(2, make)
    assert result.stuck and result.status == rb.Status.NOT_CONVERGED


def broken(value):
    H, state = spins()
    state.parameters = jax.tree.map(lambda leaf: jnp.full_like(leaf, value), state.parameters)
    return H, state


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(steps=None), "steps=300, or seconds"),
        (dict(steps=0), "steps must be at least 1"),
        (dict(seconds=-1), "seconds must be above 0"),
        (dict(make=lambda: spins()[::-1]), "must be a NetKet operator"),
        (dict(make=lambda: broken(np.nan)), "parameters hold NaN"),
        (dict(make=lambda: broken(1e200)), "cannot be trained from its start"),
        (dict(stream_steps=2), "Pass an optimizer"),
        (dict(optimizer=0.01), "optax optimiser"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(**options)
