"""Time to a given energy, and the final error beside exact SPRING's. Medians over seeds.

Errors are summed over the whole basis, off the clock. Compiling is left out of the times.
"""

import math
from dataclasses import dataclass
from functools import partial

import matplotlib.pyplot as plt
import netket as nk
import numpy as np

from benchmarks import harness
from benchmarks.vmc_cases import CASES, KERNEL_MODES, OURS, make_driver, time_step
from examples.common import save_figure
from examples.vmc import j1j2

TARGETS = {"mlp18": 2e-5, "quick": 1e-2}


@dataclass(frozen=True)
class J1J2:
    build = staticmethod(j1j2.model)
    learning_rate = j1j2.LEARNING_RATE
    diag_shift = j1j2.SETTINGS["diag_shift"]
    momentum = j1j2.SETTINGS["momentum"]


def error_function(H):
    matrix, basis, exact = H.to_sparse(), H.hilbert.all_states(), nk.exact.lanczos_ed(H)[0]

    def error(state):
        logs = np.asarray(state.log_value(basis))
        psi = np.exp(logs - logs.real.max())
        return 1 - (np.vdot(psi, matrix @ psi) / np.vdot(psi, psi)).real / exact

    return error


def race(drivers, error, target, most_steps=300):
    """Each driver's times and errors until it reaches the target. They take turns."""
    times, histories = [[] for _ in drivers], [[(0.0, math.inf)] for _ in drivers]
    for _ in range(most_steps // 2):
        for driver, spent, history in zip(drivers, times, histories):
            if history[-1][1] > target:
                spent += [time_step(driver), time_step(driver)]
                history.append((sum(spent[1:]) + spent[1], error(driver.state)))
    return [np.array(history[1:]).T for history in histories]


def time_to_energy(options, name):
    case, target = CASES[name], TARGETS[name]
    error = error_function(case.build(0)[0])

    # The two kernel modes take the same steps, so only the faster one is run.
    modes = [partial(time_step, make_driver(mode, case)[1]) for mode in KERNEL_MODES]
    names = (KERNEL_MODES[np.argmin(harness.side_by_side(modes, 3))], *OURS)
    races = [
        race([make_driver(n, case, seed)[1] for n in names], error, target)
        for seed in seeds(options)
    ]
    table = harness.Table(
        options, f"vmc_energy_{name}", "Driver", f"Seconds to {target:g}", "Steps", "Speed-up"
    )
    figure, axis = plt.subplots(figsize=(6, 3.6))
    reference = None
    for label, runs in zip(names, zip(*races)):
        ends = [times[-1] if errors[-1] <= target else math.inf for times, errors in runs]
        reference = np.array(ends) if reference is None else reference
        steps = np.median([2 * run.shape[1] for run in runs])
        table.add(label, np.median(ends), steps, np.median(reference / ends))
        axis.semilogy(*runs[np.argsort(ends)[len(ends) // 2]], label=label)
    axis.set(xlabel="seconds", ylabel="relative energy error")
    axis.legend()
    save_figure(figure, options, f"vmc_energy_{name}")


def final_errors(options, name, case, steps, contenders, only_seeds=None):
    error = error_function(case.build(0)[0])
    table = harness.Table(
        options, f"vmc_quality_{name}", "Solve", "Route", f"Error after {steps} steps", "Seeds"
    )
    for label, (driver_name, changes) in contenders.items():
        errors = []
        for seed in only_seeds or seeds(options):
            driver = make_driver(driver_name, case, seed, **changes)[1]
            driver.run(steps, show_progress=False)
            errors.append(error(driver.state))
        route = driver.preconditioner.plan.route if driver_name == "VMC_ReBlocK" else ""
        table.add(label, route, np.median(errors), ", ".join(f"{e:.2g}" for e in errors))


def seeds(options):
    return range(3 if options.full else 1)


def main():
    options = harness.start(__doc__, ("time", "quality", "j1j2", "streamed"))
    chain, steps = ("mlp18", 200) if options.full else ("quick", 20)
    defaults = {"Defaults": ("VMC_ReBlocK", {})}
    if "time" in options.only:
        time_to_energy(options, chain)
    if "quality" in options.only:
        # One block is SPRING to rounding, as the tests show, and costs less than VMC_SR.
        exact = {"Exact SPRING": ("VMC_ReBlocK", dict(block_size=CASES[chain].samples))}
        final_errors(options, chain, CASES[chain], steps, exact | defaults)
    if "j1j2" in options.only:
        exact = {"VMC_SR": ("VMC_SR, QGT", {})}
        final_errors(options, "j1j2", J1J2(), 150 if options.full else 4, exact | defaults)
    if "streamed" in options.only:
        streamed = {
            "Streamed": ("VMC_ReBlocK", dict(block_size=256, stream_steps=8, diag_shift=1e-3))
        }
        final_errors(options, "streamed", CASES[chain], steps, streamed, range(1))


if __name__ == "__main__":
    main()
