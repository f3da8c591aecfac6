"""Six problems as a user of DeepXDE writes them. Each gives a model and its error."""

import os

os.environ["DDE_BACKEND"] = "jax"

import deepxde as dde
import jax.numpy as jnp
import numpy as np
from numpy import pi

from examples.pinn import plate

dde.config.set_default_float("float64")


def everywhere(x, is_on):
    return is_on


def compiled(data, widths, exact, transform=None, rate=1e-3, decay=None, **options):
    net = dde.nn.FNN(widths, "tanh", "Glorot normal")
    if transform is not None:
        net.apply_output_transform(transform)
    model = dde.Model(data, net)
    model.compile("adam", lr=rate, decay=decay, verbose=0, **options)
    points = data.geom.random_points(4000)
    return model, lambda: dde.metrics.l2_relative_error(exact(points), model.predict(points))


def diffusion(**training):
    def exact(x):
        return np.sin(pi * x[:, :1]) * np.exp(-x[:, 1:])

    def pde(x, y):
        y_t, y_xx = dde.grad.jacobian(y, x, j=1)[0], dde.grad.hessian(y, x, i=0, j=0)[0]
        return y_t - y_xx - (pi**2 - 1) * jnp.sin(pi * x[:, :1]) * jnp.exp(-x[:, 1:])

    region = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 1))
    conditions = [kind(region, exact, everywhere) for kind in (dde.icbc.DirichletBC, dde.icbc.IC)]
    data = dde.data.TimePDE(region, pde, conditions, 200, 40, 20)
    return compiled(data, [2, 32, 32, 1], exact, **training)


def plate_with_a_hole(**training):
    return compiled(plate.problem(), [2, 20, 20, 20, 1], plate.exact, **training)


def rotation(**training):
    """A system of two ordinary equations."""

    def exact(t):
        return np.hstack([np.sin(t), np.cos(t)])

    def pde(t, y):
        rates = [dde.grad.jacobian(y, t, i=i)[0] for i in (0, 1)]
        return [rates[0] - y[0][:, 1:], rates[1] + y[0][:, :1]]

    times = dde.geometry.TimeDomain(0, 10)
    starts = [
        dde.icbc.IC(times, lambda t: 0, everywhere, component=0),
        dde.icbc.IC(times, lambda t: 1, everywhere, component=1),
    ]
    return compiled(dde.data.PDE(times, pde, starts, 60, 2), [1, 32, 32, 2], exact, **training)


def helmholtz(**training):
    """The walls hold by an output transform."""

    def exact(x):
        return np.prod(np.sin(2 * pi * x), axis=1, keepdims=True)

    def pde(x, y):
        laplacian = sum(dde.grad.hessian(y, x, i=i, j=i)[0] for i in (0, 1))
        return laplacian + 4 * pi**2 * (y[0] + jnp.prod(jnp.sin(2 * pi * x), 1, keepdims=True))

    def transform(x, y):
        return jnp.prod(x * (1 - x), axis=-1, keepdims=True) * y

    data = dde.data.PDE(dde.geometry.Rectangle([0, 0], [1, 1]), pde, [], 400)
    return compiled(data, [2, 20, 20, 20, 1], exact, transform, **training)


def advection(**training):
    """With periodic ends."""

    def exact(x):
        return np.sin(2 * pi * (x[:, :1] - 2 * x[:, 1:]))

    def pde(x, y):
        return dde.grad.jacobian(y, x, j=1)[0] + 2 * dde.grad.jacobian(y, x, j=0)[0]

    region = dde.geometry.GeometryXTime(dde.geometry.Interval(0, 1), dde.geometry.TimeDomain(0, 1))
    conditions = [
        dde.icbc.PeriodicBC(region, 0, everywhere),
        dde.icbc.IC(region, exact, everywhere),
    ]
    data = dde.data.TimePDE(region, pde, conditions, 300, 60, 60)
    return compiled(data, [2, 20, 20, 20, 1], exact, **training)


def unknown_diffusivity(**training):
    """It is 0.3, and the error is its own."""
    diffusivity = dde.Variable(1.0)

    def exact(x):
        return np.sin(pi * x[:, :1]) * np.exp(-0.3 * pi**2 * x[:, 1:])

    def pde(x, y, unknowns):
        return dde.grad.jacobian(y, x, j=1)[0] - unknowns[0] * dde.grad.hessian(y, x, i=0, j=0)[0]

    region = dde.geometry.GeometryXTime(dde.geometry.Interval(0, 1), dde.geometry.TimeDomain(0, 1))
    sensors = np.column_stack([np.linspace(0.1, 0.9, 9), np.full(9, 0.5)])
    conditions = [kind(region, exact, everywhere) for kind in (dde.icbc.DirichletBC, dde.icbc.IC)]
    conditions.append(dde.icbc.PointSetBC(sensors, exact(sensors)))
    data = dde.data.TimePDE(region, pde, conditions, 200, 40, 20)
    options = training | dict(external_trainable_variables=diffusivity)
    model, _ = compiled(data, [2, 32, 32, 1], exact, **options)
    return model, lambda: abs(float(diffusivity.value) / 0.3 - 1)


MODELS = {
    make.__name__: make
    for make in (diffusion, plate_with_a_hole, rotation, helmholtz, advection, unknown_diffusivity)
}
