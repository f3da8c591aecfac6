"""The lowest levels by `excited_states`, with its defaults, against exact diagonalisation."""

import time

import netket as nk
import numpy as np
from scipy.sparse.linalg import eigsh

from benchmarks import harness
from benchmarks.vmc.problems import SAMPLES, Backflow, Normalised, frustrated
from examples.vmc.networks import Transformer
from ngd_reblock.netket import excited_states

RING = nk.graph.Chain(12)


def ising():
    hilbert = nk.hilbert.Spin(0.5, 12)
    H = nk.operator.Ising(hilbert, RING, h=1.0)
    return H, nk.sampler.MetropolisLocal(hilbert), Normalised(48), 3


def heisenberg():
    hilbert = nk.hilbert.Spin(0.5, 12, total_sz=0)
    sampler = nk.sampler.MetropolisExchange(hilbert, graph=RING, d_max=2)
    return nk.operator.Heisenberg(hilbert, RING), sampler, Normalised(48), 3


def hubbard():
    ring = nk.graph.Chain(6)
    hilbert = nk.hilbert.SpinOrbitalFermions(6, s=1 / 2, n_fermions_per_spin=(3, 3))
    sampler = nk.sampler.MetropolisFermionHop(hilbert, graph=ring)
    return nk.operator.FermiHubbardJax(hilbert, ring, t=1.0, U=4.0), sampler, Backflow(6, 24), 3


def j1j2():
    return *frustrated(1.0)[:2], Transformer(side=4, layers=2, width=24, heads=4), 2


def run(problem, seed, steps):
    H, sampler, model, count = problem()
    seeds = range(10 * seed, 10 * seed + count)
    states = [nk.vqs.MCState(sampler, model, n_samples=SAMPLES, seed=own) for own in seeds]
    started = time.perf_counter()
    found = excited_states(H, states, steps, progress=False)
    seconds, matrix = time.perf_counter() - started, H.to_sparse()
    exact = np.sort(eigsh(matrix, count + 3, which="SA")[0])[:count]
    vectors = [np.asarray(state.to_array()) for state in found.states]
    summed = np.array([np.vdot(psi, matrix @ psi).real for psi in vectors])
    return (
        ", ".join(f"{error:.1e}" for error in abs(found.energies / exact - 1)),
        f"{abs(np.diff(found.energies)[0] / np.diff(exact)[0] - 1):.1%}",
        ", ".join(f"{bars:.1f}" for bars in abs(found.energies - summed) / found.errors),
        found.status.name,
        seconds,
    )


if __name__ == "__main__":
    problems = {f.__name__: f for f in (ising, heisenberg, hubbard, j1j2)}
    options = harness.start(__doc__, problems, steps=400)
    columns = ("Relative errors", "Error of the gap", "Error bars from the states' full sums")
    table = harness.Table(options, "vmc_levels", "Problem", "Seed", *columns, "Status", "Seconds")
    with harness.workers(options) as pool:
        steps = options.steps if options.full else 10
        jobs = {
            (name, seed): pool.apply_async(run, (problems[name], seed, steps))
            for name in options.only
            for seed in ([0] if name == "j1j2" else harness.seeds(options))
        }
        for label, job in jobs.items():
            table.add(*label, *job.get())
