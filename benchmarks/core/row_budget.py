"""Least-squares error for a fixed number of rows read, on the fast-decaying spectra."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import lsmr

import ngd_reblock as rb
from benchmarks import harness
from benchmarks.paper.problems import SGD_STEPS, matrix_problem
from examples.common import save_figure

K = 30


def solutions(name, A, b, budget, seed):
    stream = dict(key=jax.random.key(seed), block_size=K, steps=budget // K)
    generator = np.random.default_rng(seed)

    def sample(count):
        rows = generator.permutation(len(A))[:count]
        return A[rows], b[rows]

    # An LSMR iteration reads its rows once, if both products share the pass.
    krylov = [
        lsmr(*sample(budget // its), atol=0, btol=0, conlim=0, maxiter=max(its, budget // len(A)))[
            0
        ]
        for its in (10, 30, 100, 300)
    ]
    return {
        "TA-ReBlocK": [rb.lstsq(A, b, reg=reg, **stream).x for reg in (1e-3, 1e-6)],
        "TA-mSGD": [
            rb.lstsq(A, b, method="sgd", step_size=SGD_STEPS[name] / cut, **stream).x
            for cut in (1, 2)
        ],
        "LSMR": krylov,
        "Direct": [np.linalg.lstsq(*sample(budget))[0]],
    }


def main():
    options = harness.start(__doc__)
    rows, budgets = (
        (100_000, (3000, 30_000, 300_000, 3_000_000)) if options.full else (3000, (3000, 9000))
    )
    labels = ("TA-ReBlocK", "TA-mSGD", "LSMR", "Direct")
    table = harness.Table(options, "row_budget", "Problem", "Rows read", *labels)
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for axis, name in zip(axes, ("Gaussian, 1/i²", "Chebyshev, 1/i")):
        errors = []
        for seed in harness.seeds(options):
            A, b, exact = matrix_problem(name, rows, seed)
            found = [solutions(name, A, b, budget, seed) for budget in budgets]
            gaps = [
                [min(np.linalg.norm(x - exact) for x in f[label]) for label in labels]
                for f in found
            ]
            errors.append(np.array(gaps) / np.linalg.norm(exact))
        for budget, medians in zip(budgets, np.median(errors, axis=0)):
            table.add(name, f"{budget:,}", *medians)
        axis.loglog(budgets, np.median(errors, axis=0), label=labels)
        axis.set(title=name, xlabel="rows read", ylabel="relative error", ylim=(1e-6, 10))
    axes[0].legend()
    save_figure(figure, options, "row_budget")


if __name__ == "__main__":
    main()
