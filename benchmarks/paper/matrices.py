"""The paper's four matrix problems, and its sweeps of the burn-in and the noise."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import ngd_reblock as rb
from benchmarks import harness
from benchmarks.paper.problems import SGD_STEPS, matrix_problem
from examples.common import save_figure

METHODS = {"sgd": "TA-mSGD", "rbk": "TA-RBK", "reblock": "TA-ReBlocK"}
MARKS = 100


def trajectory(name, method, size, seed, noise=1e-2):
    """Run `size` steps on `size` rows. Gives the error at each mark as a function of burn-in."""
    A, b, exact = matrix_problem(name, size, seed, noise)
    step_size = SGD_STEPS[name] if method == "sgd" else None
    solver = rb.Kaczmarz(
        rb.sources.matrix(A, b), block_size=30, method=method, step_size=step_size, burn_in=0
    )
    state, iterates, sums = solver.init(jax.random.key(seed)), [], [0.0]
    for mark in range(1, MARKS + 1):
        state = solver.run(state, size // MARKS)
        iterates.append(np.asarray(state.x))
        sums.append(mark * np.asarray(solver.solution(state)))

    def errors(burn_in=MARKS // 2):
        # Every tail average is a difference of two averages from the start.
        tail = [(sums[t] - sums[burn_in]) / (t - burn_in) for t in range(burn_in + 1, MARKS + 1)]
        return np.linalg.norm(iterates[:burn_in] + tail - exact, axis=1) / np.linalg.norm(exact)

    return errors


def draw(axis, size, errors, label, title):
    axis.semilogy(np.arange(1, MARKS + 1) * size // MARKS, errors, label=label)
    axis.set(title=title, xlabel="iteration", ylabel="relative error")
    axis.legend()


def problems(options, size):
    table = harness.Table(options, "paper_problems", "Problem", "κ", *METHODS.values())
    figure, axes = plt.subplots(1, 4, figsize=(18, 3.6), layout="constrained")
    for axis, name in zip(axes, SGD_STEPS):
        cells = []
        for method, label in METHODS.items():
            runs = [
                trajectory(name, method, size, seed)() for seed in range(3 if options.full else 1)
            ]
            draw(axis, size, runs[0], label, name)
            last = [run[-1] for run in runs]
            cells.append(f"{np.median(last):.2g} ({min(last):.2g} to {max(last):.2g})")
        table.add(name, np.linalg.cond(matrix_problem(name, size, 0)[0]), *cells)
    return figure


def burn_in(options, size):
    table = harness.Table(options, "paper_burn_in", "Burn-in", "TA-RBK")
    figure, axis = plt.subplots()
    errors = trajectory("Gaussian", "rbk", size, 0)
    for marks in (0, 1, 10, 50, 90):
        draw(axis, size, errors(marks), f"burn-in {marks}%", "Gaussian")
        table.add(f"{marks}%", errors(marks)[-1])
    return figure


def noise(options, size):
    table = harness.Table(options, "paper_noise", "Noise", *METHODS.values())
    figure, axes = plt.subplots(1, 3, figsize=(14, 3.6), layout="constrained")
    for axis, level in zip(axes, (1e-3, 1e-2, 1e-1)):
        runs = [trajectory("Chebyshev, 1/i", method, size, 0, level)() for method in METHODS]
        for errors, label in zip(runs, METHODS.values()):
            draw(axis, size, errors, label, f"noise {level:g}")
        table.add(level, *(errors[-1] for errors in runs))
    return figure


if __name__ == "__main__":
    parts = {"problems": problems, "burn_in": burn_in, "noise": noise}
    options = harness.start(__doc__, parts)
    for name in options.only:
        save_figure(
            parts[name](options, 100_000 if options.full else 2000), options, f"paper_{name}"
        )
