"""The automatic rate beside fixed ones, in other units and precisions, and its cost."""

import warnings
from functools import cache

import numpy as np
import optax

from benchmarks import harness
from benchmarks.vmc.cases import error_function, time_step
from benchmarks.vmc.problems import PROBLEMS, build
from ngd_reblock import Status
from ngd_reblock.netket import VMC_ReBlocK

# Five rates, a factor of two apart, about these. The table shows whether the best is inside.
MIDDLE_RATES = dict(
    heisenberg=0.05,
    ising=1.2e-4,
    bosons=0.02,
    mott=0.01,
    hubbard=0.035,
    frustrated=0.014,
    transformer=0.02,
)
UNITS = (1.0, 1e-3, 1e3)


@cache
def error_of(name):
    return error_function(build(name, 0)[0])


def decayed(rate, steps):
    return optax.linear_schedule(rate, 0, steps - steps // 2, transition_begin=steps // 2)


def driver_for(H, state, steps, rate, mixed=None):
    if rate is None:
        return VMC_ReBlocK(H, variational_state=state, steps=steps, mixed_precision=mixed)
    sgd = optax.sgd(decayed(rate, steps))
    return VMC_ReBlocK(H, sgd, variational_state=state, diag_shift=1e-3, momentum=0.8)


def final_error(name, seed, steps, unit=1.0, rate=None, mixed=None):
    """Infinite after NaN. A state is the same whatever the unit of H, so one function serves."""
    driver = driver_for(*build(name, seed, unit), steps, rate, mixed)
    with warnings.catch_warnings(action="ignore"):
        while driver.step_count < steps:
            driver.run(10, show_progress=False)
            if rate is not None and driver.info["status"] == Status.NONFINITE:
                return np.inf
    return np.nan_to_num(error_of(name)(driver.state), nan=np.inf, posinf=np.inf)


def summary(errors):
    return f"{np.median(errors):.1e} ({np.max(errors):.1e})"


def compare(options, pool, names):
    steps = 300 if options.full else 20
    columns = [f"Automatic, H × {unit:g}" for unit in UNITS]
    table = harness.Table(options, "vmc_rates", "Problem", *columns, "Best fixed", "The grid")
    rates = {name: (MIDDLE_RATES[name] * 2.0 ** np.arange(-2, 3)).tolist() for name in names}
    jobs = {
        name: [
            [pool.apply_async(final_error, (name, s, steps, *case)) for s in harness.seeds(options)]
            for case in [*((unit,) for unit in UNITS), *((1.0, rate) for rate in rates[name])]
        ]
        for name in names
    }
    for name in names:
        errors = np.array([[job.get() for job in row] for row in jobs[name]])
        automatic, fixed = np.split(errors, [len(UNITS)])
        medians = np.median(fixed, axis=1)
        grid = ", ".join(f"{rate:.2g}: {error:.1e}" for rate, error in zip(rates[name], medians))
        table.add(name, *map(summary, automatic), summary(fixed[np.argmin(medians)]), grid)


def precision(options, pool):
    """These networks are too small to get float32 unasked."""
    steps = 300 if options.full else 20
    table = harness.Table(options, "vmc_precision", "Problem", "Mixed, by seed", "float64")
    for name in ("ising", "hubbard", "transformer") if options.full else ("ising",):
        cases = [
            (name, s, steps, 1.0, None, m) for m in (True, False) for s in harness.seeds(options)
        ]
        errors = np.reshape(pool.starmap(final_error, cases), (2, -1))
        table.add(name, *(", ".join(f"{error:.1e}" for error in row) for row in errors))


def cost(options):
    """Both drivers hold one state, since a rate near zero or a decayed run hardly moves it."""
    table = harness.Table(options, "vmc_control_cost", "Problem", "Fixed, ms", "Automatic", "Ratio")
    for name in ("heisenberg", "hubbard", "transformer") if options.full else ("heisenberg",):
        H, state = build(name, 0)
        automatic = VMC_ReBlocK(H, variational_state=state, diag_shift=1e-3)
        automatic.run(20, show_progress=False)
        automatic.steps, drivers = 20, (driver_for(H, state, 300, 1e-9), automatic)
        fixed, ours = harness.side_by_side([lambda d=d: time_step(d) for d in drivers], 40)
        table.add(name, 1e3 * fixed, 1e3 * ours, ours / fixed)


if __name__ == "__main__":
    options = harness.start(__doc__, (*PROBLEMS, "precision", "cost"))
    names = [name for name in options.only if name in PROBLEMS]
    with harness.workers(options) as pool:
        if names:
            compare(options, pool, names if options.full else names[:1])
        if "precision" in options.only:
            precision(options, pool)
    if "cost" in options.only:
        cost(options)
