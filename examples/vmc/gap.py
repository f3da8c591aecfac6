"""The two lowest levels of a Heisenberg ring, and so its gap, by `excited_states`."""

import matplotlib.pyplot as plt
import netket as nk
import numpy as np

from examples import common
from ngd_reblock.netket import excited_states

if __name__ == "__main__":
    options = common.start(common.parser(__doc__, steps=200))
    ring, hilbert = nk.graph.Chain(8), nk.hilbert.Spin(0.5, 8, total_sz=0)
    H, sampler = (
        nk.operator.Heisenberg(hilbert, ring),
        nk.sampler.MetropolisExchange(hilbert, graph=ring),
    )
    model, seeds = nk.models.RBM(alpha=2), (options.seed, options.seed + 1)
    states = [nk.vqs.MCState(sampler, model, n_samples=256, seed=seed) for seed in seeds]

    levels = excited_states(H, states, options.steps)
    print(levels)

    exact = np.linalg.eigvalsh(H.to_dense())[:2]
    print(f"Relative error of the gap: {abs(np.ptp(levels.energies) / np.ptp(exact) - 1):.2e}")
    figure, axis = plt.subplots()
    axis.semilogy(levels.history["step"], abs(levels.history["energy"] / exact.sum() - 1))
    axis.set(xlabel="step", ylabel="relative error of the sum of the levels")
    common.save_figure(figure, options, "gap")
