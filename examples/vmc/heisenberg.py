"""The ground state of a Heisenberg chain, in one call with nothing to tune."""

import flax.linen as nn
import netket as nk

from examples import common
from examples.vmc.report import run_and_report


class MLP(nn.Module):
    width: int

    @nn.compact
    def __call__(self, x):
        for _ in range(2):
            x = nn.gelu(nn.Dense(self.width, param_dtype=float)(x))
        return nn.Dense(1, use_bias=False, param_dtype=float)(x)[..., 0]


def chain(sites, model, n_samples, seed, **state_options):
    graph = nk.graph.Chain(sites)
    hilbert = nk.hilbert.Spin(0.5, sites, total_sz=0)
    sampler = nk.sampler.MetropolisExchange(hilbert, graph=graph, n_chains=256)
    state = nk.vqs.MCState(
        sampler, model, n_samples=n_samples, n_discard_per_chain=1, seed=seed, **state_options
    )
    return nk.operator.Heisenberg(hilbert, graph), state


if __name__ == "__main__":
    options = common.start(common.parser(__doc__, steps=120))
    H, state = chain(16, MLP(64), 1024, options.seed)
    run_and_report("heisenberg", H, state, nk.exact.lanczos_ed(H)[0], options)
