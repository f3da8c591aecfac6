"""A whole VMC step, sampling included. Each contender has its own process."""

from dataclasses import replace

import numpy as np

from benchmarks import harness
from benchmarks.vmc_cases import CASES, KERNEL_MODES, OURS, make_driver, time_step


def measure(name, case_name, samples=None, settings=None):
    case = CASES[case_name]
    _, driver = make_driver(name, replace(case, samples=samples or case.samples), **settings or {})
    first, _ = time_step(driver), time_step(driver)
    times = []
    while len(times) < 2 or (sum(times) < 4 and len(times) < 25):
        times.append(time_step(driver))
    return float(np.median(times)), first - float(np.median(times)), driver.state.n_parameters


def compare(options, case):
    peers = ("VMC_SR, QGT", "VMC + SR") if case == "small" else KERNEL_MODES
    results = {name: harness.isolated(measure, name, case) for name in (*peers, *OURS)}
    best = min(results[name][0][0] for name in peers)
    columns = ("Driver", "Parameters", "ms a step", "Speed-up", "Peak GB", "Compiling, s")
    table = harness.Table(options, f"vmc_step_{case}", *columns)
    for name, ((seconds, compiling, size), memory) in results.items():
        table.add(name, f"{size:,}", f"{1e3 * seconds:,.0f}", best / seconds, memory, compiling)


def scaling(options):
    case, sizes = ("mlp32", (2048, 20480, 32768)) if options.full else ("quick", (256, 2560))
    settings = dict(block_size=512 if options.full else 64, passes=10)
    table = harness.Table(options, "vmc_scaling", "Samples", "Seconds a step", "Peak GB")
    for samples in sizes:
        (seconds, _, _), memory = harness.isolated(measure, OURS[0], case, samples, settings)
        table.add(f"{samples:,}", seconds, memory)


if __name__ == "__main__":
    options = harness.start(__doc__, [*(name for name in CASES if name != "quick"), "scaling"])
    for name in options.only if options.full else ("quick", "scaling"):
        scaling(options) if name == "scaling" else compare(options, name)
