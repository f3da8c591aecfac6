"""Problems in time by `rb.march`, with its defaults, against SciPy's integrators."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import ngd_reblock as rb
from benchmarks import harness
from examples.pinn.training import init_mlp, mlp


def along(u, axis=-1, order=1):
    def derivative(z):
        return jax.jvp(u, (z,), (jnp.zeros_like(z).at[axis].set(1),))[1]

    return derivative if order == 1 else along(derivative, axis, order - 1)


def draw_times(key):
    return {"ode": jax.random.uniform(key, (100, 1)), "start": jnp.zeros((1, 1))}


def oscillator(end=64 * np.pi):
    equations = {
        "ode": lambda u, t: along(u, order=2)(t) + u(t),
        "start": lambda u, t: (u(t) - 1, along(u)(t)),
    }
    times = np.linspace(0, end, 2001)[:, None]
    options = dict(span=(0, end), draw=draw_times, order=2)
    return mlp, [1, 20, 20, 1], equations, options, times, np.cos(times)


def kinetics(rates, start, end):
    times = np.linspace(0, end, 2001)
    exact = solve_ivp(
        lambda t, y: rates(y), (0, end), start, "Radau", times, rtol=1e-11, atol=1e-14
    )
    equations = {
        "ode": lambda u, t: along(u)(t) - jnp.stack(rates(u(t))),
        "start": lambda u, t: u(t) - jnp.array(start),
    }
    options = dict(span=(0, end), draw=draw_times)
    return mlp, [1, 20, 20, len(start)], equations, options, times[:, None], exact.y.T


def predator_and_prey(y):
    return [1.5 * y[0] - y[0] * y[1], y[0] * y[1] - 3 * y[1]]


def robertson(y):
    slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [back - slow, slow - back - fast, fast]


def kuramoto_sivashinsky(end):
    """PINNacle's coefficients and start (arXiv 2306.08827), against 64 Fourier modes."""
    a, b, c = 100 / 16, 100 / 16**2, 100 / 16**4

    def pde(u, z):
        u_x, u_xx, u_xxxx = (along(u, 0, order)(z) for order in (1, 2, 4))
        return along(u)(z) + a * u(z) * u_x + b * u_xx + c * u_xxxx

    def apply(params, z):
        waves = jnp.arange(1, 9) * z[0]
        return mlp(params, jnp.concatenate([jnp.cos(waves), jnp.sin(waves), z[1:]]))

    def draw(key):
        points = jax.random.uniform(key, (500, 2)) * jnp.array([2 * np.pi, 1])
        return {"pde": points[:400], "start": points[400:]}

    def rate(t, modes):
        flux = np.fft.rfft(np.fft.irfft(modes) ** 2) / 2
        return (b * k**2 - c * k**4) * modes - 1j * a * k * flux

    x, k, times = np.arange(128) * np.pi / 64, np.arange(65), np.linspace(0, end, 51)
    start = np.fft.rfft(np.cos(x) * (1 + np.sin(x)))
    modes = solve_ivp(rate, (0, end), start, t_eval=times, rtol=1e-10, atol=1e-10).y
    points = np.stack(np.meshgrid(x, times, indexing="ij"), -1).reshape(-1, 2)
    equations = {"pde": pde, "start": lambda u, z: u(z) - jnp.cos(z[0]) * (1 + jnp.sin(z[0]))}
    options = dict(span=(0, end), draw=draw)
    return apply, [17, 24, 24, 24, 1], equations, options, points, np.fft.irfft(modes, axis=0)


PROBLEMS = {
    "oscillator": oscillator,
    "predator_and_prey": partial(kinetics, predator_and_prey, [1.0, 1.0], end=30),
    "robertson": partial(kinetics, robertson, [1.0, 0.0, 0.0], end=40),
    "kuramoto_sivashinsky": partial(kuramoto_sivashinsky, end=0.5),
    "kuramoto_sivashinsky_long": partial(kuramoto_sivashinsky, end=1.0),
}


def run(job):
    name, seed, full, tol = job
    apply, widths, equations, options, points, exact = PROBLEMS[name](
        **{} if full else {"end": 0.01}
    )
    (init_key, key), began = jax.random.split(jax.random.key(seed)), time.perf_counter()
    options |= dict(key=key, progress=False) | ({"tol": tol} if tol else {})
    result = rb.march(apply, init_mlp(init_key, widths), equations, **options)
    seconds = time.perf_counter() - began
    found = np.ravel(jax.vmap(result.solution)(points))
    error = np.linalg.norm(found - exact.ravel()) / np.linalg.norm(exact)
    return (
        float(error),
        float(result.errors.sum()),
        len(result.windows),
        seconds,
        result.status.name,
    )


if __name__ == "__main__":
    options = harness.start(__doc__, PROBLEMS, seed=0, tol=0.0)
    columns = ("Problem", "Error", "Estimate", "Windows", "Seconds on one core", "Status")
    table = harness.Table(options, "pinn_march", *columns)
    tol = options.tol or (None if options.full else 1e-2)
    jobs = [(name, options.seed, options.full, tol) for name in options.only]
    with harness.workers(options) as pool:
        for name, found in zip(options.only, pool.imap(run, jobs)):
            table.add(name, *found)
