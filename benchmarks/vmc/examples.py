"""The VarBench examples and the transformer's with no setting, beside their tuned settings."""

import importlib

import numpy as np
import optax

from benchmarks import harness
from benchmarks.vmc.cases import load_parameters, time_step
from benchmarks.vmc.rates import summary
from benchmarks.vmc.tuned import TUNED
from examples.vmc import j1j2_6x6, transformer
from examples.vmc.networks import Transformer
from ngd_reblock.netket import VMC_ReBlocK, cached, ground_state
from ngd_reblock.netket._sampling.walkers import Walkers


def problem_of(name):
    return importlib.import_module(f"examples.vmc.{name}").problem


def varbench(name, seed, full):
    """The error, its bar, and the seconds of training."""
    problem = problem_of(name)
    settings = dict(mode=problem.mode, final_samples=problem.final_samples if full else None)
    steps, state = problem.full_steps if full else 4, problem.state(seed)
    result = ground_state(problem.hamiltonian, state, steps, progress=False, **settings)
    seconds = steps * np.mean(np.diff(result.history["seconds"]))  # The first step compiles.
    return 1 - result.energy / problem.exact, -result.error / problem.exact, seconds


def time_ratio(name, full):
    """Ours over the tuned run's, by steps in turns from one state, since a state sets the cost."""
    problem, tuned = problem_of(name), TUNED[name]
    peer = tuned.driver(problem, problem.state(0))
    state = Walkers(problem.state(0), problem.hamiltonian).state
    ours = VMC_ReBlocK(problem.hamiltonian, variational_state=state, mode=problem.mode)
    ours.run(10 if full else 2, show_progress=False)

    def peers_step():
        load_parameters(peer.state, ours.state.parameters)
        return time_step(peer)

    times = harness.take_turns({0: lambda: time_step(ours), 1: peers_step}, 14 if full else 3)
    ratio = np.median(np.divide(times[0], times[1])[2:])
    return float(ratio * problem.full_steps / tuned.steps)


def large(seed, is_tuned, full):
    model, samples, steps = (Transformer(), 512, 40) if full else (Transformer(6, 1, 8, 2), 64, 2)
    H, state = transformer.j1j2(model, samples, seed)
    if is_tuned:
        VMC_ReBlocK(H, optax.sgd(0.0075), variational_state=state).run(steps, show_progress=False)
        state.n_samples, state.n_discard_per_chain = 4 * samples, 2
        energy = state.expect(cached(H))
    else:
        energy = ground_state(H, state, steps, progress=False).energy
    return 1 - energy.mean.real / j1j2_6x6.problem.exact


if __name__ == "__main__":
    options = harness.start(__doc__, ("transformer", "time", *TUNED))
    seeds = harness.seeds(options)
    with harness.workers(options) as pool:
        if "transformer" in options.only:
            cases = [(seed, is_tuned, options.full) for seed in seeds for is_tuned in (False, True)]
            table = harness.Table(options, "vmc_transformer", "Seed", "Automatic", "Rate 0.0075")
            jobs = iter([pool.apply_async(large, case) for case in cases])
            for seed in seeds:
                table.add(seed, float(next(jobs).get()), float(next(jobs).get()))
        if "time" in options.only:
            table = harness.Table(options, "vmc_examples_time", *TUNED)
            table.add(*pool.starmap(time_ratio, [(name, options.full) for name in TUNED]))
        jobs = {
            name: [pool.apply_async(varbench, (name, seed, options.full)) for seed in seeds]
            for name in options.only
            if name in TUNED
        }
        columns = ("Example", "Error", "By seed", "Error bar", "Seconds")
        table = harness.Table(options, "vmc_examples", *columns)
        for name, own in jobs.items():
            found = np.array([job.get() for job in own])
            each = ", ".join(f"{error:.1e}" for error in found[:, 0])
            table.add(name, summary(found[:, 0]), each, *np.median(found[:, 1:], axis=0))
