"""Kovasznay flow: the steady Navier-Stokes equations at Reynolds number 40."""

import jax
import jax.numpy as jnp
from folx import forward_laplacian

from examples.pinn.training import Box, Problem, init_mlp, main, mlp

REYNOLDS = 40
DECAY = REYNOLDS / 2 - (REYNOLDS**2 / 4 + 4 * jnp.pi**2) ** 0.5
box = Box((-0.5, -0.5), (1.0, 1.5))


def exact(point):
    """The two velocities and the pressure."""
    wake, angle = jnp.exp(DECAY * point[0]), 2 * jnp.pi * point[1]
    cross_flow = DECAY / (2 * jnp.pi) * wake * jnp.sin(angle)
    return jnp.stack([1 - wake * jnp.cos(angle), cross_flow, (1 - wake**2) / 2])


def pde(params, point):
    flow = forward_laplacian(lambda point: mlp(params, point))(point)
    slopes = flow.jacobian.dense_array  # slopes[i, j] is field j's derivative along axis i.
    momentum = flow.x[:2] @ slopes[:, :2] + slopes[:, 2] - flow.laplacian[:2] / REYNOLDS
    return jnp.append(momentum, slopes[0, 0] + slopes[1, 1])


def draw(key):
    inner, outer = jax.random.split(key)
    return {"pde": box.inside(inner, 180), "boundary": box.faces(outer, 60)}


problem = Problem(
    name="kovasznay",
    box=box,
    init=lambda key: init_mlp(key, [2, 32, 32, 3]),
    residuals={"pde": pde, "boundary": lambda params, x: mlp(params, x) - exact(x)},
    draw=draw,
    exact=exact,
    steps=200,
)

if __name__ == "__main__":
    main(problem)
