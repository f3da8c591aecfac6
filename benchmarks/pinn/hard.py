"""The hard problems after a set number of steps, with the same defaults for all."""

import numpy as np

from benchmarks import harness
from benchmarks.pinn.problems import TASKS
from benchmarks.pinn.runs import METHODS, all_seeds


def main():
    options = harness.start(__doc__, TASKS, steps=1000, seeds=3, methods="rb.fit,rb.reblock()")
    steps, seeds = (options.steps, range(options.seeds)) if options.full else (10, range(1))
    methods = [method for method in METHODS if method in options.methods.split(",")]
    # Noise can be overfitted, so that problem runs on.
    marks = {name: [steps] for name in TASKS} | {"noisy_inverse": [steps, 2 * steps]}
    jobs = [(name, method, seeds, marks[name]) for name in options.only for method in methods]
    table = harness.Table(options, "pinn_hard", "Problem", "Method", "Steps", "Median", "Worst")
    with harness.workers(options) as pool:
        for (name, method, _, counts), found in zip(jobs, pool.imap(all_seeds, jobs)):
            for label, by_mark in zip((name, f"{name}, the field"), np.array(found).T):
                for count, errors in zip(counts, by_mark):
                    table.add(
                        label, method, count, f"{np.median(errors):.1e}", f"{errors.max():.1e}"
                    )


if __name__ == "__main__":
    main()
