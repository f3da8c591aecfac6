"""The estimate of a fit's error, and its correction.

`--only hard` compares both with the true error on three hard problems. `--only race` finds the
fewest steps that give an error of 1e-8, with and without the correction, and times that whole call
in a new process. `--release` names a checkout that makes the uncorrected call. `--only cost` times
the estimate against the steps.
"""

import sys
import warnings
from functools import partial

import jax
import numpy as np

from benchmarks import harness

HARD, SMOOTH = ("convection", "wave", "burgers"), ("poisson", "heat", "helmholtz")
LADDER, TARGET = (25, 50, 75, 100, 150, 200, 300, 400, 600, 1000), 1e-8


def fit(task, seed, steps, is_corrected):
    import ngd_reblock as rb  # Only now, since it may be the release's.

    warnings.simplefilter("ignore", RuntimeWarning)
    init_key, key = jax.random.split(jax.random.key(seed))
    options = dict(key=key, steps=steps, draw=task.draw, progress=False)
    options |= dict(solution=task.solution) if is_corrected else {}
    return rb.fit(task.residuals, task.init(init_key), **options)


def load(name):
    from benchmarks.pinn import runs

    return runs.load(name)


def error_of(task, solution):
    points, values = task.reference
    return float(np.linalg.norm(jax.vmap(solution)(points) - values) / np.linalg.norm(values))


def hard_run(name, seed, steps):
    """The estimate is relative to the solution's spread, and is converted to its norm."""
    result = fit(task := load(name), seed, steps, True)
    values = task.reference[1]
    estimate = result.error * values.std() / np.sqrt(np.mean(values**2))
    error = task.errors(result.params)[0]
    return error, estimate / error, error_of(task, result.solution)


def hard(options):
    steps, seeds = options.steps if options.full else 10, harness.seeds(options)
    columns = ("Error by seed", "Estimate ÷ error", "Error once corrected")
    table = harness.Table(options, "pinn_correction", "Problem", *columns)
    with harness.workers(options) as pool:
        jobs = {n: [pool.apply_async(hard_run, (n, s, steps)) for s in seeds] for n in HARD}
        for name, own in jobs.items():
            found = np.array([job.get() for job in own]).T
            table.add(name, *(", ".join(f"{x:.2g}" for x in column) for column in found))


def timed_run(name, steps, is_corrected, release):
    if release:
        sys.path.insert(0, release)
    task = load(f"examples/{name}")
    return harness.clock(lambda: fit(task, 0, steps, is_corrected).params)


def fewest_steps(name, is_corrected, ladder):
    """With the error that they give. The longest run stands for one that never gets there."""
    task = load(f"examples/{name}")
    for steps in ladder:
        result = fit(task, 0, steps, is_corrected)
        error = error_of(task, result.solution) if is_corrected else task.errors(result.params)[0]
        if error <= TARGET:
            break
    return steps, error


def race(options):
    table = harness.Table(options, "pinn_race", "Example", "Corrected", "Steps", "Error", "Seconds")
    cases = [(name, is_corrected) for name in SMOOTH for is_corrected in (True, False)]
    ladders = {True: LADDER, False: LADDER[5:]} if options.full else {True: [5], False: [5]}
    with harness.workers(options, keep_programs=False) as pool:
        found = pool.starmap(fewest_steps, [(*case, ladders[case[1]]) for case in cases], 1)
    for (name, is_corrected), (steps, error) in zip(cases, found):
        release = "" if is_corrected else options.release
        with harness.new_process() as process:
            seconds = process.apply(timed_run, (name, steps, is_corrected, release))
        table.add(name, is_corrected, steps, error, seconds)


def cost(options):
    from benchmarks.pinn.problems import network, wave

    columns = ("Parameters", "1,000 steps, s", "Estimate, s", "Its compiling, s")
    table, steps = harness.Table(options, "pinn_estimate_cost", *columns), 100
    for width in (21, 37) if options.full else (4,):
        task = wave(network(width, width, width))
        plain, estimated = (partial(fit, task, 0, is_corrected=x) for x in (False, True))
        count = sum(x.size for x in jax.tree.leaves(plain(1).params))
        first = harness.clock(lambda run=estimated: run(1).params)
        runs = (partial(plain, 1), partial(plain, 1 + steps), partial(estimated, 1))
        one, many, both = harness.side_by_side([lambda f=f: f().params for f in runs], 1)
        table.add(count, (many - one) * 1000 / steps, both - one, first - both)


if __name__ == "__main__":
    parts = dict(hard=hard, race=race, cost=cost)
    options = harness.start(__doc__, parts, steps=1000, release="")
    for part in options.only:
        parts[part](options)
