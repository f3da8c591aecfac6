"""A whole VMC step, sampling included. Each contender has its own process, and they take turns.

`--favourites` times only the modes of NetKet's that are known to be the fastest on a CPU.
`--release` names a checkout of another version of this package. Its driver is then the only peer.
"""

import math
import multiprocessing
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from benchmarks import harness
from benchmarks.vmc.cases import (
    CASES,
    FAVOURITES,
    OURS,
    RELEASE,
    VMC_SR_MODES,
    import_release,
    load_parameters,
    make_driver,
    time_step,
)

PATIENCE = 60  # Seconds for a first step.
HEAD_START = 10  # Steps of training first, since iterative solves are easiest at random weights.

driver = None


def set_up(name, case_name, parameters=None, release="", samples=None, settings=()):
    global driver
    harness.limit_memory()
    if name == RELEASE:
        import_release(release)
    case = CASES[case_name]
    driver = make_driver(name, replace(case, samples=samples or case.samples), **dict(settings))
    if parameters is not None:
        load_parameters(driver.state, parameters)
    jax.clear_caches()  # A peer has compiled its local energies in timing them.


def step():
    return time_step(driver)


def warm_up(*contender):
    set_up(*contender)
    driver.run(HEAD_START, show_progress=False)


def first_step():
    try:
        return harness.compile_time(step)
    except jax.errors.JaxRuntimeError as error:
        raise MemoryError if "memory" in str(error).lower() else error from None


def measure(contenders, patience=None):
    """Each one's median step, compile time and peak memory. NaN if it cannot take a step."""
    with ExitStack() as stack:
        processes = [stack.enter_context(harness.new_process()) for _ in contenders]
        for process, contender in zip(processes, contenders):
            process.apply(set_up, contender)  # One at a time, since a peer times its options.
        compiling = {}
        for process in processes:
            try:
                compiling[process] = process.apply_async(first_step).get(patience)
            except (multiprocessing.TimeoutError, MemoryError):
                process.terminate()
        times = harness.take_turns({p: partial(p.apply, step) for p in compiling}, 3, 30, 10)
        return np.array(
            [
                (np.median(times[p]), compiling[p], p.apply(harness.peak_memory))
                if p in times
                else [math.nan] * 3
                for p in processes
            ]
        )


def compare(options, case_name):
    """Write the table, and return the peers' step times from the fastest to the slowest."""
    case = CASES[case_name]
    trainer = make_driver(OURS[0], case)
    trainer.run(HEAD_START, show_progress=False)
    peers = FAVOURITES[case_name] if options.favourites else case.peers()
    names = peers + OURS
    shared = (case_name, jax.device_get(trainer.state.parameters))
    patience = None if options.favourites else PATIENCE
    rows = dict(zip(names, measure([(name, *shared) for name in names], patience)))
    ranked = sorted(peers, key=lambda name: np.nan_to_num(rows[name][0], nan=math.inf))
    best, vmc_sr = rows[ranked[0]], rows[next(name for name in ranked if name in VMC_SR_MODES)]
    columns = ("Driver", "ms a step", "Speed-up", "Peak GB", "Compiling, s", "÷ VMC_SR's")
    table = harness.Table(options, f"vmc_step_{case_name}", *columns)
    for name, (seconds, compiling, memory) in rows.items():
        if math.isnan(seconds):
            table.add(name, f"out of memory, or over {PATIENCE} s", *[""] * 4)
        else:
            cells = (best[0] / seconds, memory, compiling, compiling / vmc_sr[1])
            table.add(name, f"{1e3 * seconds:,.0f}", *cells)
    return {name: rows[name][0] for name in ranked}


def against_release(options, names):
    """Many turns, since the difference is small beside the machine's drift."""
    columns = ("Case", "Turns", "Our time ÷ the release's", "Lower quartile", "Upper quartile")
    table = harness.Table(options, "vmc_step_release", *columns)
    for name in names:
        with harness.new_process() as ours, harness.new_process() as theirs:
            jobs = [
                process.apply_async(warm_up, (contender, name, None, options.release))
                for process, contender in ((ours, OURS[0]), (theirs, RELEASE))
            ]
            for job in jobs:
                job.get()
            steps = {process: partial(process.apply, step) for process in (ours, theirs)}
            ratios = np.divide(*harness.take_turns(steps, 10, 100, 25).values())
        table.add(name, len(ratios), *np.quantile(ratios, (0.5, 0.25, 0.75)))


def scaling(options):
    case, block_size = ("mlp32", 512) if options.full else ("quick", 64)
    sizes = (2048, 20480, 32768) if options.full else (256, 2560)
    settings = dict(block_size=block_size, passes=10)
    rows = measure([(OURS[0], case, None, "", samples, settings) for samples in sizes])
    table = harness.Table(options, "vmc_scaling", "Samples", "Seconds a step", "Peak GB")
    for samples, (seconds, _, memory) in zip(sizes, rows):
        table.add(samples, seconds, memory)


if __name__ == "__main__":
    parts = [name for name in CASES if name != "quick"]
    options = harness.start(__doc__, (*parts, "scaling"), favourites=False, release="")
    names = [name for name in options.only if name in CASES]
    names = names if options.full else ["quick"] * bool(names)
    if options.release:
        against_release(options, names)
    else:
        for name in names:
            compare(options, name)
        if "scaling" in options.only:
            scaling(options)
