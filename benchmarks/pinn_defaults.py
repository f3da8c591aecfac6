"""`rb.reblock()` on each PINN example, beside fixed settings and with scaled residuals."""

import importlib
import math
import time
from dataclasses import replace

import jax
import numpy as np

import ngd_reblock as rb
from benchmarks import harness
from examples.pinn.training import make_step

NAMES = ("poisson", "heat", "helmholtz", "kovasznay", "poisson5d", "burgers", "inverse")
GRID = [(rate, damping) for rate in (0.03, 0.1) for damping in (1e-5, 1e-8)]


def load(name):
    return importlib.import_module(f"examples.pinn.{name}").problem


def trainer(problem, make_tx):
    """One compiled program for all seeds, scales and settings. `train` gives error and time."""
    error = problem.score or problem.error_function()

    @jax.jit
    def step(params, state, number, key, scale, settings):
        scaled = {n: lambda p, x, f=f: scale * f(p, x) for n, f in problem.residuals.items()}
        return make_step(replace(problem, residuals=scaled), make_tx(*settings), key)(
            params, state, number
        )

    def train(seed, settings=(), scale=1.0, steps=math.inf, seconds=math.inf):
        init_key, key = jax.random.split(jax.random.key(seed))
        params = problem.init(init_key)
        state, number = make_tx(*settings).init(params), 0
        jax.block_until_ready(step(params, state, number, key, scale, settings))
        started = time.perf_counter()
        while number < steps and time.perf_counter() - started < seconds and state.skipped < 5:
            params, state = step(params, state, number, key, scale, settings)
            number += 1
        return float(error(jax.block_until_ready(params))), time.perf_counter() - started

    return train


def main():
    options = harness.start(__doc__, (*NAMES, "float32"))
    seeds = harness.seeds(options)
    columns = (
        "Steps",
        "Seconds",
        "Error",
        "Worst seed",
        "Best fixed (rate, damping)",
        "× 1e3",
        "× 1e-3",
    )
    table = harness.Table(options, "pinn_defaults", "Problem", *columns)
    for name in options.only:
        problem = load("poisson" if name == "float32" else name)
        steps = problem.steps * (3 if name == "float32" else 1) if options.full else 10
        with jax.enable_x64(name != "float32"):
            train = trainer(problem, rb.reblock)
            errors, times = np.array([train(seed, steps=steps) for seed in seeds]).T
            cells = [name, steps, np.median(times), np.median(errors), errors.max()]
            if name == "float32":
                table.add(*cells, "", "", "")
                continue
            # The comparisons use the seed that gave the median.
            seed = int(np.argsort(errors)[len(errors) // 2])
            scaled = [train(seed, scale=scale, steps=steps)[0] for scale in (1e3, 1e-3)]
            fixed = trainer(problem, lambda rate, damping: rb.reblock(rate, damping=damping))
            grid = {point: fixed(seed, point, seconds=np.median(times))[0] for point in GRID}
            best = min(grid, key=lambda point: np.nan_to_num(grid[point], nan=np.inf))
            table.add(*cells, f"{grid[best]:.3g} {best}", *scaled)


if __name__ == "__main__":
    main()
