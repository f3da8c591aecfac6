"""What the VarBench examples share: the problem, and a run with nothing to tune.

The exact energies are from Wu et al., arXiv:2302.04919, for periodic lattices and Pauli matrices.
"""

from dataclasses import dataclass

import flax.linen as nn
import netket as nk

from examples import common
from examples.vmc.report import run_and_report


@dataclass(frozen=True)
class Problem:
    name: str
    hamiltonian: nk.operator.AbstractOperator
    exact: float
    model: nn.Module
    sampler: nk.sampler.Sampler
    samples: int | None  # None is a full sum.
    full_steps: int
    final_samples: int = 2**15
    mode: str | None = None

    def state(self, seed, samples=None):
        if (samples := samples or self.samples) is None:
            return nk.vqs.FullSumState(self.sampler.hilbert, self.model, seed=seed)
        # The chains go on from the last step's, so nothing is discarded.
        options = dict(n_discard_per_chain=0, chunk_size=1024, seed=seed, sampler_seed=seed + 1)
        return nk.vqs.MCState(self.sampler, self.model, n_samples=samples, **options)


def square_lattice(side, j2, sign_rule=True):
    """The J1-J2 model and its graph. With Marshall's sign rule, a network starts near the signs."""
    graph = nk.graph.Square(side, max_neighbor_order=2 if j2 else 1)
    hilbert = nk.hilbert.Spin(0.5, side**2, total_sz=0)
    couplings, signs = ([1.0, j2], [sign_rule, False]) if j2 else (1.0, sign_rule)
    return nk.operator.Heisenberg(hilbert, graph, J=couplings, sign_rule=signs), graph


def square(side, j2=0.0):
    H, graph = square_lattice(side, j2)
    sweep = side**2 // 3  # Short, since each step takes few samples from each of many chains.
    sampler = nk.sampler.MetropolisExchange(H.hilbert, graph=graph, n_chains=256, sweep_size=sweep)
    return dict(hamiltonian=H, sampler=sampler)


def main(problem, description):
    parser = common.parser(description, steps=40)
    parser.add_argument("--samples", type=int)
    parser.add_argument("--full", action="store_true", help=f"{problem.full_steps} steps")
    options = common.start(parser)
    settings = dict(mode=problem.mode)
    if options.full:
        options.steps, settings["final_samples"] = problem.full_steps, problem.final_samples
    state = problem.state(options.seed, options.samples)
    run_and_report(problem.name, problem.hamiltonian, state, problem.exact, options, **settings)
