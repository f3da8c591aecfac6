"""Burgers' equation u_t + u u_x = ν u_xx from u = -sin πx, with ν = 0.01/π."""

import jax
import jax.numpy as jnp
import numpy as np

from examples.pinn.derivatives import space_time_derivatives
from examples.pinn.training import Box, Problem, init_mlp, main, mlp

VISCOSITY = 0.01 / np.pi
box = Box((-1, 0), (1, 1))
NODES, WEIGHTS = np.polynomial.hermite.hermgauss(200)


def exact(point):
    """The Cole-Hopf solution, by Gauss-Hermite quadrature."""
    x, t = point
    origin = jnp.pi * (x - jnp.sqrt(4 * VISCOSITY * t) * NODES)
    mass = jax.nn.softmax(np.log(WEIGHTS) - jnp.cos(origin) / (2 * jnp.pi * VISCOSITY))
    return -jnp.sum(mass * jnp.sin(origin))


def start(point):
    """The initial values, which are also the boundary's: zero at x = ±1."""
    return -jnp.sin(jnp.pi * point[0])


def pde(params, point):
    u, u_t, u_x, u_xx = space_time_derivatives(lambda point: mlp(params, point), point)
    return u_t + u * u_x - VISCOSITY * u_xx


def draw(key):
    inner, outer = jax.random.split(key)
    points = box.inside(inner, 600)
    # The shock at x = 0 is about 0.01 wide, so half of the points are drawn towards it.
    points = points.at[::2, 0].power(3)
    return {"pde": points, "boundary": box.faces(outer, 120, in_time=True)}


problem = Problem(
    name="burgers",
    box=box,
    init=lambda key: init_mlp(key, [2, 20, 20, 20, 20, 1]),
    residuals={"pde": pde, "boundary": lambda params, x: mlp(params, x) - start(x)},
    draw=draw,
    exact=exact,
    steps=300,
)

if __name__ == "__main__":
    main(problem)
