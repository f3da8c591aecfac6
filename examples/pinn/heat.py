"""The heat equation u_t = u_xx / 4, with the solution exp(-π²t/4) sin πx."""

import jax
import jax.numpy as jnp

from examples.pinn.derivatives import space_time_derivatives
from examples.pinn.training import Box, Problem, init_mlp, main, mlp

box = Box((0, 0), (1, 1))


def exact(point):
    x, t = point
    return jnp.exp(-(jnp.pi**2) * t / 4) * jnp.sin(jnp.pi * x)


def pde(params, point):
    _, u_t, _, u_xx = space_time_derivatives(lambda point: mlp(params, point), point)
    return u_t - u_xx / 4


def draw(key):
    inner, outer = jax.random.split(key)
    return {"pde": box.inside(inner, 480), "boundary": box.faces(outer, 160, in_time=True)}


problem = Problem(
    name="heat",
    box=box,
    init=lambda key: init_mlp(key, [2, 32, 32, 1]),
    residuals={"pde": pde, "boundary": lambda params, x: mlp(params, x) - exact(x)},
    draw=draw,
    exact=exact,
    steps=250,
)

if __name__ == "__main__":
    main(problem)
