"""The error of each PINN example, from `rb.fit` and from the bare transform."""

import numpy as np

from benchmarks import harness
from benchmarks.pinn.runs import EXAMPLES, METHODS, all_seeds, example


def main():
    options = harness.start(__doc__, EXAMPLES)
    steps = {name: example(name).steps if options.full else 10 for name in options.only}
    seeds = harness.seeds(options)
    jobs = [(f"examples/{n}", method, seeds, [steps[n]]) for n in steps for method in METHODS]
    table = harness.Table(options, "pinn_defaults", "Median (worst)", "Steps", *METHODS)
    with harness.workers(options) as pool:
        found = pool.imap(all_seeds, jobs)
        for name, count in steps.items():
            errors = [next(found) for _ in METHODS]
            table.add(name, count, *(f"{np.median(e):.1e} ({np.max(e):.1e})" for e in errors))


if __name__ == "__main__":
    main()
