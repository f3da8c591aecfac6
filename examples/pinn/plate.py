"""Steady heat in a plate with a hole, written for DeepXDE and trained by one changed line."""

import os

os.environ["DDE_BACKEND"] = "jax"

import deepxde as dde
import matplotlib.pyplot as plt
import numpy as np

from examples import common
from ngd_reblock.deepxde import train

plate = dde.geometry.Rectangle([-1, -1], [1, 1]) - dde.geometry.Disk([0, 0], 0.4)


def exact(x):
    return np.log(np.sum(x**2, axis=1, keepdims=True)) + x[:, :1] * x[:, 1:]


def pde(x, y):
    return dde.grad.hessian(y, x, i=0, j=0)[0] + dde.grad.hessian(y, x, i=1, j=1)[0]


def problem():
    return dde.data.PDE(plate, pde, dde.icbc.DirichletBC(plate, exact, lambda x, on: on), 300, 100)


if __name__ == "__main__":
    options = common.start(common.parser(__doc__, steps=500))
    dde.config.set_random_seed(options.seed)
    model = dde.Model(problem(), dde.nn.FNN([2, 20, 20, 20, 1], "tanh", "Glorot normal"))
    model.compile("adam", lr=1e-3)
    print(train(model, options.steps))  # It was model.train(iterations=20000).

    points = plate.random_points(20_000)
    found = model.predict(points)
    print(f"Relative L2 error: {dde.metrics.l2_relative_error(exact(points), found):.2e}")

    figure, axes = plt.subplots(1, 2, figsize=(10, 4))
    for axis, title, values in zip(axes, ("solution", "error"), (found, found - exact(points))):
        figure.colorbar(axis.scatter(*points.T, c=values, s=4))
        axis.set(title=title, aspect="equal")
    common.save_figure(figure, options, "plate")
