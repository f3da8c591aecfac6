"""The final energy error beside exact SPRING's, and with tail averaging. Medians over seeds."""

from dataclasses import replace

import numpy as np

from benchmarks import harness
from benchmarks.vmc.cases import CASES, error_function, make_driver
from benchmarks.vmc.tuned import TUNED
from examples.vmc import heisenberg_6x6
from examples.vmc.symmetric import Convolutional
from examples.vmc.varbench import square
from ngd_reblock.netket import TailAverage

TAIL = 0.15


def chain(options, **changes):
    case = CASES["mlp18" if options.full else "quick"]
    return case.build(0)[0], 200, lambda seed: make_driver("VMC_ReBlocK", case, seed, **changes)


def small_square(options):
    """The 6×6 example's settings on 4×4, where few samples make the error level off."""
    model = Convolutional((4, 4), channels=8, depth=1, kernel=3)
    problem = replace(heisenberg_6x6.problem, **square(4), model=model, samples=256)
    tuned = TUNED[problem.name]
    return problem.hamiltonian, 300, lambda seed: tuned.driver(problem, problem.state(seed))


RUNS = {
    "square": small_square,
    "chain": chain,
    # One block is SPRING to rounding, as the tests show, and costs less than VMC_SR.
    "chain_exact": lambda options: chain(options, block_size=CASES["mlp18"].samples),
    "chain_streamed": lambda options: chain(
        options, block_size=256, stream_steps=8, diag_shift=1e-3
    ),
}


def main():
    options = harness.start(__doc__, RUNS)
    columns = ("Run", "Steps", "Last error", "Tail average", "Gain by seed")
    table = harness.Table(options, "vmc_quality", *columns)
    for name in options.only:
        (H, steps, make), errors = RUNS[name](options), []
        error, steps = error_function(H), steps if options.full else 20
        for seed in harness.seeds(options):
            driver, average = make(seed), TailAverage(burn_in=round((1 - TAIL) * steps))
            driver.run(steps, callback=average, show_progress=False)
            last = error(driver.state)
            driver.state.parameters = average.parameters
            errors.append((last, error(driver.state)))
        gains = ", ".join(f"{last / averaged:.2f}" for last, averaged in errors)
        table.add(name, steps, *np.median(errors, 0), gains)


if __name__ == "__main__":
    main()
