"""Time to a given energy, against the fastest peers with and without momentum.

The peers' modes differ in cost, not in the steps that they take. So a grid on exact SR picks
the settings, a table of step times picks the modes, and only the winners race. Errors are summed
over the whole basis, off the clock, and so is compiling. `--favourites` skips both searches, and
takes their winners on a CPU.
"""

import math
from dataclasses import replace

import matplotlib.pyplot as plt
import netket as nk
import numpy as np
import optax

from benchmarks import harness
from benchmarks.vmc import step as vmc_step
from benchmarks.vmc.cases import (
    CASES,
    FAVOURITES,
    OURS,
    VMC_SR_MODES,
    error_function,
    make_driver,
    step_less_compiling,
)
from examples.common import save_figure
from ngd_reblock.netket import VMC_ReBlocK

# A rate above the inverse of the spectrum's width, about 0.02 here, is unstable for any solver.
RATES, MOMENTA = (0.018, 0.01), (0.9, None)
MOST_STEPS = 200


def tune(options, name, error):
    """The steps needed and the case at its best rate, for each momentum.

    To be quick it takes exact samples, and our one-block route, which is SPRING to rounding.
    """
    case, steps = CASES[name], {}
    H, samples = case.build(0)[0], 1024 if case.shares_weights else case.samples
    for momentum in MOMENTA:
        for rate in RATES:
            sampler = nk.sampler.ExactSampler(H.hilbert)
            state = nk.vqs.MCState(sampler, case.model, n_samples=samples, seed=0)
            settings = dict(diag_shift=case.diag_shift, momentum=momentum, block_size=samples)
            driver = VMC_ReBlocK(H, optax.sgd(rate), variational_state=state, **settings)
            most = min([MOST_STEPS, *(steps[m, r] for m, r in steps if m == momentum)])
            steps[momentum, rate] = steps_to_target(driver, error, case.target, most)
    table = harness.Table(options, f"vmc_grid_{name}", "Steps at momentum, by rate", *RATES)
    for momentum in MOMENTA:
        table.add(momentum, *(str(steps[momentum, rate]).replace("inf", "more") for rate in RATES))
    best = [min(((m, rate) for rate in RATES), key=steps.get) for m in MOMENTA]
    return [(steps[m, r], replace(case, momentum=m, learning_rate=r)) for m, r in best]


def steps_to_target(driver, error, target, most):
    """Infinite if it takes more than `most`, or diverges."""
    first = error(driver.state)
    while driver.step_count < most:
        driver.run(2, show_progress=False)
        if (now := error(driver.state)) <= target:
            return driver.step_count
        if driver.step_count >= 20 and not now < first / 10:
            break
    return math.inf


def race(contenders, seed, error, target):
    """Each one's times and errors. Whoever has had the least time takes the next step.

    The race ends for a peer when another peer has reached the target in less time.
    """
    drivers = [make_driver(name, case, seed) for name, case in contenders]
    histories = [[(0.0, error(driver.state))] for driver in drivers]
    is_peer = [name not in OURS for name, _ in contenders]
    while True:
        ends = [history[-1] for history in histories]
        record = min((t for (t, e), p in zip(ends, is_peer) if p and e <= target), default=math.inf)
        running = [
            i
            for i, (spent, now) in enumerate(ends)
            if target < now < 2 * histories[i][0][1]
            and len(histories[i]) <= MOST_STEPS
            and not (is_peer[i] and spent > record)
        ]
        if not running:
            return [np.array(history).T for history in histories]
        i = min(running, key=lambda i: ends[i][0])
        histories[i].append((ends[i][0] + step_less_compiling(drivers[i]), error(drivers[i].state)))


def search_peers(options, name, error):
    """The fastest peer with momentum and the fastest without, the more promising first."""
    tuned, seconds = tune(options, name, error), vmc_step.compare(options, name)
    peers = []
    for steps, case in tuned:
        mode = next(mode for mode in seconds if mode in VMC_SR_MODES or case.momentum is None)
        peers.append((steps * seconds[mode], (mode, case)))
    return [peer for _, peer in sorted(peers, key=lambda pair: pair[0])]


def favourite_peer(name):
    momentum = None if CASES[name].shares_weights else 0.9
    return FAVOURITES[name][0], replace(CASES[name], momentum=momentum, learning_rate=max(RATES))


def choose_contenders(options, name, error):
    """The peers, and then our drivers at the first one's settings."""
    peers = [favourite_peer(name)] if options.favourites else search_peers(options, name, error)
    ours = [(driver, peers[0][1]) for driver in OURS]
    # These steps take seconds, so only two race.
    return [peers[0], ours[0]] if CASES[name].shares_weights else peers + ours


def time_to_energy(options, name, axis):
    target, error = CASES[name].target, error_function(CASES[name].build(0)[0])
    contenders = choose_contenders(options, name, error)
    seeds = range(options.seeds if options.full else 1)
    runs = list(zip(*(race(contenders, seed, error, target) for seed in seeds)))
    ends = np.array([[t[-1] if e[-1] <= target else math.inf for t, e in row] for row in runs])
    record = ends[[driver not in OURS for driver, _ in contenders]].min(axis=0)

    columns = ("Driver", "Momentum", "Rate", f"Seconds to {target:g}", "Steps", "Speed-up", "Seeds")
    table = harness.Table(options, f"vmc_energy_{name}", *columns)
    for (driver, case), row, seconds in zip(contenders, runs, ends):
        times, errors = row[np.argsort(seconds)[len(row) // 2]]
        settings, ratios = (driver, case.momentum, case.learning_rate), record / seconds
        if errors[-1] <= target:
            each = ", ".join(f"{ratio:.3g}" for ratio in ratios)
            table.add(*settings, times[-1], len(times) - 1, np.median(ratios), each)
        else:
            table.add(
                *settings, f"at {errors[-1]:.1e} after {times[-1]:.3g}", len(times) - 1, "", ""
            )
        axis.semilogy(times, errors, label=driver + ", momentum" * bool(case.momentum))
    axis.set(title=name, xlabel="seconds", ylabel="relative energy error")
    axis.legend()


def main():
    names = [name for name, case in CASES.items() if case.target and name != "quick"]
    options = harness.start(__doc__, names, favourites=False, seeds=3, release="")
    for name in options.only if options.full else ["quick"]:
        figure, axis = plt.subplots(figsize=(6, 3.6))
        time_to_energy(options, name, axis)
        save_figure(figure, options, f"vmc_energy_{name}")


if __name__ == "__main__":
    main()
