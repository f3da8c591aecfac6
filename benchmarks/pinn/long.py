"""Ten minutes of `rb.fit` on three problems, each with a network and a batch chosen for it."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf

import ngd_reblock as rb
from benchmarks import harness
from benchmarks.pinn import problems, references
from benchmarks.pinn.problems import T, X


def on_features(features, *widths):
    init, apply = problems.network(*widths)
    inputs = len(features(jnp.zeros(2)))
    return lambda key: init(key, inputs), lambda params, z: apply(params, features(z))


def burgers(core=0.02):
    """The solution is odd, so train on x ≥ 0, in a coordinate that widens the shock at x = 0.

    The start and the ends hold by construction.
    """
    top = np.arcsinh(1 / core)
    init, network = on_features(lambda z: 4 * z - 2, 20, 20, 20, 20)
    stretched = problems.uniform(pde=(900, (0, 0), (1, 1)))

    def apply(params, z):
        s = jnp.arcsinh(z[X] / core) / top
        bump = 4 * s * (1 - s) * z[T]
        return bump * network(params, z.at[X].set(s)) - jnp.sin(jnp.pi * z[X])

    def equation(u, z):
        """Scaled down at the shock, whose rows would put all others below rounding."""
        return jnp.hypot(z[X], core) * problems.burgers_equation(u, z)

    def draw(key):
        points = stretched(key)["pde"]
        return dict(pde=points.at[:, X].set(core * jnp.sinh(top * points[:, X])))

    solution = partial(references.burgers, viscosity=problems.SHOCK_VISCOSITY)
    points, values = problems.scattered((-1, 0), (1, 1), solution)
    mirrored = np.abs(points), np.sign(points[:, X]) * values
    return problems.forward_task((init, apply), dict(pde=equation), draw, mirrored)


def wave():
    """Inputs that span [-3, 3] start the first layer at about the solution's wavelength."""
    return problems.wave(on_features(lambda z: 6 * z - 3, 40, 40, 40), counts=(1100, 80, 80))


def allen_cahn():
    """The features are even and periodic, so there is no term for the ends.

    The start has a kink where it wraps around, which a smooth network cannot follow. So one
    feature is a kink that spreads as under the equation's diffusion alone.
    """

    def features(z):
        distance, spread = 2 / jnp.pi * jnp.cos(jnp.pi * z[X] / 2), jnp.sqrt(4e-4 * z[T] + 1e-30)
        bump = spread * jnp.exp(-((distance / spread) ** 2)) / jnp.sqrt(jnp.pi)
        kink = distance * erf(distance / spread) + bump
        return jnp.stack([jnp.cos(jnp.pi * z[X]), 3 * kink - 1, 2 * z[T] - 1, 10 * bump])

    return problems.forward_task(
        on_features(features, 20, 20, 20, 20),
        dict(
            pde=problems.allen_cahn_equation, start=lambda u, z: u(z) - problems.allen_cahn_start(z)
        ),
        problems.uniform(pde=(800, (-1, 0), (1, 1)), start=(150, (-1, 0), (1, 0))),
        references.allen_cahn(),
    )


MAKERS = {make.__name__: make for make in (burgers, wave, allen_cahn)}


def run(job):
    """Compiling is on the clock."""
    name, seconds = job
    task, (init_key, key) = MAKERS[name](), jax.random.split(jax.random.key(0))
    params, end = task.init(init_key), time.perf_counter() + seconds

    def out_of_time(step, params, state):
        if step % 200 == 0:
            print(f"{name}, step {step}: {task.errors(params)[0]:.1e}", flush=True)
        return time.perf_counter() > end

    options = dict(draw=task.draw, key=key, steps=10**6, callback=out_of_time, progress=False)
    result = rb.fit(task.residuals, params, **options)
    size = sum(leaf.size for leaf in jax.tree.leaves(params))
    return name, size, result.steps, f"{task.errors(result.params)[0]:.1e}"


def main():
    options = harness.start(__doc__, MAKERS, seconds=600.0)
    jobs = [(name, options.seconds if options.full else 1) for name in options.only]
    table = harness.Table(options, "pinn_long", "Problem", "Parameters", "Steps", "Error")
    with harness.workers(options) as pool:
        for row in pool.imap(run, jobs):
            table.add(*row)


if __name__ == "__main__":
    main()
