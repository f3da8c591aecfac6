import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import ngd_reblock as rb
from ngd_reblock.netket import excited_states
from ngd_reblock.netket._sampling.determinant import Levels
from ngd_reblock.netket._sampling.spectrum import are_dependent
from tests.helpers import flat, normal, relative_error, saved_run
from tests.states import WARNINGS, rbm

pytestmark = WARNINGS
SPINS = nk.hilbert.Spin(0.5, 4)
ISING = nk.operator.Ising(SPINS, nk.graph.Chain(4), h=1.5)
SAMPLER = nk.sampler.MetropolisLocal(SPINS)


def states(*seeds, model=None, sampler=SAMPLER):
    return [nk.vqs.MCState(sampler, model or rbm(), n_samples=128, seed=seed) for seed in seeds]


def vectors(vstates):
    return np.column_stack([vstate.to_array() for vstate in vstates])


@pytest.mark.filterwarnings("ignore:The run has levelled off")
def test_one_step_is_sr_on_the_determinant_written_out(monkeypatch):
    vstates, batches, draw = states(0, 1, 2), [], Levels.draw
    start, unravel = ravel_pytree([vstate.parameters for vstate in vstates])
    psi = vectors(vstates)
    monkeypatch.setattr(
        Levels, "draw", lambda *a, **k: (batches.append(draw(*a, **k)), batches[-1])[1]
    )
    excited_states(ISING, vstates, 1, learning_rate=0.01, diag_shift=0.1, progress=False)

    weights = np.ravel(batches[0].weights)
    rows = np.reshape(batches[0].samples, (-1, 3, 4))[weights > 0]
    weights = weights[weights > 0] / weights.sum()
    index = np.asarray(SPINS.states_to_numbers(rows))
    energies = np.einsum("nii->n", np.linalg.solve(psi[index], (ISING.to_dense() @ psi)[index]))

    def log_determinants(vector):
        columns = [rbm().apply({"params": params}, rows) for params in unravel(vector)]
        return jnp.log(jnp.abs(jnp.linalg.det(jnp.exp(jnp.stack(columns, axis=-1)))))

    jacobian = np.asarray(jax.jit(jax.jacfwd(log_determinants))(start))
    jacobian = jacobian - weights @ jacobian
    S = jacobian.T @ (weights[:, None] * jacobian)
    step = np.linalg.solve(S + 0.1 * np.eye(len(S)), 2 * jacobian.T @ (weights * energies))
    moved = flat([vstate.parameters for vstate in vstates]) - start
    assert relative_error(moved, -0.01 * step) < 1e-7


@pytest.mark.filterwarnings("ignore:The run has levelled off")
def test_the_levels_of_untrained_complex_networks_are_those_of_their_span():
    vstates = states(0, 1, model=rbm(param_dtype=complex))
    psi = vectors(vstates)
    found = excited_states(ISING, vstates, 1, learning_rate=0.0, progress=False)
    exact = scipy.linalg.eigvalsh(psi.conj().T @ ISING.to_dense() @ psi, psi.conj().T @ psi)
    assert np.all(abs(found.energies - exact) < 4 * found.errors) and found.errors.max() < 0.2


@pytest.mark.slow
def test_equal_starts_reach_the_lowest_levels_and_a_degenerate_one_gives_orthogonal_states():
    """Without couplings, the two weakest fields give one level with two states."""
    fields = [1, 1, 3, 3]
    H = -sum(h * nk.operator.spin.sigmax(SPINS, site) for site, h in enumerate(fields))
    found = excited_states(H, states(0, 0, 0), 200, progress=False)
    np.testing.assert_allclose(found.energies, [-8, -6, -6], atol=0.02)
    assert found.status == rb.Status.OK and "E2 = " in repr(found)
    psi = vectors(found.states)
    np.testing.assert_allclose(psi.conj().T @ psi, np.eye(3), atol=0.05)
    np.testing.assert_allclose(np.diag(psi.conj().T @ H.to_dense() @ psi), [-8, -6, -6], atol=0.02)
    assert abs(found.states[1].expect(H).mean + 6) < 0.1


@pytest.mark.filterwarnings("ignore:The run has levelled off")
def test_a_resumed_run_is_the_whole_one_and_another_hamiltonian_is_refused(tmp_path):
    options = dict(learning_rate=0.01, momentum=0.5, progress=False)
    whole = excited_states(ISING, states(0, 1, 2), 4, **options)
    excited_states(ISING, states(0, 1, 2), 2, checkpoint=tmp_path, **options)
    resumed = excited_states(ISING, states(3, 4, 5), 4, checkpoint=tmp_path, **options)
    np.testing.assert_array_equal(resumed.history["energy"], whole.history["energy"])
    np.testing.assert_array_equal(resumed.energies, whole.energies)
    saved = excited_states(
        ISING, states(0, 1, 2), 1, checkpoint=saved_run("levels", tmp_path), **options
    )
    assert saved.steps == 2 and np.isfinite(saved.energies).all()
    other = nk.operator.Ising(SPINS, nk.graph.Chain(4), h=1.4)
    with pytest.raises(rb.checkpoint.CheckpointError, match="another problem"):
        excited_states(other, states(0, 1, 2), 6, checkpoint=tmp_path, **options)


@given(st.integers(0, 1000), st.floats(-500, 500))
def test_dependence_is_found_whatever_the_norms(seed, offset):
    values = np.asarray(normal(seed, 30, 3, dtype=complex))
    assert not are_dependent(np.log(values) + [0, offset, -offset])
    assert are_dependent(np.log(values @ [[1, 0, 2], [0, 1, -1], [0, 0, 0]]) + [0, offset, -offset])


def test_bad_arguments_are_named():
    other = nk.sampler.MetropolisLocal(nk.hilbert.Spin(0.5, 3))
    constant = dict(apply_fun=lambda v, x: v["params"]["c"] + 0 * x[..., 0])
    constants = [
        nk.vqs.MCState(SAMPLER, variables={"params": {"c": jnp.ones(())}}, **constant)
        for _ in range(2)
    ]
    for vstates, message in [
        (states(0), "two or more"),
        (states(0) * 2, "separate"),
        (states(0) + states(1, sampler=other), "one Hilbert space"),
        (states(0, 1, sampler=other), "one Hilbert space"),
        (states(0) + [nk.vqs.FullSumState(SPINS, rbm())], "Metropolis sampler"),
        (constants, "linearly dependent"),
    ]:
        with pytest.raises(ValueError, match=message):
            excited_states(ISING, vstates, 1)
    with pytest.raises(TypeError, match="Hermitian"):
        excited_states(nk.operator.spin.sigmap(SPINS, 0), states(0, 1), 1)
