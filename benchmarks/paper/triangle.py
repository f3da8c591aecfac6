"""The bias of ReBlocK on the paper's isosceles triangle, against ε and λ, by enumeration."""

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import harness
from examples.common import save_figure
from ngd_reblock.theory import analyse


def bias(epsilon, reg):
    A = np.array([[0, 1], [1, epsilon**2], [1, -(epsilon**2)]])
    return analyse(A, [0, 1 + epsilon, 1 - epsilon], block_size=2, reg=reg).bias


if __name__ == "__main__":
    options = harness.start(__doc__)
    epsilons, regs = (1e-1, 1e-2, 1e-3), (0.0, 1e-9, 1e-6, 1e-3, 1.0)
    table = harness.Table(options, "paper_triangle", "ε", *(f"λ = {reg:g}" for reg in regs))
    for epsilon in epsilons:
        table.add(epsilon, *(bias(epsilon, reg) for reg in regs))

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    grid = np.linspace(0, 1, 200 if options.full else 25)
    for reg in regs:
        left.loglog(1e4**grid, [bias(1e-4**t, reg) for t in grid], label=f"λ = {reg:g}")
    for epsilon in epsilons:
        right.loglog(1e-14**grid, [bias(epsilon, 1e-14**t) for t in grid], label=f"ε = {epsilon:g}")
    for axis, name in ((left, "1/ε"), (right, "λ")):
        axis.set(xlabel=name, ylabel="bias")
        axis.legend()
    save_figure(figure, options, "paper_triangle")
