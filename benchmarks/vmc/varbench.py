"""Two VarBench examples beside `VMC_SR`'s fastest mode, with the same network, settings and time.

Whoever has had the least time takes the next step. Both average over the same last part of it.
"""

from functools import partial

import jax
import matplotlib.pyplot as plt
import netket as nk
import numpy as np

from benchmarks import harness
from benchmarks.vmc.cases import quietly, step_less_compiling, use_the_faster_kernel
from benchmarks.vmc.tuned import TUNED
from examples.common import save_figure
from examples.vmc import heisenberg_6x6, j1j2
from ngd_reblock.netket import TailAverage

MODES = {
    "dense kernel": dict(use_ntk=True, on_the_fly=False, chunk_size_bwd=32),
    "dense kernel, one at a time": dict(use_ntk=True, on_the_fly=False, chunk_size_bwd=1),
    "QGT": dict(use_ntk=False, on_the_fly=False, chunk_size_bwd=32),
    "QGT, one at a time": dict(use_ntk=False, on_the_fly=False, chunk_size_bwd=1),
}
PROBLEMS = {module.problem.name: module.problem for module in (j1j2, heisenberg_6x6)}


def peer(problem, mode):
    """With float32 parameters NetKet solves in float32, and diverges at these shifts."""
    state = problem.state(0)
    state.parameters = jax.tree.map(lambda leaf: leaf.astype(float), state.parameters)
    use_the_faster_kernel(problem.hamiltonian, state)
    with quietly():
        return TUNED[problem.name].driver(problem, state, nk.driver.VMC_SR, **MODES[mode])


def fastest_mode(problem):
    """Among those with the smaller matrix. On a CPU, on the fly is very slow on convolutions."""
    is_wide = problem.samples is not None and problem.state(0).n_parameters > problem.samples
    modes = [mode for mode, settings in MODES.items() if settings["use_ntk"] == is_wide]
    steps = {mode: partial(step_less_compiling, peer(problem, mode)) for mode in modes}
    times = harness.take_turns(steps, 2)
    return min(times, key=lambda mode: min(times[mode]))


class Run:
    def __init__(self, driver):
        self.driver, self.average = driver, TailAverage(0)
        self.seconds, self.energies = [0.0], []

    def step(self, in_the_tail):
        spent = step_less_compiling(self.driver, [self.average] if in_the_tail else [])
        self.seconds.append(self.seconds[-1] + spent)
        self.energies.append(float(self.driver._loss_stats.mean.real))


def race(problem, mode, steps):
    tuned = TUNED[problem.name]
    ours, theirs = Run(tuned.driver(problem, problem.state(0))), Run(peer(problem, mode))
    for number in range(steps):
        in_the_tail = number >= tuned.burn_in(steps)
        ours.step(in_the_tail)
        while theirs.seconds[-1] < ours.seconds[-1] or (in_the_tail and not theirs.average.count):
            theirs.step(in_the_tail)
    return {"VMC_ReBlocK": ours, f"VMC_SR, {mode}": theirs}


def final_energy(problem, state, parameters, full):
    """With its error bar: from samples that no step has seen, or a full sum."""
    state.parameters = parameters
    if full and isinstance(state, nk.vqs.MCState):
        state.n_samples, state.n_discard_per_chain = problem.final_samples, 8
    found = state.expect(problem.hamiltonian)
    return float(found.mean.real), float(found.error_of_mean)


def main():
    options = harness.start(__doc__, PROBLEMS)
    names = options.only if options.full else options.only[:1]
    columns = ("Problem", "Driver", "Seconds", "Steps", "Energy", "Error", "Error bar")
    table = harness.Table(options, "vmc_varbench", *columns)
    figure, axes = plt.subplots(
        1, len(names), figsize=(5 * len(names), 3.6), squeeze=False, layout="constrained"
    )
    for name, axis in zip(names, axes[0]):
        problem = PROBLEMS[name]
        steps = TUNED[name].steps if options.full else 10
        for label, run in race(problem, fastest_mode(problem), steps).items():
            energy, bar = final_energy(
                problem, run.driver.state, run.average.parameters, options.full
            )
            errors = 1 - energy / problem.exact, -bar / problem.exact
            table.add(name, label, run.seconds[-1], len(run.energies), f"{energy:.5f}", *errors)
            sampled = np.abs(np.array(run.energies) / problem.exact - 1)
            axis.semilogy(run.seconds[1:], sampled, label=label, linewidth=0.8)
        axis.set(title=name, xlabel="seconds", ylabel="relative error of the step's energy")
        axis.legend()
    save_figure(figure, options, "vmc_varbench")


if __name__ == "__main__":
    main()
