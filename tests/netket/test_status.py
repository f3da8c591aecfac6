"""`ground_state` on inputs that once gave a wrong answer as `OK`."""

import warnings
from types import SimpleNamespace

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest

import ngd_reblock as rb
from benchmarks.vmc.problems import build
from examples.vmc.report import summed_energy
from ngd_reblock.netket import ground_state
from ngd_reblock.netket._sampling.space import can_cross
from ngd_reblock.netket._sampling.walkers import Walkers
from tests.helpers import flat
from tests.netket.test_ground_state import EXACT, run
from tests.states import CHAIN, ISING, SPINS, WARNINGS, full_sum, particles, spins

pytestmark = [WARNINGS, pytest.mark.filterwarnings("error::RuntimeWarning")]
slow = pytest.mark.slow
HALF = nk.hilbert.Spin(0.5, 6, total_sz=0)


def train(H, sampler, steps, model=None, **options):
    state = nk.vqs.MCState(sampler, model or nk.models.RBM(alpha=2), n_samples=128, seed=0)
    return ground_state(H, state, steps, progress=False, **options), state


def pair_flips():
    H = nk.operator.PauliStrings(
        SPINS, ["XXIIII", "IXXIII", "IIXXII", "IIIXXI", "IIIIXX", "ZIIIII"]
    )
    return -1 * H, nk.sampler.MetropolisHamiltonian(SPINS, H)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: (ISING, nk.sampler.MetropolisExchange(SPINS, graph=CHAIN)), "cannot reach"),
        pytest.param(pair_flips, "cannot reach", marks=slow),
        pytest.param(
            lambda: (nk.operator.Heisenberg(HALF, CHAIN), nk.sampler.MetropolisLocal(HALF)),
            "out of the Hilbert space",
            marks=slow,
        ),
    ],
)
def test_a_sampler_that_does_not_suit_the_space_is_named(make, cause):
    with pytest.warns(RuntimeWarning, match=cause):
        result, _ = train(*make(), 2)
    assert result.status == rb.Status.NOT_CONVERGED and cause in result.message


@pytest.mark.parametrize("log_norm", [-100.0, 100.0])
def test_the_reach_of_the_moves_does_not_depend_on_the_norm_of_the_state(log_norm):
    class Flat(nn.Module):
        @nn.compact
        def __call__(self, x):
            return x @ self.param("field", nn.initializers.zeros, (6,), float) + log_norm

    for hilbert, is_connected in ((HALF, True), (SPINS, False)):
        sampler = nk.sampler.MetropolisExchange(hilbert, graph=CHAIN)
        walkers = Walkers(nk.vqs.MCState(sampler, Flat(), n_samples=16, seed=0), None)
        # One sample for each walker shows no move, as on a sharply peaked state.
        assert can_cross(walkers, walkers.state.samples) == is_connected


@slow
@pytest.mark.parametrize("blur", [None, 0])
def test_a_network_that_cannot_carry_the_signs_is_not_ok(blur):
    H = nk.operator.Ising(SPINS, CHAIN, h=-1.0, J=-1.0)
    with pytest.warns(RuntimeWarning, match="far from any eigenstate|stuck"):
        result, _ = train(H, nk.sampler.MetropolisLocal(SPINS), 300, blur=blur)
    assert result.status == rb.Status.NOT_CONVERGED


@slow
def test_a_network_that_can_gain_little_ends_no_worse_than_it_began():
    """A real RBM's log ψ is convex, so repulsive bosons leave its best weights near zero."""
    space = nk.hilbert.Fock(n_max=4, N=4)
    H = nk.operator.BoseHubbard(space, nk.graph.Chain(4), U=1.0, mu=1.0)
    sampler, model = nk.sampler.MetropolisLocal(space), nk.models.RBM(alpha=2)
    state = nk.vqs.MCState(sampler, model, n_samples=256, seed=5, sampler_seed=5)
    first = summed_energy(state, H)
    with pytest.warns(RuntimeWarning) as caught:
        result = ground_state(H, state, 300, progress=False)
    assert first > summed_energy(state, H) > 0.95 * nk.exact.lanczos_ed(H)[0]
    assert result.status == rb.Status.NOT_CONVERGED and result.message == str(caught[-1].message)


@slow
def test_random_phases_do_not_lower_the_first_rate_below_what_the_spectrum_asks():
    ring, space = nk.graph.Chain(12), nk.hilbert.Spin(0.5, 12, total_sz=0)
    H, sampler = (
        nk.operator.Heisenberg(space, ring),
        nk.sampler.MetropolisExchange(space, graph=ring),
    )
    width = np.ptp(np.linalg.eigvalsh(H.to_dense()))
    start = nn.initializers.normal(0.3)
    model = nk.models.RBM(alpha=4, param_dtype=complex, kernel_init=start)
    states = [
        nk.vqs.MCState(sampler, model, n_samples=128, seed=s, sampler_seed=s) for s in range(7)
    ]
    with warnings.catch_warnings(action="ignore"):  # So rough a state holds its walkers.
        rates = [ground_state(H, own, 2, progress=False).history["rate"][0] for own in states]
    # No step excites more than the width, but 128 samples give only an estimate of that.
    assert np.median(rates) > 0.5 / (4 * width)


@slow
def test_a_run_that_never_took_a_step_is_not_ok():
    class Norm(nn.Module):
        @nn.compact
        def __call__(self, x):
            layer = nn.Dense(4, param_dtype=float, kernel_init=nn.initializers.zeros)
            return jnp.linalg.norm(layer(x), axis=-1)

    with pytest.warns(RuntimeWarning) as caught:
        result, _ = train(ISING, nk.sampler.MetropolisLocal(SPINS), 3, Norm())
    assert result.status == rb.Status.NONFINITE and "gave up" in str(caught[-1].message)


@slow
def test_a_mott_state_trains_and_its_excess_is_found():
    H, state = build("mott", 0)
    result, exact = ground_state(H, state, 300, progress=False), nk.exact.lanczos_ed(H)[0]
    true = summed_energy(state, H) - exact
    assert result.status == rb.Status.OK and true < 5e-3 * abs(exact)
    assert 0.25 * true < result.excess < true + 3 * result.excess_error


@pytest.mark.slow
def test_a_constant_in_the_hamiltonian_changes_nothing():
    operators = [(ISING.to_local_operator() + c).to_jax_operator() for c in (1.0, 1e7)]
    plain, shifted = (run(20, lambda H=H: (H, spins()[1]))[0] for H in operators)
    np.testing.assert_allclose(shifted.history["rate"], plain.history["rate"], rtol=1e-3)
    assert (shifted.falling, shifted.status) == (plain.falling, plain.status) == (True, 0)
    assert shifted.excess == pytest.approx(plain.excess, rel=1e-2)


@pytest.mark.parametrize("make", [spins, pytest.param(full_sum, marks=slow)])
def test_a_second_call_does_not_spoil_a_trained_state(make):
    _, state = run(200, make)
    trained, before = state.parameters, summed_energy(state, ISING) - EXACT
    for steps in (1, 3, 10):
        state.parameters = trained
        run(steps, lambda: (ISING, state))
        assert summed_energy(state, ISING) - EXACT < 5 * before


@slow
def test_a_second_call_in_continuous_space_starts_gently():
    H, state = particles()
    first, second = (ground_state(H, state, steps, progress=False) for steps in (60, 4))
    assert second.history["rate"][0] < 3 * first.history["rate"].max()
    assert np.isnan(second.excess) and second.undone == 0


def test_an_eigenstate_stays_where_it_is():
    H = nk.operator.Ising(SPINS, CHAIN, h=0.3, J=0.0)
    _, state = spins()
    state.parameters = jax.tree.map(jnp.zeros_like, state.parameters)
    result = ground_state(H, state, 5, progress=False)
    assert not flat(state.parameters).any() and result.status == rb.Status.OK
    assert result.energy == pytest.approx(-1.8) and result.excess < 1e-12


@slow
def test_reset_chains_is_honoured():
    H = nk.operator.Heisenberg(HALF, CHAIN)
    result, _ = train(H, nk.sampler.MetropolisExchange(HALF, graph=CHAIN, reset_chains=True), 60)
    assert result.energy == pytest.approx(nk.exact.lanczos_ed(H)[0], rel=0.02)


@pytest.mark.parametrize(("sweep", "proposals"), [(6, 6), (12, 12), (40, 25), (200, 50)])
def test_walkers_move_further_where_local_energies_cost_more(sweep, proposals):
    state = spins()[1]
    state.sampler = state.sampler.replace(sweep_size=sweep)
    assert Walkers(state, SimpleNamespace(max_conn_size=100)).state.sampler.sweep_size == proposals


@slow
def test_the_model_never_sees_more_than_chunk_size():
    class Watched(nn.Module):
        @nn.compact
        def __call__(self, x):
            jax.debug.callback(lambda seen: sizes.add(len(seen)), x)
            return jnp.tanh(nn.Dense(4, param_dtype=float)(x)).sum(-1)

    sizes = set()
    run(2, lambda: spins(Watched(), chunk_size=16))
    jax.effects_barrier()
    assert max(sizes) <= 16


@pytest.mark.parametrize("make", [spins, pytest.param(full_sum, marks=slow)])
def test_observables_agree_with_the_full_sum(make):
    obs = {"X": nk.operator.spin.sigmax(SPINS, 0), "up": nk.operator.spin.sigmap(SPINS, 1)}
    result, state = run(12, make, obs=obs, final_samples=2000)
    for name, operator in obs.items():
        found, psi = result.observables[name], np.asarray(state.to_array())
        assert found.error_of_mean < 0.05
        assert (
            abs(found.mean - psi.conj() @ operator.to_dense() @ psi)
            < 4 * found.error_of_mean + 1e-9
        )
