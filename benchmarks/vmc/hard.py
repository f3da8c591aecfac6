"""The frustrated 6×6 lattice and the 4×4 Hubbard model by `ground_state`.

The exact energies are VarBench's, from Wu et al., arXiv:2302.04919.
"""

import time

import netket as nk

from benchmarks import harness
from examples.vmc import j1j2_6x6, transformer
from examples.vmc.determinants import MovingOrbitals, PairProduct
from ngd_reblock.netket import ground_state

SAMPLES = 256


def j1j2(seed):
    return *transformer.j1j2(PairProduct(6), SAMPLES, seed), j1j2_6x6.problem.exact


def hubbard(seed):
    graph = nk.graph.Square(4)
    hilbert = nk.hilbert.SpinOrbitalFermions(16, s=1 / 2, n_fermions_per_spin=(5, 5))
    sampler = nk.sampler.MetropolisFermionHop(hilbert, graph=graph, n_chains=SAMPLES)
    seeds = dict(seed=seed, sampler_seed=seed + 1)
    state = nk.vqs.MCState(sampler, MovingOrbitals(4, 5), n_samples=SAMPLES, **seeds)
    return nk.operator.FermiHubbardJax(hilbert, graph, t=1.0, U=4.0), state, -19.580937525


PROBLEMS = {
    # The automatic choice of precision counts matrix products, and this network has few of them.
    "j1j2": (j1j2, dict(seconds=1500, mixed_precision=True)),
    "hubbard": (hubbard, dict(steps=400)),
}


def run(name, seed, full):
    build, length = PROBLEMS[name]
    (H, state, exact), started = build(seed), time.perf_counter()
    # Determinants have a sign but no phase, so real rows suffice.
    result = ground_state(H, state, mode="real", **length if full else dict(steps=2))
    energies = (f"{energy:.4f}" for energy in (result.energy, result.energy - result.excess))
    errors = (1 - result.energy / exact, -result.error / exact, result.v_score)
    seconds = round(time.perf_counter() - started)
    return state.n_parameters, result.steps, seconds, *energies, result.excess_error, *errors


if __name__ == "__main__":
    options = harness.start(__doc__, PROBLEMS, seed=0)
    columns = ("Parameters", "Steps", "Seconds", "Energy", "Less the excess", "The excess's bar")
    table = harness.Table(options, "vmc_hard", "Problem", *columns, "Error", "Its bar", "V-score")
    for name in options.only:
        table.add(name, *run(name, options.seed, options.full))
