"""A quench of the Ising ring from h = 2 to its critical field h = 1, by `evolve`."""

import matplotlib.pyplot as plt
import netket as nk
import numpy as np
from scipy.sparse.linalg import expm_multiply

from examples import common
from ngd_reblock.netket import evolve, ground_state

TIME_STEP = 0.01

if __name__ == "__main__":
    options = common.start(common.parser(__doc__, steps=50))
    ring, hilbert = nk.graph.Chain(8), nk.hilbert.Spin(0.5, 8)
    before, after = (nk.operator.Ising(hilbert, ring, h=h) for h in (2.0, 1.0))
    magnetisation = sum(nk.operator.spin.sigmax(hilbert, i) for i in ring.nodes()) / ring.n_nodes
    model, sampler = nk.models.RBM(param_dtype=complex), nk.sampler.MetropolisLocal(hilbert)
    state = nk.vqs.MCState(sampler, model, n_samples=512, seed=options.seed)
    ground_state(before, state, options.steps)
    start = np.asarray(state.to_array())

    run = evolve(after, state, options.steps * TIME_STEP, dt=TIME_STEP, obs={"X": magnetisation})
    print(run)

    evolved = [expm_multiply(-1j * time * after.to_sparse(), start) for time in run.times]
    infidelity = 1 - abs(np.vdot(evolved[-1], state.to_array())) ** 2
    print(f"True error, as an infidelity: {infidelity:.2e}")
    exact = [np.vdot(psi, magnetisation.to_sparse() @ psi).real for psi in evolved]
    figure, axis = plt.subplots()
    found = run.observables["X"]
    axis.errorbar(run.times, found.mean, found.error_of_mean, fmt=".", label="evolve")
    axis.plot(run.times, exact, label="exact")
    axis.set(xlabel="time", ylabel="transverse magnetisation")
    axis.legend()
    common.save_figure(figure, options, "quench")
