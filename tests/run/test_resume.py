"""A folder is proved usable before the first step, and another problem's checkpoint is told."""

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ngd_reblock as rb
from ngd_reblock._run.probe import Probe
from ngd_reblock.checkpoint import CheckpointError, latest_step
from ngd_reblock.netket import VMC_ReBlocK, ground_state, restore
from tests.helpers import flat
from tests.pinn.test_fit import QUIET, fit_line, line, uniform
from tests.pinn.test_march import march_ode
from tests.states import CASES, CHAIN, SPINS, WARNINGS, full_sum, spins

pytestmark = WARNINGS


@pytest.mark.parametrize("name", ["run[3]", "file", "file/below"])
def test_an_unusable_folder_is_refused_before_the_first_step(name, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="directory"):
        fit_line(steps=20, checkpoint=tmp_path / name, callback=lambda *_: pytest.fail("A step."))


def test_an_interrupted_fit_resumes_bit_for_bit(tmp_path):
    def press(step, *_):
        if step == 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit_line(steps=33, checkpoint=tmp_path, callback=press)
    assert latest_step(tmp_path) == 20
    whole, resumed = fit_line(steps=33), fit_line(steps=33, checkpoint=tmp_path)
    assert np.array_equal(
        flat((whole.params, whole.history)), flat((resumed.params, resumed.history))
    )


def test_a_fit_tells_another_equation_or_domain_but_takes_another_key(tmp_path):
    def fit(function=line, **options):
        options = QUIET | dict(draw=uniform, steps=10, checkpoint=tmp_path) | options
        return rb.fit(function, jnp.zeros(2), **options)

    first = fit()
    assert np.array_equal(fit(key=jax.random.key(7)).last_params, first.last_params)
    with pytest.raises(CheckpointError, match="another problem"):
        fit(lambda p, x: line(p, x) + 1e-3, steps=99)
    with pytest.raises(CheckpointError, match="another problem"):
        fit(draw=lambda key: 5 + uniform(key))


@pytest.mark.parametrize("source", ["batch", "host"])
def test_a_fit_tells_other_data(source, tmp_path):
    def fit(slope):
        def data(x):
            return x, slope * x

        points = dict(batch=data(np.linspace(0, 1, 22)))
        if source == "host":
            points = dict(draw=lambda key: data(generator.uniform(size=22)))
        options = dict(steps=60, checkpoint=tmp_path, **points, **QUIET)
        return rb.fit(lambda p, z: p * z[0] - z[1], jnp.zeros(()), **options)

    generator = np.random.default_rng(0)
    assert fit(2.0).params == fit(2.0).params == pytest.approx(2, abs=1e-4)
    with pytest.raises(CheckpointError, match="another problem"):
        fit(2.01)


def test_march_tells_an_equation_that_differs_only_late(tmp_path):
    march_ode(checkpoint=tmp_path)
    with pytest.raises(CheckpointError, match="another problem"):
        march_ode(lambda y, t: -y + 1e-3 * (t > 3), checkpoint=tmp_path)


@given(seed=st.integers(0, 999), tail=st.sampled_from([0.1, 1.0, 3.0]))
def test_random_draws_of_one_problem_match(seed, tail):
    draws = np.random.default_rng(seed).lognormal(0, tail, (2, 8, 20))
    first, second = (Probe.of(values, 0, jnp.zeros(1)) for values in draws)
    assert first.matches(second.ranges)
    assert not first.matches(second.ranges + 3 * draws.max())


def train(H, state, steps, folder):
    return ground_state(H, state, steps, checkpoint=folder, progress=False)


@pytest.mark.parametrize("make", [spins, full_sum])
@pytest.mark.slow
def test_another_hamiltonian_is_refused_unless_steps_are_left(make, tmp_path):
    H, state = make()
    train(H, state, 3, tmp_path)
    driver = VMC_ReBlocK(H, variational_state=make()[1])
    restore(tmp_path, driver)
    assert np.array_equal(flat(driver.state.parameters), flat(state.parameters))
    assert driver.step_count == 3

    shifted = (H.to_local_operator() + 50).to_jax_operator()
    for other in (nk.operator.Ising(SPINS, CHAIN, h=1.001), shifted):
        with pytest.raises(CheckpointError, match="another problem"):
            train(other, make()[1], 3, tmp_path)
    with pytest.warns(UserWarning, match="another Hamiltonian"):
        result = train(shifted, make()[1], 5, tmp_path)
    assert (result.steps, result.undone) == (5, 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*another Hamiltonian")
def test_a_numba_operator_is_probed_whatever_the_chunks(tmp_path):
    def resumed(h, steps):
        H, state = nk.operator.IsingNumba(SPINS, CHAIN, h=h), spins(n_samples=96, chunk_size=24)[1]
        return train(H, state, steps, tmp_path)

    assert resumed(1.0, 2).energy == resumed(1.0, 2).energy
    with pytest.raises(CheckpointError, match="another problem"):
        resumed(1.1, 2)


@pytest.mark.slow
def test_another_sector_is_refused_though_steps_are_left(tmp_path):
    def problem(total_sz):
        hilbert = nk.hilbert.Spin(0.5, 6, total_sz=total_sz)
        sampler = nk.sampler.MetropolisExchange(hilbert, graph=CHAIN)
        state = nk.vqs.MCState(sampler, nk.models.RBM(), n_samples=32, seed=0)
        return nk.operator.Heisenberg(hilbert, CHAIN), state

    train(*problem(0), 2, tmp_path)
    with pytest.raises(CheckpointError, match="another problem"):
        train(*problem(1), 9, tmp_path)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*another Hamiltonian")
@pytest.mark.parametrize("case", ["autoregressive", "Hubbard", "continuous space"])
def test_the_same_problem_resumes_with_any_sampler(case, tmp_path):
    first = train(*CASES[case][0](), 2, tmp_path)
    assert train(*CASES[case][0](), 2, tmp_path).energy == first.energy
