"""The VarBench examples and the transformer's with no setting, beside their tuned settings."""

import importlib

import numpy as np
import optax

from benchmarks import harness
from benchmarks.vmc.cases import step_less_compiling
from benchmarks.vmc.rates import summary
from benchmarks.vmc.tuned import TUNED
from examples.vmc import j1j2_6x6, transformer
from examples.vmc.networks import Transformer
from ngd_reblock.netket import VMC_ReBlocK, cached, ground_state


def varbench(name, seed, full):
    """The error, its bar, the seconds of training, and those that the tuned run would take."""
    problem, tuned = importlib.import_module(f"examples.vmc.{name}").problem, TUNED[name]
    peer, times = tuned.driver(problem, problem.state(seed)), []
    steps = problem.full_steps if full else 4

    def take_turns(step, log, driver):
        if step % (steps // 4) == 0:
            times.append(step_less_compiling(peer))
        return True

    settings = dict(mode=problem.mode, final_samples=problem.final_samples if full else None)
    result = ground_state(
        problem.hamiltonian,
        problem.state(seed),
        steps,
        callback=take_turns,
        progress=False,
        **settings,
    )
    paces = np.diff(result.history["seconds"], prepend=0)
    ours = steps * np.mean(paces[np.arange(steps) % (steps // 4) > 0] if full else paces)
    theirs = tuned.steps * np.median(times[1:])
    return 1 - result.energy / problem.exact, -result.error / problem.exact, ours, theirs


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
    options = harness.start(__doc__, ("transformer", *TUNED))
    seeds = harness.seeds(options)
    with harness.workers(options) as pool:
        if "transformer" in options.only:
            cases = [(seed, is_tuned, options.full) for seed in seeds for is_tuned in (False, True)]
            table = harness.Table(options, "vmc_transformer", "Seed", "Automatic", "Rate 0.0075")
            jobs = iter([pool.apply_async(large, case) for case in cases])
            for seed in seeds:
                table.add(seed, float(next(jobs).get()), float(next(jobs).get()))
        jobs = {
            name: [pool.apply_async(varbench, (name, seed, options.full)) for seed in seeds]
            for name in options.only
            if name in TUNED
        }
        columns = ("Example", "Error", "By seed", "Error bar", "Seconds", "Tuned run's seconds")
        table = harness.Table(options, "vmc_examples", *columns)
        for name, own in jobs.items():
            found = np.array([job.get() for job in own])
            each = ", ".join(f"{error:.1e}" for error in found[:, 0])
            table.add(name, summary(found[:, 0]), each, *np.median(found[:, 1:], axis=0))
