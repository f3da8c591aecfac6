"""A quench of the Ising chain from h = ∞ to h = 1, by TDVP with ReBlocK's linear solver."""

import jax
import matplotlib.pyplot as plt
import netket as nk
import netket.experimental as nkx
import numpy as np
from scipy.sparse.linalg import expm_multiply

from examples import common
from ngd_reblock.netket import solver

TIME_STEP = 0.005

if __name__ == "__main__":
    options = common.start(common.parser(__doc__, steps=100))
    graph = nk.graph.Chain(8)
    hilbert = nk.hilbert.Spin(0.5, graph.n_nodes)
    H = nk.operator.Ising(hilbert, graph, h=1.0)
    magnetisation = sum(nk.operator.spin.sigmax(hilbert, i) for i in graph.nodes()) / graph.n_nodes
    model = nk.models.RBM(
        alpha=2, param_dtype=complex, kernel_init=jax.nn.initializers.normal(0.05)
    )
    state = nk.vqs.FullSumState(hilbert, model, seed=options.seed)
    start = np.asarray(state.to_array())

    qgt = nk.optimizer.qgt.QGTJacobianDense(diag_shift=1e-7, holomorphic=True)
    driver = nkx.TDVP(H, state, nkx.dynamics.Heun(TIME_STEP), qgt=qgt, linear_solver=solver())
    log = nk.logging.RuntimeLog()
    driver.run(options.steps * TIME_STEP, out=log, obs={"X": magnetisation})

    times, found = log["X"].iters, log["X"]["Mean"].real
    evolved = [expm_multiply(-1j * time * H.to_sparse(), start) for time in times]
    exact = [np.vdot(psi, magnetisation.to_sparse() @ psi).real for psi in evolved]
    print(f"Largest error in the magnetisation: {np.abs(found - exact).max():.2e}")
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    left.plot(times, found, ".", times, exact, "-")
    left.set(xlabel="time", ylabel="transverse magnetisation")
    left.legend(["TDVP", "exact"])
    right.semilogy(times[1:], np.abs(found - exact)[1:])
    right.set(xlabel="time", ylabel="error")
    common.save_figure(figure, options, "quench")
