"""Time to an energy for a transformer on the 6×6 J1-J2 model: `ground_state` against `VMC_SR`.

`VMC_SR` has 20 minutes and `ground_state` an eighth of that, in turns. A twin, `VMC_SR` with our
sweeps, rates and shifts, follows each of our steps. Until we have `VMC_SR`'s error, runs of twice
as many steps follow, which are charged the pace of those turns. A short trial sets our number of
steps, so our time varies. Compiling is off the clock, and every error is from fresh samples.
`--only grid` finds `VMC_SR`'s rate, and `--only sweeps` compares our short sweeps with whole ones.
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
from benchmarks.vmc.large import FLY, KERNEL, PEERS, at_netkets_best
from benchmarks.vmc.rates import decayed
from examples.common import save_figure
from examples.vmc.j1j2_6x6 import problem
from examples.vmc.networks import Transformer
from examples.vmc.transformer import j1j2
from ngd_reblock.netket import cached, ground_state
from ngd_reblock.netket._sampling.walkers import Walkers

MODEL, SAMPLES = Transformer(layers=2, width=36, heads=6), 1024
RATE, SETTINGS = 0.014, dict(diag_shift=1e-3, momentum=0.8)
SOONER = 8


def error_of(state, batches):
    """With its bar. The chains are the state's own, with whole sweeps."""
    state.sampler = state.sampler.replace(sweep_size=state.hilbert.size)
    state.n_samples, state.n_discard_per_chain = batches * SAMPLES, 16
    energy = state.expect(cached(problem.hamiltonian))
    return float(1 - energy.mean.real / problem.exact), float(-energy.error_of_mean / problem.exact)


def usual_state():
    """NetKet's own sweep and discards. Few chains have few discards, and 32 fill the products."""
    state = j1j2(MODEL, SAMPLES)[1]
    state.sampler, state.n_discard_per_chain = state.sampler.replace(n_chains=32), None
    return state


def twin_state():
    walkers = Walkers(j1j2(MODEL, SAMPLES)[1])
    walkers.settle()
    return walkers.state


def netkets(make_state, mode):
    at_netkets_best(state := make_state())
    optimizer = optax.inject_hyperparams(optax.sgd)(RATE)
    settings = dict(variational_state=state, use_ntk=True, **PEERS[mode], **SETTINGS)
    with quietly():
        return nk.driver.VMC_SR(problem.hamiltonian, optimizer, **settings)


def fastest_mode():
    """By warm steps: a first one computes while it compiles, and so seems too short."""
    steps = {m: partial(time_step, netkets(usual_state, m)) for m in (FLY, KERNEL)}
    times = harness.take_turns(steps, 3)
    return min(times, key=lambda mode: sum(times[mode][1:]))


class Peer:
    def __init__(self, driver):
        self.driver, self.paces, self.energies, self.compiling = driver, [], [], 0.0

    def step(self, rate, diag_shift):
        driver = self.driver
        driver._optimizer_state.hyperparams["learning_rate"] = jax.numpy.asarray(float(rate), float)
        driver.diag_shift = float(diag_shift)
        spent, compiling, _ = harness.less_compiling(partial(time_step, driver))
        self.paces.append(spent)
        self.energies.append(float(driver._loss_stats.mean.real))
        self.compiling += compiling


def ours(steps, between=lambda step, info: None, seed=0, sweep_size=None, **settings):
    """The state, and the seconds and energy of each step. `between` is off our clock."""
    H, state = j1j2(MODEL, SAMPLES, seed)
    if sweep_size:
        state.sampler = state.sampler.replace(sweep_size=sweep_size)
    paces, clock = [], time.perf_counter()

    def callback(step, _, driver):
        nonlocal clock
        jax.block_until_ready((driver.state.parameters, driver.info))
        paces.append(time.perf_counter() - clock)
        between(len(paces), driver.info)
        clock = time.perf_counter()
        return True

    options = dict(progress=False, final_samples=1, callback=callback)
    energies = ground_state(H, state, steps, **options, **settings).history["energy"]
    paces[:2] = [np.median(paces)] * 2  # They hold the compiling.
    return state, paces, energies


def grid_point(rate, steps, batches):
    """Our solve and sweeps stand in, since each run of NetKet's would take the whole 20 minutes."""
    state = ours(steps, learning_rate=decayed(rate, steps), **SETTINGS)[0]
    return error_of(state, batches)


def grid(options):
    table = harness.Table(options, "vmc_race_grid", "Rate", "Error", "Error bar")
    rates, sizes = (0.007, 0.01, 0.014), (140, 4) if options.full else (2, 1)
    with harness.workers(options) as pool:
        for rate, job in [(r, pool.apply_async(grid_point, (r, *sizes))) for r in rates]:
            table.add(rate, *job.get())


def sweep_point(sweep_size, steps, batches):
    state, paces, _ = ours(steps, seed=1, sweep_size=sweep_size)
    return sum(paces), *error_of(state, batches)


def sweeps(options):
    """`ground_state` makes a quarter of the sampler's sweep, so 144 gives it NetKet's 36."""
    table = harness.Table(options, "vmc_race_sweeps", "sweep_size", "Seconds", "Error", "Error bar")
    sizes = (240, 16) if options.full else (3, 1)
    with harness.workers(options) as pool:
        for size, job in [(s, pool.apply_async(sweep_point, (s, *sizes))) for s in (36, 144)]:
            table.add(size, *job.get())


def race(options):
    seconds, batches = (options.seconds, 8) if options.full else (20, 1)
    _, our_compiling, (_, trial, _) = harness.less_compiling(lambda: ours(8))
    steps = max(round(seconds / SOONER / np.median(trial)), 4)
    mode = fastest_mode()
    jax.clear_caches()  # So that the peers show their compiling.
    usual, twin = Peer(netkets(usual_state, mode)), Peer(netkets(twin_state, mode))

    def their_turns(step, info):
        twin.step(info["rate"], info["diag_shift"])
        while (spent := sum(usual.paces)) < seconds * step / steps:
            usual.step(decayed(RATE, seconds)(spent), SETTINGS["diag_shift"])

    table = harness.Table(
        options, "vmc_race", "Run", "Steps", "Seconds", "Compiling, s", "Error", "Error bar"
    )
    figure, axis = plt.subplots(figsize=(6, 3.6), layout="constrained")

    def report(label, state, paces, energies, compiling):
        error, bar = error_of(state, batches)
        table.add(label, len(paces), round(sum(paces)), compiling, error, bar)
        errors = np.abs(1 - np.array(energies) / problem.exact)
        axis.semilogy(np.cumsum(paces), errors, label=f"{label}, {len(paces)} steps", linewidth=0.8)
        return error, bar

    state, paces, energies = ours(steps, between=their_turns)
    found = {
        label: report(label, peer.driver.state, peer.paces, peer.energies, peer.compiling)
        for label, peer in {mode: usual, "The twin": twin}.items()
    }
    goal, longest = found[mode][0], steps * SOONER // 2 if options.full else steps
    while True:
        charged = [np.mean(paces)] * steps
        error, bar = report("ground_state", state, charged, energies, our_compiling)
        if error - bar <= goal or steps >= longest:
            break
        steps *= 2
        state, _, energies = ours(steps)
    axis.set(xlabel="seconds", ylabel="relative error of the step's energy")
    axis.legend()
    save_figure(figure, options, "vmc_race")


if __name__ == "__main__":
    options = harness.start(__doc__, ("grid", "sweeps", "race"), seconds=1200)
    for part in options.only:
        {"grid": grid, "sweeps": sweeps, "race": race}[part](options)
