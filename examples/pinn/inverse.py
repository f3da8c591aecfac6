"""Find the constant D in u_t = D u_xx from 100 measurements of u."""

import jax
import jax.numpy as jnp

from examples.pinn.derivatives import space_time_derivatives
from examples.pinn.training import Box, Problem, init_mlp, main, mlp

DIFFUSION = 0.1
box = Box((0, 0), (1, 1))


def exact(point):
    x, t = point
    waves = jnp.pi * jnp.array([1, 2])
    return jnp.sum(jnp.exp(-DIFFUSION * waves**2 * t) * jnp.sin(waves * x))


sensors = box.inside(jax.random.key(1), 100)
readings = jax.vmap(exact)(sensors)


def predict(params, point):
    return mlp(params["network"], point)


def pde(params, point):
    _, u_t, _, u_xx = space_time_derivatives(lambda point: predict(params, point), point)
    return u_t - params["diffusion"] * u_xx


def data(params, measurement):
    point, reading = measurement
    return predict(params, point) - reading


problem = Problem(
    name="inverse",
    box=box,
    init=lambda key: {"network": init_mlp(key, [2, 32, 32, 1]), "diffusion": jnp.ones(())},
    residuals={"pde": pde, "data": data},
    draw=lambda key: {"pde": box.inside(key, 500), "data": (sensors, readings)},
    exact=exact,
    steps=150,
    predict=predict,
    score=lambda params: jnp.abs(params["diffusion"] / DIFFUSION - 1),
)

if __name__ == "__main__":
    found = main(problem)
    print(f"D = {found['diffusion']:.10f}, relative error {problem.score(found):.2e}")
