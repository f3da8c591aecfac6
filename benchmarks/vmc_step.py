"""A whole VMC step, sampling included. Each contender has its own process."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cache

import numpy as np

from benchmarks import harness
from benchmarks.vmc_cases import CASES, KERNEL_MODES, OURS, make_driver, time_step


@cache
def driver_for(name, case_name, samples=None, block_size=None):
    case = CASES[case_name]
    settings = dict(block_size=block_size, passes=10) if block_size else {}
    return make_driver(name, replace(case, samples=samples or case.samples), **settings)[1]


def one_step(*contender):
    return time_step(driver_for(*contender))


def measure(contenders):
    """Each one's median step, first step less that, and peak memory. They step in turns."""
    with ExitStack() as stack:
        processes = [stack.enter_context(harness.new_process()) for _ in contenders]
        rounds = []
        while len(rounds) < 4 or (np.sum(rounds[1:]) < 20 and len(rounds) < 30):
            rounds.append([p.submit(one_step, *c).result() for p, c in zip(processes, contenders)])
        memory = [process.submit(harness.peak_memory).result() for process in processes]
    steady = np.median(rounds[1:], axis=0)
    return steady, rounds[0] - steady, memory


def compare(options, case):
    peers = ("VMC_SR, QGT", "VMC + SR") if case == "small" else KERNEL_MODES
    steady, compiling, memory = measure([(name, case) for name in peers + OURS])
    columns = ("Driver", "ms a step", "Speed-up", "Peak GB", "Compiling, s")
    table = harness.Table(options, f"vmc_step_{case}", *columns)
    for name, seconds, *others in zip(peers + OURS, steady, memory, compiling):
        table.add(name, f"{1e3 * seconds:,.0f}", steady[: len(peers)].min() / seconds, *others)


def scaling(options):
    case, block_size = ("mlp32", 512) if options.full else ("quick", 64)
    sizes = (2048, 20480, 32768) if options.full else (256, 2560)
    steady, _, memory = measure([(OURS[0], case, samples, block_size) for samples in sizes])
    table = harness.Table(options, "vmc_scaling", "Samples", "Seconds a step", "Peak GB")
    for row in zip(sizes, steady, memory):
        table.add(*row)


if __name__ == "__main__":
    options = harness.start(__doc__, [*(name for name in CASES if name != "quick"), "scaling"])
    for name in options.only if options.full else ("quick", "scaling"):
        scaling(options) if name == "scaling" else compare(options, name)
