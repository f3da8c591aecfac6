"""Four particles on a line in a harmonic trap, joined by springs."""

import flax.linen as nn
import jax.numpy as jnp
import netket as nk
import netket.experimental as nkx

from examples import common
from examples.vmc.report import run_and_report

SPRING = 0.5


def potential(x):
    return jnp.sum(x**2) / 2 + SPRING / 4 * jnp.sum((x[:, None] - x) ** 2)


def trap(particles):
    hilbert = nkx.hilbert.Particle(N=particles, geometry=nkx.geometry.FreeSpace(1))
    return nk.operator.KineticEnergy(hilbert, mass=1.0) + nk.operator.PotentialEnergy(
        hilbert, potential
    )


class Network(nn.Module):
    @nn.compact
    def __call__(self, x):
        hidden = nn.softplus(nn.Dense(32, param_dtype=float)(x))
        return nn.Dense(1, param_dtype=float)(hidden)[..., 0] - jnp.sum(x**2, axis=-1) / 2


if __name__ == "__main__":
    options = common.start(common.parser(__doc__, steps=200))
    H = trap(particles=4)
    exact = (1 + 3 * (1 + 4 * SPRING) ** 0.5) / 2  # The centre of mass and three equal modes.
    sampler = nk.sampler.MetropolisGaussian(H.hilbert, sigma=0.5, n_chains=128, sweep_size=8)
    state = nk.vqs.MCState(sampler, Network(), n_samples=512, seed=options.seed)
    run_and_report("harmonic_trap", H, state, exact, options)
