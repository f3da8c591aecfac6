"""The Poisson equation on the unit square, with the solution sin πx sin πy."""

import jax
import jax.numpy as jnp
from folx import forward_laplacian

from examples.pinn.training import Box, Problem, init_mlp, main, mlp

box = Box((0, 0), (1, 1))


def exact(x):
    return jnp.prod(jnp.sin(jnp.pi * x))


def pde(params, x):
    u = forward_laplacian(lambda x: mlp(params, x))(x)
    return u.laplacian / (2 * jnp.pi**2) + exact(x)


def draw(key):
    inner, outer = jax.random.split(key)
    return {"pde": box.inside(inner, 480), "boundary": box.faces(outer, 160)}


problem = Problem(
    name="poisson",
    box=box,
    init=lambda key: init_mlp(key, [2, 32, 32, 1]),
    residuals={"pde": pde, "boundary": lambda params, x: mlp(params, x) - exact(x)},
    draw=draw,
    exact=exact,
    steps=250,
)

if __name__ == "__main__":
    main(problem)
