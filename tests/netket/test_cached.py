"""`cached(H)` is H to NetKet, and lets a step of `nk.driver.VMC` pay for local energies once."""

import jax
import netket as nk
import netket.experimental
import pytest

from ngd_reblock.netket import ReBlocK, cached
from ngd_reblock.netket._sampling import batches
from tests.helpers import flat, relative_error
from tests.states import (
    CASES,
    CHAIN,
    ISING,
    SPINS,
    WARNINGS,
    dense_sr,
    movement,
    netket_sr,
    spins,
    vmc,
)

pytestmark = WARNINGS


@pytest.mark.parametrize(
    "case",
    ["not holomorphic", "mixed weights, chunked", "convolutions", "continuous space", "full sum"],
)
def test_values_and_gradients_are_netkets(case):
    H, state = CASES[case][0]()
    (energy, gradient), (theirs, expected) = map(state.expect_and_grad, (cached(H), H))
    assert relative_error(gradient, expected) < 1e-12
    assert jax.tree.map(jax.numpy.result_type, gradient) == jax.tree.map(
        jax.numpy.result_type, expected
    )
    for found in (energy, state.expect(cached(H))):
        assert abs(found.mean - theirs.mean) + abs(found.variance - theirs.variance) < 1e-10


def test_the_rest_of_netket_sees_the_operator_inside():
    H, state = spins()
    wrapped = cached(cached(H))
    assert relative_error(*(state.expect_and_forces(h)[1] for h in (wrapped, H))) == 0
    assert relative_error(*(state.local_estimators(h).data for h in (wrapped, H))) < 1e-13
    assert state.expect(2 * wrapped).mean == pytest.approx(2 * state.expect(H).mean)
    assert nk.exact.lanczos_ed(wrapped) == pytest.approx(nk.exact.lanczos_ed(H))
    with pytest.raises(TypeError, match="needs a NetKet operator"):
        cached(state)


@pytest.mark.parametrize("operator", [None, ISING, cached(ISING)], ids=["none", "plain", "cached"])
def test_a_step_evaluates_local_energies_once_and_is_srs(operator, monkeypatch):
    calls, kernel = [], batches.local_energies
    monkeypatch.setattr(batches, "local_energies", lambda *a: calls.append(1) or kernel(*a))
    expected = movement(vmc(ISING, spins()[1], dense_sr()), 3)
    found = movement(vmc(cached(ISING), spins()[1], ReBlocK(operator)), 3)
    assert relative_error(found, expected) < 1e-9
    assert len(calls) == 3


def test_energies_are_not_reused_once_anything_has_changed():
    _, state = spins()
    H = nk.operator.Ising(SPINS, CHAIN, h=1.0).to_local_operator()
    wrapped = cached(H)

    def edit_in_place(gradient):
        gradient["Dense_0"]["bias"] += 1

    def change_parameters(_):
        state.parameters = jax.tree.map(lambda p: 1.1 * p, state.parameters)

    def evaluate_another(_):
        state.expect_and_grad(cached(2 * H))

    for change in (edit_in_place, change_parameters, evaluate_another, lambda _: state.sample()):
        _, gradient = state.expect_and_grad(wrapped)
        change(gradient)
        found = ReBlocK(diag_shift=1e-3)(state, gradient)
        assert relative_error(flat(found), flat(netket_sr(state, gradient))) < 1e-8
    state.expect_and_grad(wrapped)
    H += nk.operator.spin.sigmaz(SPINS, 0)
    assert relative_error(state.grad(wrapped), state.grad(H)) < 1e-12


def test_it_has_the_slope_in_a_coupling_that_is_zero():
    _, state = spins()
    state.sample()

    def slope(wrap):
        return jax.grad(lambda h: state.expect(wrap(nk.operator.IsingJax(SPINS, CHAIN, h))).mean)

    assert slope(cached)(0.0) == pytest.approx(float(slope(lambda H: H)(0.0)), rel=1e-9)


USES = {
    "sum": lambda H: H + FIELD,
    "sum from the right": lambda H: FIELD - H / 2,
    "with itself": lambda H: -H + 3 * H,
    "product": lambda H: H @ FIELD,
    "product from the right": lambda H: FIELD @ H,
    "variance": lambda H: nk.experimental.observable.VarianceObservable(H),
}
FIELD = nk.operator.spin.sigmax(SPINS, 0)


@pytest.mark.parametrize("use", USES)
def test_it_goes_wherever_the_operator_goes(use):
    H, state = ISING.to_local_operator(), spins()[1]
    found, expected = (float(state.expect(USES[use](h)).mean.real) for h in (cached(H), H))
    assert found == pytest.approx(expected, rel=1e-10)


def test_it_proposes_the_operators_moves():
    samplers = (nk.sampler.MetropolisHamiltonian(SPINS, h) for h in (cached(ISING), ISING))
    found, expected = (nk.vqs.MCState(s, nk.models.RBM(), n_samples=32, seed=0) for s in samplers)
    assert (found.samples == expected.samples).all()
