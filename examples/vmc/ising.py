"""The critical transverse-field Ising chain with an RBM."""

import netket as nk
import optax

from examples import common
from examples.vmc.report import run_and_report
from ngd_reblock.netket import VMC_ReBlocK

if __name__ == "__main__":
    options = common.start(common.parser(__doc__, steps=200))
    graph = nk.graph.Chain(14)
    hilbert = nk.hilbert.Spin(0.5, graph.n_nodes)
    H = nk.operator.Ising(hilbert, graph, h=1.0)
    sampler = nk.sampler.MetropolisLocal(hilbert, n_chains=128)
    state = nk.vqs.MCState(sampler, nk.models.RBM(alpha=2), n_samples=1024, seed=options.seed)
    driver = VMC_ReBlocK(H, optax.sgd(0.02), variational_state=state, diag_shift=1e-4, momentum=0.8)
    run_and_report("ising", driver, H, nk.exact.lanczos_ed(H)[0], options)
