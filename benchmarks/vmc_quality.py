"""The final energy error beside exact SPRING's, as the median over seeds."""

from dataclasses import dataclass

import numpy as np

from benchmarks import harness
from benchmarks.vmc_cases import CASES, error_function, make_driver
from examples.vmc import j1j2


@dataclass(frozen=True)
class J1J2:
    build = staticmethod(j1j2.model)
    learning_rate = j1j2.LEARNING_RATE
    diag_shift = j1j2.SETTINGS["diag_shift"]
    momentum = j1j2.SETTINGS["momentum"]
    jacobian_chunk = None


def final_errors(options, name, case, steps, contenders, only_seeds=None):
    error = error_function(case.build(0)[0])
    table = harness.Table(
        options, f"vmc_quality_{name}", "Solve", "Route", f"Error after {steps} steps", "Seeds"
    )
    for label, (driver_name, changes) in contenders.items():
        errors = []
        for seed in only_seeds or harness.seeds(options):
            driver = make_driver(driver_name, case, seed, **changes)
            driver.run(steps, show_progress=False)
            errors.append(error(driver.state))
        route = driver.preconditioner.plan.route if driver_name == "VMC_ReBlocK" else ""
        table.add(label, route, np.median(errors), ", ".join(f"{e:.2g}" for e in errors))


def main():
    options = harness.start(__doc__, ("chain", "j1j2", "streamed"))
    chain, steps = ("mlp18", 200) if options.full else ("quick", 20)
    defaults = {"Defaults": ("VMC_ReBlocK", {})}
    if "chain" in options.only:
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
