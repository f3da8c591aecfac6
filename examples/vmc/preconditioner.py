"""The one-line change: ReBlocK in place of SR, in NetKet's own driver and at a given rate."""

import netket as nk
import optax

from examples import common
from examples.vmc.heisenberg import MLP, chain
from examples.vmc.report import report, summed_energy
from ngd_reblock.netket import ReBlocK

if __name__ == "__main__":
    options = common.start(common.parser(__doc__, steps=120))
    H, state = chain(16, MLP(64), 1024, options.seed)
    reblock = ReBlocK(H, diag_shift=1e-4, momentum=0.9)  # Was nk.optimizer.SR(diag_shift=1e-4).
    driver = nk.driver.VMC(H, optax.sgd(0.01), variational_state=state, preconditioner=reblock)
    log = nk.logging.RuntimeLog()
    driver.run(options.steps, out=log)
    energies, exact = log["Energy"]["Mean"].real, nk.exact.lanczos_ed(H)[0]
    report("preconditioner", energies, summed_energy(state, H), exact, options)
    print(*reblock.leaves, sep="\n")
