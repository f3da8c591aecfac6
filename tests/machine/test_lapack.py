"""Batched LAPACK calls are cut into pieces that jaxlib does not share out, to the same result."""

from functools import partial

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np

from ngd_reblock._machine import lapack, profile
from ngd_reblock.netket._wavefunction import LogPsi, _probe, random_samples
from tests.helpers import normal


def batches(jaxpr):
    for eqn in jaxpr.eqns:
        if eqn.primitive.name in ("lu", "triangular_solve"):
            yield int(np.prod(eqn.invars[0].aval.shape[:-2]))
        for value in eqn.params.values():
            if hasattr(value, "eqns"):
                yield from batches(value)


def test_a_determinants_derivative_is_the_same_in_small_pieces():
    slope = jax.vmap(jax.vmap(jax.grad(lambda a: jnp.linalg.slogdet(a)[1])))
    matrices = normal(0, 3, 50, 20, 20)
    with profile.selected(profile.CPU):
        cut = lapack.in_place(slope)
    assert max(batches(jax.make_jaxpr(slope)(matrices))) == 150
    assert max(batches(jax.make_jaxpr(cut)(matrices))) * 20**3 < 200_000
    expected = np.linalg.inv(matrices).swapaxes(-1, -2)
    np.testing.assert_allclose(jax.jit(cut)(matrices), expected, atol=1e-8)


def test_the_choice_of_mode_makes_only_small_calls():
    def log_psi(variables, spins):
        matrices = variables["params"]["matrices"] + spins[:, :1, None, None] * np.eye(20)
        return nk.jax.logdet_cmplx(matrices).sum(-1)

    variables = {"params": {"matrices": normal(0, 16, 20, 20)}}
    state = nk.vqs.FullSumState(nk.hilbert.Spin(0.5, 4), apply_fun=log_psi, variables=variables)
    with profile.selected(profile.CPU):
        probe = jax.make_jaxpr(partial(_probe, LogPsi(state)))(variables, random_samples(state))
    assert max(batches(probe)) * 20**3 < 200_000
