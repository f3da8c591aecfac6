"""The frustrated 4×4 J1-J2 model at J2 = 0.5, with a complex translation-invariant network."""

import flax.linen as nn
import jax.numpy as jnp
import netket as nk
import numpy as np
import optax

from examples import common
from examples.vmc.report import run_and_report
from ngd_reblock.netket import VMC_ReBlocK

EXACT = -33.83169340557936  # In Pauli matrices, from VarBench.
GRAPH = nk.graph.Square(4, max_neighbor_order=2)
TRANSLATIONS = np.asarray(GRAPH.translation_group())
SETTINGS = dict(diag_shift=1e-3, momentum=0.8)
LEARNING_RATE = 0.005


class Network(nn.Module):
    @nn.compact
    def __call__(self, spins):
        layer = nn.Dense(16, param_dtype=complex, kernel_init=nn.initializers.normal(0.1))
        hidden = layer(spins[..., TRANSLATIONS])
        return jnp.sum(hidden**2 / 2 - hidden**4 / 12 + hidden**6 / 45, axis=(-2, -1)) / 4


def model(seed):
    hilbert = nk.hilbert.Spin(0.5, 16, total_sz=0)
    H = nk.operator.Heisenberg(hilbert, GRAPH, J=[1.0, 0.5], sign_rule=[True, False])
    sampler = nk.sampler.MetropolisExchange(hilbert, graph=GRAPH, n_chains=128)
    return H, nk.vqs.MCState(sampler, Network(), n_samples=512, n_discard_per_chain=1, seed=seed)


if __name__ == "__main__":
    options = common.start(common.parser(__doc__, steps=150))
    H, state = model(options.seed)
    driver = VMC_ReBlocK(H, optax.sgd(LEARNING_RATE), variational_state=state, **SETTINGS)
    run_and_report("j1j2", driver, H, EXACT, options)
