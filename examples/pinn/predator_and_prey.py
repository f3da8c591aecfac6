"""Predators and prey over eight cycles, by `rb.march`. One network for all that time fails."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import ngd_reblock as rb
from examples import common
from examples.pinn.training import init_mlp, mlp

START = jnp.ones(2)


def rates(y):
    prey, predators = y
    return jnp.array([1.5 * prey - prey * predators, prey * predators - 3 * predators])


equations = {
    "ode": lambda u, t: jax.jacfwd(u)(t)[:, 0] - rates(u(t)),
    "start": lambda u, t: u(t) - START,
}


def draw(key):
    return {"ode": jax.random.uniform(key, (100, 1)), "start": jnp.zeros((1, 1))}


if __name__ == "__main__":
    parser = common.parser(__doc__, steps=300)
    parser.add_argument("--end", type=float, default=30.0, help="the last time")
    options = common.start(parser)
    span = (0, options.end)
    init_key, key = jax.random.split(jax.random.key(options.seed))
    params = init_mlp(init_key, [1, 20, 20, 2])
    result = rb.march(mlp, params, equations, span=span, draw=draw, key=key, steps=options.steps)
    print(result)

    times = np.linspace(0, result.reached, 1000)
    reference = solve_ivp(
        lambda t, y: rates(y), span, START, "DOP853", rtol=1e-12, atol=1e-12, dense_output=True
    )
    found, exact = jax.vmap(result.solution)(times[:, None]), reference.sol(times).T
    print(f"Relative L2 error: {np.linalg.norm(found - exact) / np.linalg.norm(exact):.2e}")

    figure, (above, below) = plt.subplots(2, sharex=True, figsize=(8, 5))
    above.plot(times, found, label=["prey", "predators"])
    above.legend()
    below.semilogy(times, np.abs(found - exact))
    below.set(xlabel="time, with the windows' ends", ylabel="error")
    for end in result.windows[:, 1]:
        below.axvline(end, color="0.8")
    common.save_figure(figure, options, "predator_and_prey")
