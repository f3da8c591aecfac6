"""A transformer with 154,980 parameters on the 6×6 J1-J2 model."""

import netket as nk

from examples import common
from examples.vmc.j1j2_6x6 import problem
from examples.vmc.networks import Transformer
from examples.vmc.report import run_and_report
from examples.vmc.varbench import square_lattice


def j1j2(model, n_samples, seed=0, *, sign_rule=True):
    H, graph = square_lattice(model.side, 0.5, sign_rule)
    chains = min(n_samples, 256)
    sampler = nk.sampler.MetropolisExchange(H.hilbert, graph=graph, d_max=2, n_chains=chains)
    options = dict(n_discard_per_chain=0, chunk_size=1024, seed=seed, sampler_seed=seed + 1)
    return H, nk.vqs.MCState(sampler, model, n_samples=n_samples, **options)


if __name__ == "__main__":
    parser = common.parser(__doc__, steps=40)
    parser.add_argument("--samples", type=int, default=512)
    options = common.start(parser)
    H, state = j1j2(Transformer(), options.samples, options.seed)
    run_and_report("transformer", H, state, problem.exact, options)
