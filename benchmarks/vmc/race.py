"""Time to an energy for a transformer on the 6×6 J1-J2 model: `ground_state` against `VMC_SR`.

`--only race` gives both the same number of steps, in turns, with compiling on both clocks.
`--only seeds` repeats our run with two more seeds. `--only grid` finds `VMC_SR`'s rate, and
`--only choices` varies our defaults on a narrower transformer. Every error is from fresh samples.
"""

import time
from functools import partial

import jax
import matplotlib.pyplot as plt
import netket as nk
import numpy as np
import optax

from benchmarks import harness
from benchmarks.vmc.cases import quietly, time_step
from benchmarks.vmc.large import FLY, KERNEL, at_netkets_best, mode_of
from benchmarks.vmc.rates import decayed
from examples.common import save_figure
from examples.vmc.j1j2_6x6 import problem
from examples.vmc.networks import Transformer
from examples.vmc.transformer import j1j2
from ngd_reblock._vmc import control
from ngd_reblock.netket import cached, ground_state

MODEL, SAMPLES, STEPS = Transformer(layers=2, width=36, heads=6), 1024, 239
RATE, SETTINGS = 0.014, dict(diag_shift=1e-3, momentum=0.8)
SHORT = 9  # Proposals in a step, of the 36 in a whole sweep.
CHOICES = {
    "Short sweeps": {},
    "Short sweeps, unblurred": dict(blur=0),
    "Short sweeps, momentum 0.95 and a lower rate": dict(momentum=0.95, target=control._TARGET / 4),
    "Whole sweeps, which are the default here": dict(sweep_size=36),
}


def error_of(state, batches):
    """With its bar. The chains are the state's own, with whole sweeps."""
    # A new sampler restarts its chains at random, and some then stay trapped in domain states.
    chains = state.sampler_state
    state.sampler = state.sampler.replace(sweep_size=state.hilbert.size)
    state.sampler_state = chains
    state.n_samples, state.n_discard_per_chain = batches * SAMPLES, 16
    energy = state.expect(cached(problem.hamiltonian))
    return float(1 - energy.mean.real / problem.exact), float(-energy.error_of_mean / problem.exact)


def netkets(mode):
    """NetKet's own sweep and discards. Few chains have few discards, and 32 fill the products."""
    state = j1j2(MODEL, SAMPLES)[1]
    state.sampler, state.n_discard_per_chain = state.sampler.replace(n_chains=32), None
    at_netkets_best(problem.hamiltonian, state)
    settings = dict(variational_state=state, **mode_of(mode, state), **SETTINGS)
    with quietly():
        return nk.driver.VMC_SR(problem.hamiltonian, optax.sgd(decayed(RATE, STEPS)), **settings)


def fastest_mode():
    """By warm steps: a first one computes while it compiles, and so seems too short."""
    times = harness.take_turns({m: partial(time_step, netkets(m)) for m in (FLY, KERNEL)}, 3)
    return min(times, key=lambda mode: sum(times[mode][1:]))


def problem_for(model, samples, seed, sweep_size):
    """The walkers settle for eight whole sweeps, however short a step's are."""
    H, state = j1j2(model, samples, seed)
    state.sampler = state.sampler.replace(sweep_size=sweep_size)
    state.n_discard_per_chain = 8 * H.hilbert.size // sweep_size
    return H, state


def ours(steps, seed=0, between=lambda: None, sweep_size=36, **settings):
    """The state, and the seconds and energy of each step. `between` is off our clock."""
    H, state = problem_for(MODEL, SAMPLES, seed, sweep_size)
    paces, clock = [], time.perf_counter()

    def callback(step, _, driver):
        nonlocal clock
        jax.block_until_ready((driver.state.parameters, driver.info))
        paces.append(time.perf_counter() - clock)
        between()
        clock = time.perf_counter()
        return True

    options = dict(progress=False, final_samples=1, callback=callback)
    return state, paces, ground_state(H, state, steps, **options, **settings).history["energy"]


def one_run(steps, batches, seed=0, rate=None):
    """With a rate it is `VMC_SR`'s update, by our solve and short sweeps, which are quicker."""
    given = rate and dict(learning_rate=decayed(rate, steps), sweep_size=SHORT, **SETTINGS)
    return error_of(ours(steps, seed, **given or {})[0], batches)


def single_runs(options):
    steps, batches = ((STEPS, 140), 8) if options.full else ((3, 2), 1)
    cases = [(steps[0], batches, seed, None) for seed in (1, 2) if "seeds" in options.only]
    rates = map(float, options.rates.split(",")) if "grid" in options.only else []
    cases += [(steps[1], batches, 0, rate) for rate in rates]
    table = harness.Table(options, "vmc_race_runs", "Steps", "Seed", "Rate", "Error", "Error bar")
    with harness.workers(options) as pool:
        for (count, _, seed, rate), job in [(c, pool.apply_async(one_run, c)) for c in cases]:
            table.add(count, seed, rate or "automatic", *job.get())


def one_choice(steps, seed, sweep_size=SHORT, target=control._TARGET, **settings):
    if target != control._TARGET:
        control._TARGET = target
        jax.clear_caches()
    H, state = problem_for(Transformer(layers=2, width=18, heads=3), 256, seed, sweep_size)
    options = dict(progress=False, final_samples=1, mixed_precision=True)
    return 1 - ground_state(H, state, steps, **options, **settings).energy / problem.exact


def choices(options):
    table = harness.Table(options, "vmc_race_choices", "Choice", "Error by seed")
    steps, seeds = 300 if options.full else 3, harness.seeds(options)
    with harness.workers(options) as pool:
        jobs = {
            label: [pool.apply_async(one_choice, (steps, seed), settings) for seed in seeds]
            for label, settings in CHOICES.items()
        }
        for label, own in jobs.items():
            table.add(label, ", ".join(f"{job.get():.4f}" for job in own))


def race(options):
    steps, batches = (STEPS, 8) if options.full else (4, 1)
    mode = fastest_mode()
    jax.clear_caches()  # So that the peer's clock has its compiling.
    peer, their_paces, their_energies = netkets(mode), [], []

    def their_turn():
        their_paces.append(time_step(peer))
        their_energies.append(float(peer._loss_stats.mean.real))
        if len(their_paces) % 20 == 0:
            print(f"Both runs have taken {len(their_paces)} of {steps} steps.", flush=True)

    runs = {"ground_state": ours(steps, between=their_turn)}
    runs[mode] = (peer.state, their_paces, their_energies)
    columns = ("Run", "Steps", "Seconds", "Of them, the first two steps")
    table = harness.Table(options, "vmc_race", *columns, "Error", "Error bar")
    figure, axis = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for label, (state, paces, energies) in runs.items():
        table.add(label, len(paces), round(sum(paces)), sum(paces[:2]), *error_of(state, batches))
        errors = np.abs(1 - np.array(energies) / problem.exact)
        axis.semilogy(np.cumsum(paces), errors, label=label, linewidth=0.8)
    axis.set(xlabel="seconds, with compiling", ylabel="relative error of the step's energy")
    axis.legend()
    save_figure(figure, options, "vmc_race")


if __name__ == "__main__":
    parts = ("choices", "grid", "seeds", "race")
    options = harness.start(__doc__, parts, rates="0.007,0.01,0.014,0.02,0.028")
    if "choices" in options.only:
        choices(options)
    if {"grid", "seeds"} & set(options.only):
        single_runs(options)
    if "race" in options.only:
        race(options)
