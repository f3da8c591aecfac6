"""Time to an energy for a transformer on the 6×6 J1-J2 model: `ground_state` against `VMC_SR`.

`VMC_SR` has one core for 20 minutes. Meanwhile the other core runs `ground_state` for several
shorter times, and `VMC_SR` again with the batch, sweeps, rates and shifts of one of those runs.
Compiling is off the clock, and every error is from fresh samples. `--only grid` finds the rate.
"""

from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import netket as nk
import numpy as np
import optax

from benchmarks import harness
from benchmarks.vmc.cases import quietly, step_less_compiling
from benchmarks.vmc.large import FLY, KERNEL, PEERS
from benchmarks.vmc.rates import decayed
from examples.common import save_figure
from examples.vmc.j1j2_6x6 import problem
from examples.vmc.networks import Transformer
from examples.vmc.transformer import j1j2
from ngd_reblock.netket import cached, ground_state

MODEL, SMALL_BATCH = Transformer(layers=2, width=36, heads=6), 256
RATE, SETTINGS = 0.01, dict(diag_shift=1e-3, momentum=0.8)
SOONER = (16, 8, 4)  # The runs of `ground_state` take these fractions of the time.


def error_of(H, state, batches):
    """With its bar. The chains are the state's own, with whole sweeps."""
    state.sampler = state.sampler.replace(sweep_size=H.hilbert.size)
    state.n_samples, state.n_discard_per_chain = batches * SMALL_BATCH, 16
    energy = state.expect(cached(H))
    return float(1 - energy.mean.real / problem.exact), float(-energy.error_of_mean / problem.exact)


def netkets(samples, mode, rate, settings, **sampling):
    """With nothing in `sampling`, the sweep and the discards are NetKet's defaults."""
    nk.config.netket_experimental_packed_kernel = True
    H, state = j1j2(MODEL, samples)
    state.sampler = state.sampler.replace(**sampling)
    state.n_discard_per_chain = 0 if "sweep_size" in sampling else None
    with quietly():
        return nk.driver.VMC_SR(
            H, optax.sgd(rate), variational_state=state, use_ntk=True, **PEERS[mode], **settings
        )


def fastest(makers):
    """The quickest of several ways to make one driver, and the seconds of its step."""
    steps = {make: partial(step_less_compiling, make(RATE, SETTINGS)) for make in makers}
    times = harness.take_turns(steps, 2)
    best = min(times, key=lambda make: min(times[make]))
    jax.clear_caches()  # So that the race shows its compiling.
    return best, min(times[best])


def trained(label, make, rate, settings, steps, batches):
    driver, seconds, energies, compiling = make(rate, settings), [], [], 0.0
    for _ in range(steps):
        spent, paused, _ = harness.less_compiling(
            lambda: (driver.run(1, show_progress=False), driver.state.parameters)[1]
        )
        seconds.append(spent)
        energies.append(float(driver._loss_stats.mean.real))
        compiling += paused
    error = error_of(problem.hamiltonian, driver.state, batches)
    return f"{make.args[1]}, {label}", np.cumsum(seconds), np.array(energies), compiling, *error


def as_usual(seconds, batches):
    # Few chains have few discards, and 32 still fill the products.
    make, pace = fastest([partial(netkets, 1024, mode, n_chains=32) for mode in (FLY, KERNEL)])
    steps = max(round(seconds / pace), 2)
    return [trained("1,024 samples", make, decayed(RATE, steps), SETTINGS, steps, batches)]


def ours(steps, **settings):
    H, state = j1j2(MODEL, SMALL_BATCH)
    run = partial(ground_state, H, state, steps, progress=False, final_samples=1, **settings)
    _, compiling, result = harness.less_compiling(run)
    paces = np.diff(result.history["seconds"], prepend=0)
    paces[:2] = np.median(paces)  # They hold the compiling.
    return state, result.history | {"seconds": np.cumsum(paces)}, compiling


def ours_and_its_twin(seconds, batches):
    _, trial, compiling = ours(10)
    rows, histories = [], {}
    for factor in SOONER:
        state, history, _ = ours(max(round(10 * seconds / factor / trial["seconds"][-1]), 4))
        error = error_of(problem.hamiltonian, state, batches)
        rows.append(("ground_state", history["seconds"], history["energy"], compiling, *error))
        histories[factor] = history
    rates, shifts = (jnp.asarray(histories[8][name]) for name in ("rate", "diag_shift"))
    sampling = dict(n_chains=SMALL_BATCH, sweep_size=9)
    make, _ = fastest([partial(netkets, SMALL_BATCH, mode, **sampling) for mode in (FLY, KERNEL)])
    settings = SETTINGS | dict(diag_shift=lambda step: shifts[step])
    twin = trained("our settings", make, lambda step: rates[step], settings, len(rates), batches)
    return [*rows, twin]


def grid_point(rate, shift, momentum, steps, batches):
    """Our solve and batch stand in, since each run of NetKet's would take the whole 20 minutes."""
    settings = dict(learning_rate=decayed(rate, steps), diag_shift=shift, momentum=momentum)
    return error_of(problem.hamiltonian, ours(steps, **settings)[0], batches)


def grid(options, pool):
    table = harness.Table(options, "vmc_race_grid", "Rate", "Shift", "Momentum", "Error", "Bar")
    points = [(RATE * factor, *SETTINGS.values()) for factor in (0.5, 1, 2)]
    sizes = (130, 8) if options.full else (2, 1)
    for point, job in [(p, pool.apply_async(grid_point, (*p, *sizes))) for p in points]:
        table.add(*point, *job.get())


def race(options, pool):
    sizes = (1200, 32) if options.full else (10, 1)
    jobs = [pool.apply_async(side, sizes) for side in (as_usual, ours_and_its_twin)]
    columns = ("Run", "Steps", "Seconds", "Compiling, s", "Error", "Error bar")
    table = harness.Table(options, "vmc_race", *columns)
    figure, axis = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for label, seconds, energies, *figures in (row for job in jobs for row in job.get()):
        table.add(label, len(seconds), round(seconds[-1]), *figures)
        label += f", {seconds[-1]:.0f} s"
        axis.semilogy(seconds, np.abs(1 - energies / problem.exact), label=label, linewidth=0.8)
    axis.set(xlabel="seconds on one core", ylabel="relative error of the step's energy")
    axis.legend()
    save_figure(figure, options, "vmc_race")


if __name__ == "__main__":
    options = harness.start(__doc__, ("grid", "race"))
    with harness.workers(options, keep_programs=False) as pool:
        for part in options.only:
            {"grid": grid, "race": race}[part](options, pool)
