"""The half-filled Hubbard ring of six sites at U = 4, with a backflow determinant."""

import flax.linen as nn
import jax.numpy as jnp
import netket as nk

from examples import common
from examples.vmc.report import run_and_report

SITES = 6


class Backflow(nn.Module):
    @nn.compact
    def __call__(self, n):
        shape = (2 * SITES, SITES)
        orbitals = self.param("orbitals", nn.initializers.orthogonal(), shape, float)
        hidden = jnp.tanh(nn.Dense(32, param_dtype=float)(2.0 * n - 1))
        small = nn.initializers.normal(0.01)
        shift = nn.Dense(orbitals.size, param_dtype=float, kernel_init=small)(hidden)
        occupied = jnp.argsort(-n, axis=-1)[..., :SITES, None]
        return nk.jax.logdet_cmplx(
            jnp.take_along_axis(orbitals + shift.reshape(*n.shape, SITES), occupied, axis=-2)
        )


if __name__ == "__main__":
    options = common.start(common.parser(__doc__, steps=200))
    graph = nk.graph.Chain(SITES)
    hilbert = nk.hilbert.SpinOrbitalFermions(SITES, s=1 / 2, n_fermions_per_spin=(3, 3))
    H = nk.operator.FermiHubbardJax(hilbert, graph, t=1.0, U=4.0)
    sampler = nk.sampler.MetropolisFermionHop(hilbert, graph=graph, n_chains=128)
    state = nk.vqs.MCState(
        sampler, Backflow(), n_samples=512, n_discard_per_chain=1, seed=options.seed
    )
    # The determinant has a sign but no phase, so real rows suffice.
    run_and_report("hubbard", H, state, nk.exact.lanczos_ed(H)[0], options, mode="real")
