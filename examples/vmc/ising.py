"""The critical transverse-field Ising chain of 32 sites."""

import netket as nk

from examples.vmc.symmetric import Convolutional
from examples.vmc.varbench import Problem, main

chain, hilbert = nk.graph.Chain(32), nk.hilbert.Spin(0.5, 32)
problem = Problem(
    name="ising",
    hamiltonian=nk.operator.Ising(hilbert, chain, h=1.0),
    exact=-40.760032494,
    model=Convolutional((32,), channels=12, depth=2, kernel=1),
    sampler=nk.sampler.MetropolisLocal(hilbert, n_chains=1024, sweep_size=16),
    samples=1024,
    full_steps=800,
    final_samples=2**18,
)

if __name__ == "__main__":
    main(problem, __doc__)
