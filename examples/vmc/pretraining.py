"""Fit a network to the exact ground state of an Ising ring, by `fit_state`."""

import matplotlib.pyplot as plt
import netket as nk
import numpy as np

from examples import common
from ngd_reblock.netket import fit_state

if __name__ == "__main__":
    options = common.start(common.parser(__doc__, steps=100))
    hilbert = nk.hilbert.Spin(0.5, 10)
    H = nk.operator.Ising(hilbert, nk.graph.Chain(10), h=1.0)
    target = nk.exact.lanczos_ed(H, compute_eigenvectors=True)[1][:, 0]
    sampler, model = nk.sampler.MetropolisLocal(hilbert), nk.models.RBM(alpha=2)
    state = nk.vqs.MCState(sampler, model, n_samples=512, seed=options.seed)

    fitted = fit_state(target, state, options.steps)
    print(fitted)

    print(f"True error, as an infidelity: {1 - abs(np.vdot(target, state.to_array())) ** 2:.2e}")
    figure, axis = plt.subplots()
    axis.semilogy(fitted.history["step"], fitted.history["infidelity"])
    axis.set(xlabel="step", ylabel="infidelity")
    common.save_figure(figure, options, "pretraining")
