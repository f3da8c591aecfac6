"""The Poisson equation on the five-dimensional unit cube, with the solution Σ cos πx_i."""

import jax
import jax.numpy as jnp
from folx import forward_laplacian

from examples.pinn.training import Box, Problem, init_mlp, main, mlp

box = Box((0,) * 5, (1,) * 5)


def exact(x):
    return jnp.sum(jnp.cos(jnp.pi * x))


def pde(params, x):
    u = forward_laplacian(lambda x: mlp(params, x))(x)
    return u.laplacian + jnp.pi**2 * exact(x)


def draw(key):
    inner, outer = jax.random.split(key)
    return {"pde": box.inside(inner, 400), "boundary": box.faces(outer, 200)}


problem = Problem(
    name="poisson5d",
    box=box,
    init=lambda key: init_mlp(key, [5, 40, 40, 1]),
    residuals={"pde": pde, "boundary": lambda params, x: mlp(params, x) - exact(x)},
    draw=draw,
    exact=exact,
    steps=200,
)

if __name__ == "__main__":
    main(problem)
