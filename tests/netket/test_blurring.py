"""Blurred samples and the excess energy, against sums over the whole basis."""

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from ngd_reblock.netket import VMC_ReBlocK
from ngd_reblock.netket._sampling import excess
from ngd_reblock.netket._sampling.batches import BatchReader, statistics
from ngd_reblock.netket._sampling.blurring import Blur
from tests.helpers import flat, normal, relative_error, slow
from tests.states import (
    CHAIN,
    ISING,
    SGD,
    SPINS,
    WARNINGS,
    bosons,
    hubbard,
    movement,
    particles,
    spins,
)

pytestmark = WARNINGS
TWISTED = nk.operator.PauliStrings(SPINS, ["XYIIII", "IXXZII", "IIYIIX", "ZIIZXI", "IIIYIZ"])
OPERATORS = {
    "Ising": lambda: ISING,
    "complex": lambda: TWISTED,
    "Numba": lambda: nk.operator.Heisenberg(SPINS, CHAIN).to_numba_operator(),
    "bosons": lambda: bosons()[0],
    "Hubbard": lambda: hubbard()[0],
}


def tabulated(hilbert, psi, n_samples):
    """A state with exact samples, whose parameters are its own amplitudes."""
    basis = np.asarray(hilbert.all_states())

    def log_psi(variables, x):
        index = jnp.argmax((x[..., None, :] == basis).all(-1), axis=-1)
        return jnp.log(variables["params"]["psi"][index])

    given = dict(apply_fun=log_psi, variables={"params": {"psi": jnp.asarray(psi)}}, sampler_seed=0)
    return nk.vqs.MCState(nk.sampler.ExactSampler(hilbert), n_samples=n_samples, **given)


def lowest_in_the_span(H, psi):
    """The excess as its definition has it, from a dense H."""
    energy = np.vdot(psi, H @ psi).real
    hopping = abs(H - np.diag(H.diagonal())) @ abs(psi) / abs(psi)
    scale = hopping + np.maximum(H.diagonal().real - energy, 0)
    g = (H @ psi / psi - energy) / np.where(scale > 0, scale, np.inf)
    basis = scipy.linalg.orth(np.column_stack([psi, g * psi]))
    return energy - np.linalg.eigvalsh(basis.conj().T @ H @ basis)[0]


@pytest.mark.parametrize("name", ["complex", *map(slow, ("bosons", "Ising", "Numba", "Hubbard"))])
def test_weighted_samples_give_the_full_sums(name):
    H = OPERATORS[name]()
    matrix, size = H.to_dense(), H.hilbert.n_states
    psi = np.exp(np.asarray(normal(0, size) + 0.5j * normal(1, size)))
    psi /= np.linalg.norm(psi)
    state = tabulated(H.hilbert, psi, 20_000)
    reader = BatchReader(state, H)
    batch, here = reader.blurred(reader.log_psi, state.samples, Blur(0.3, (0,)))
    assert np.mean((batch.samples != state.samples).any(-1)) > 0.1

    index = np.asarray(H.hilbert.states_to_numbers(batch.samples)).ravel()
    counted = np.bincount(index, np.ravel(batch.weights), size) / len(index)
    assert np.all(abs(counted - abs(psi) ** 2) < 5 * abs(psi) * (2 / len(index)) ** 0.5)
    found, energy = statistics(batch.energies, batch.weights), np.vdot(psi, matrix @ psi)
    assert abs(found.mean - energy) < 4 * found.error_of_mean
    assert found.variance == pytest.approx(np.linalg.norm(matrix @ psi - energy * psi) ** 2, 0.1)

    there = reader.connections(reader.log_psi, state.variables, here.neighbour)
    by_sample = jax.tree.map(lambda x: np.asarray(x).swapaxes(0, 1), (batch.weights, here, there))
    bound, error = excess.sampled(*by_sample)
    assert abs(bound - lowest_in_the_span(matrix, psi)) < 4 * error < 0.4 * bound


@given(
    seed=st.integers(0, 999),
    noise=st.sampled_from([1e-4, 1e-2, 1.0]),
    offset=st.sampled_from([0, 1e4]),
)
def test_a_full_sums_excess_is_exact_and_a_lower_bound(seed, noise, offset):
    matrix = TWISTED.to_dense() + ISING.to_dense() + offset * np.eye(64)
    levels, states = np.linalg.eigh(matrix)
    psi = states[:, 0] + noise * np.random.default_rng(seed).normal(size=(64, 2)) @ [1, 1j]
    psi /= np.linalg.norm(psi)
    found = excess.summed(scipy.sparse.csr_matrix(matrix), psi)
    assert found == pytest.approx(lowest_in_the_span(matrix, psi), rel=1e-4)
    assert 0 < found <= np.vdot(psi, matrix @ psi).real - levels[0] + 1e-10


def test_nodes_keep_their_share_of_the_variance_and_do_not_block_a_step():
    psi = np.zeros(64)
    psi[[0, 1, 3]] = 3**-0.5
    state, image = tabulated(SPINS, psi, 4096), np.asarray(ISING.to_dense()) @ psi
    driver = VMC_ReBlocK(ISING, variational_state=state)
    assert movement(driver).any() and driver.info["status"] == 0
    assert float(driver.energy.variance) == pytest.approx(
        image @ image - (psi @ image) ** 2, rel=0.1
    )


def test_with_a_given_rate_a_blurred_step_tends_to_the_full_sums():
    model = nk.models.RBM(alpha=1, kernel_init=jax.nn.initializers.normal(0.3))
    summed = nk.vqs.FullSumState(SPINS, model, seed=0)
    sampled = nk.vqs.MCState(nk.sampler.ExactSampler(SPINS), model, n_samples=30_000, seed=0)
    sampled.parameters = summed.parameters
    assert VMC_ReBlocK(ISING, SGD, variational_state=sampled).blur == 0
    ours = VMC_ReBlocK(ISING, SGD, variational_state=sampled, blur=0.5, diag_shift=0.1)
    theirs = nk.driver.VMC(
        ISING, SGD, variational_state=summed, preconditioner=nk.optimizer.SR(diag_shift=0.1)
    )
    assert relative_error(movement(ours), movement(theirs)) < 0.05


@pytest.mark.slow
def test_blurring_leaves_the_chains_alone_and_works_in_float32():
    drivers = [
        VMC_ReBlocK(ISING, SGD, variational_state=spins()[1], **settings)
        for settings in ({}, dict(blur=0.3), dict(blur=0.3, mixed_precision=True))
    ]
    plain, blurred, mixed = map(movement, drivers)
    assert np.array_equal(*(flat(driver.state.sampler_state.σ) for driver in drivers[:2]))
    assert drivers[2].preconditioner.plan.precision == "float32"
    assert relative_error(mixed, blurred) < 1e-3 < relative_error(plain, blurred)


def test_misuse_is_named():
    H, state = particles()
    with pytest.raises(ValueError, match="discrete operators"):
        VMC_ReBlocK(H, variational_state=state, blur=0.3)
    with pytest.raises(ValueError, match="blur must be.*below 1"):
        VMC_ReBlocK(ISING, variational_state=spins()[1], blur=1)
