"""Small ground-state problems of several kinds and energy scales, whose errors are full sums."""

from functools import partial

import flax.linen as nn
import jax.numpy as jnp
import netket as nk

from examples.vmc.networks import Dense, LayerNorm, Transformer

SAMPLES = 256
Readout = partial(Dense, kernel_init=nn.initializers.normal(0.02))


class Normalised(nn.Module):
    width: int
    outputs: int = 1  # The second is a phase.

    @nn.compact
    def __call__(self, x):
        for _ in range(2):
            x = nn.gelu(LayerNorm()(Dense(self.width)(x)))
        modulus, *phase = jnp.moveaxis(Readout(self.outputs, use_bias=False)(x), -1, 0)
        return modulus + 1j * phase[0] if phase else modulus


class Backflow(nn.Module):
    electrons: int
    width: int

    @nn.compact
    def __call__(self, n):
        mean = self.param(
            "mean", nn.initializers.orthogonal(), (n.shape[-1], self.electrons), float
        )
        flow = Readout(mean.size)(jnp.tanh(Dense(self.width)(2.0 * n - 1)))
        rows = jnp.argsort(-n)[..., : self.electrons, None]
        return nk.jax.logdet_cmplx(jnp.take_along_axis(mean + flow.reshape(*n.shape, -1), rows, -2))


def exchange(graph, model, unit, couplings=1.0, **signs):
    hilbert = nk.hilbert.Spin(0.5, 16, total_sz=0)
    H = nk.operator.Heisenberg(hilbert, graph, J=(unit * jnp.array(couplings)).tolist(), **signs)
    return H, nk.sampler.MetropolisExchange(hilbert, graph=graph, d_max=2, n_chains=SAMPLES), model


def heisenberg(unit):
    return exchange(nk.graph.Chain(16), nk.models.RBM(alpha=4), unit, 0.25)


def frustrated(unit):
    graph = nk.graph.Square(4, max_neighbor_order=2)
    return exchange(graph, Normalised(48, 2), unit, [1, 0.5], sign_rule=[True, False])


def transformer(unit):
    return exchange(nk.graph.Square(4), Transformer(side=4, layers=2, width=32, heads=4), unit)


def ising(unit):
    hilbert, kelvin = nk.hilbert.Spin(0.5, 16), 150.0 * unit
    H = nk.operator.IsingJax(hilbert, nk.graph.Square(4), h=3.044 * kelvin, J=-kelvin)
    return H, nk.sampler.MetropolisLocal(hilbert, n_chains=SAMPLES), Normalised(48)


def hubbard(unit):
    ring = nk.graph.Chain(8)
    hilbert = nk.hilbert.SpinOrbitalFermions(8, s=1 / 2, n_fermions_per_spin=(3, 3))
    sampler = nk.sampler.MetropolisFermionHop(hilbert, graph=ring, n_chains=SAMPLES)
    return nk.operator.FermiHubbardJax(hilbert, ring, t=unit, U=8 * unit), sampler, Backflow(6, 24)


def bosons(unit, sites=8, U=4):
    hilbert = nk.hilbert.Fock(N=sites, n_particles=sites)
    H = nk.operator.BoseHubbardJax(hilbert, nk.graph.Chain(sites), U=U * unit, J=unit)
    return H, nk.sampler.MetropolisHamiltonian(hilbert, H, n_chains=SAMPLES), Normalised(32)


def mott(unit):
    """Most samples are one configuration."""
    return bosons(unit, sites=6, U=12)


PROBLEMS = {
    f.__name__: f for f in (heisenberg, ising, bosons, mott, hubbard, frustrated, transformer)
}


def build(name, seed, unit=1.0):
    """H, times `unit`, and a state."""
    H, sampler, model = PROBLEMS[name](unit)
    seeds = dict(seed=seed, sampler_seed=seed + 1)
    return H, nk.vqs.MCState(sampler, model, n_samples=SAMPLES, n_discard_per_chain=0, **seeds)
