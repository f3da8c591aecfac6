"""DeepXDE's models by `ngd_reblock.deepxde.train`, and by its own Adam for as long."""

import time

import numpy as np

from benchmarks import harness
from benchmarks.pinn.deepxde_models import MODELS, dde
from ngd_reblock.deepxde import train

RATES = (1e-3, 1e-2)


def ours(name, steps):
    dde.config.set_random_seed(0)
    model, error = MODELS[name]()
    seconds = harness.clock(lambda: train(model, steps, progress=False).params)
    return seconds, error()


def adam(name, rate, seconds):
    """Its rate falls to zero over the time, by the pace of a trial run that is not counted."""
    dde.config.set_random_seed(0)
    trial, _ = MODELS[name]()
    trial.train(1, verbose=0)
    began = time.perf_counter()
    trial.train(1000, verbose=0)
    steps = int(1000 * seconds / (time.perf_counter() - began))
    model, error = MODELS[name](rate=rate, decay=("cosine", steps, 0.0))
    return harness.clock(lambda: model.train(steps, verbose=0) and None), error()


def race(job):
    name, steps = job
    seconds, error = ours(name, steps)
    theirs = min((adam(name, rate, seconds) for rate in RATES), key=lambda found: found[1])
    return seconds, float(error), theirs[0], float(theirs[1]), float(theirs[1] / error)


if __name__ == "__main__":
    options = harness.start(__doc__, MODELS)
    columns = ("Problem", "Seconds", "Error", "Adam's seconds", "Its error", "Ratio")
    table, ratios = harness.Table(options, "pinn_deepxde", *columns), []
    with harness.workers(options) as pool:
        jobs = [(name, 500 if options.full else 10) for name in options.only]
        for name, found in zip(options.only, pool.imap(race, jobs)):
            table.add(name, *found)
            ratios.append(found[-1])
    table.add("Median", "", "", "", "", float(np.median(ratios)))
