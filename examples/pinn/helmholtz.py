"""The Helmholtz equation Δu + u = f on [-1, 1]², with the solution sin πx sin 4πy."""

import jax
import jax.numpy as jnp
from folx import forward_laplacian

from examples.pinn.training import Box, Problem, init_mlp, main, mlp

box = Box((-1, -1), (1, 1))


def exact(x):
    return jnp.sin(jnp.pi * x[0]) * jnp.sin(4 * jnp.pi * x[1])


def pde(params, x):
    u = forward_laplacian(lambda x: mlp(params, x))(x)
    return (u.laplacian + u.x) / (1 - 17 * jnp.pi**2) - exact(x)


def draw(key):
    inner, outer = jax.random.split(key)
    return {"pde": box.inside(inner, 600), "boundary": box.faces(outer, 160)}


problem = Problem(
    name="helmholtz",
    box=box,
    init=lambda key: init_mlp(key, [2, 40, 40, 1]),
    residuals={"pde": pde, "boundary": lambda params, x: mlp(params, x) - exact(x)},
    draw=draw,
    exact=exact,
    steps=500,
)

if __name__ == "__main__":
    main(problem)
