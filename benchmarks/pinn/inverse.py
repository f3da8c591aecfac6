"""Standard errors from `fit(..., noise=)` over many draws of the noise.

Both problems have a closed form, and SciPy's least squares on that form is the reference.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import ngd_reblock as rb
from benchmarks import harness
from benchmarks.pinn.problems import T, X, both_ends, d, network, uniform


class Inverse(NamedTuple):
    widths: tuple
    equations: dict  # name: f(u, constants, point)
    draw: Callable
    sensors: np.ndarray
    noise: float | np.ndarray
    closed_form: Callable  # (constants, points) -> values
    truth: tuple
    guess: tuple


def oscillator():
    """u″ + 2γu′ + ω²u = 0 from rest at u = 1, with noise that grows in time."""

    def closed_form(constants, t):
        (gamma, omega), t = constants, t[:, 0]
        turn = np.sqrt(omega**2 - gamma**2)
        return np.exp(-gamma * t) * (np.cos(turn * t) + gamma / turn * np.sin(turn * t))

    equations = dict(
        ode=lambda u, c, t: d(u, 0, 0)(t) + 2 * c[0] * d(u, 0)(t) + c[1] ** 2 * u(t),
        start=lambda u, c, t: (u(t) - 1, d(u, 0)(t)),
    )
    draw, times = uniform(ode=(100, (0,), (2,)), start=(1, (0,), (0,))), np.linspace(0.05, 2, 40)
    measured = (times[:, None], 0.02 + 0.02 * times)
    return Inverse((16, 16), equations, draw, *measured, closed_form, (0.6, 5.0), (1.0, 3.0))


def heated_rod():
    """u_t = κ u_xx + q sin πx from u = sin 2πx, with both ends at zero."""

    def closed_form(constants, z):
        (kappa, q), x, t = constants, np.pi * z[:, X], z[:, T]
        rate = kappa * np.pi**2
        return np.sin(2 * x) * np.exp(-4 * rate * t) - q * np.sin(x) * np.expm1(-rate * t) / rate

    equations = dict(
        pde=lambda u, c, z: d(u, T)(z) - c[0] * d(u, X, X)(z) - c[1] * jnp.sin(jnp.pi * z[X]),
        start=lambda u, c, z: u(z) - jnp.sin(2 * jnp.pi * z[X]),
        ends=lambda u, c, z: both_ends(u, z),
    )
    draw = uniform(pde=(150, (0, 0), (1, 1)), start=(30, (0, 0), (1, 0)), ends=(20, (0, 0), (0, 1)))
    sensors = np.random.default_rng(0).uniform(size=(60, 2))
    return Inverse((16, 16), equations, draw, sensors, 0.05, closed_form, (0.1, 1.5), (0.5, 0.0))


PROBLEMS = {"oscillator": oscillator, "heated_rod": heated_rod}


def fit_and_reference(problem, seed, steps, **options):
    """Our result, and the constants, standard errors and χ² of least squares on the closed form."""
    (init, apply), sensors = network(*problem.widths), problem.sensors
    noise = problem.noise * np.random.default_rng(seed).normal(size=len(sensors))
    values = problem.closed_form(problem.truth, sensors) + noise
    terms = {
        name: lambda p, z, f=f: f(partial(apply, p["net"]), p["constants"], z)
        for name, f in problem.equations.items()
    }
    init_key, key = jax.random.split(jax.random.key(seed))
    result = rb.fit(
        terms | {"data": lambda p, z: apply(p["net"], z[0]) - z[1]},
        {"net": init(init_key, sensors.shape[1]), "constants": jnp.array(problem.guess)},
        draw=lambda key: problem.draw(key) | {"data": (sensors, values)},
        **dict(key=key, steps=steps, noise={"data": problem.noise}, progress=False) | options,
    )
    best = least_squares(
        lambda c: (problem.closed_form(c, sensors) - values) / problem.noise, problem.truth
    )
    bars = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    return result, best.x, bars, 2 * best.cost / (len(values) - len(bars))


def run(job):
    name, seeds, steps = job
    problem, rows = PROBLEMS[name](), []
    warnings.simplefilter("ignore", RuntimeWarning)
    for seed in seeds:
        result, best, bars, _ = fit_and_reference(problem, seed, steps)
        found, own = np.asarray(result.params["constants"]), result.uncertainty["constants"]
        is_ok = np.full(len(bars), result.status == rb.Status.OK)
        rows.append([(found - problem.truth) / own, (found - best) / bars, own / bars - 1, is_ok])
    return np.abs(rows)


if __name__ == "__main__":
    options = harness.start(__doc__, PROBLEMS, steps=300, draws=40)
    draws, steps = (options.draws, options.steps) if options.full else (2, 150)
    columns = ("Truth within two bars", "Farthest from least squares, in bars", "Bars differ by")
    table = harness.Table(options, "pinn_inverse", "Problem", "Draws", *columns, "OK")
    with harness.workers(options) as pool:
        for name in options.only:
            jobs = [(name, range(half, draws, 2), steps) for half in (0, 1)]
            truth, best, bars, is_ok = np.vstack(pool.map(run, jobs)).transpose(1, 0, 2)
            covered = (truth < 2).sum(axis=0).tolist()
            table.add(name, draws, covered, best.max(), bars.max(), int(is_ok[:, 0].sum()))
