"""Problems that PINNs are known to find hard, each with a plain tanh network and uniform points.

A point is (x, t), or (x, y) in the cavity.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.pinn import references
from examples.pinn.training import Box

X, T = 0, 1
SHOCK_VISCOSITY = 0.01 / np.pi


class Task(NamedTuple):
    init: Callable  # key -> params
    residuals: dict
    draw: Callable  # key -> batch
    errors: Callable  # params -> relative errors, the main one first
    solution: Callable | None = None  # (params, point) -> what is compared with the reference
    reference: tuple = ()  # Points, and the solution there.


def network(*widths, outputs=1):
    """`init(key)` and `apply(params, point)`, with flax's default initial values."""
    hidden = [layer for w in widths for layer in (nn.Dense(w, param_dtype=float), jnp.tanh)]
    model = nn.Sequential([*hidden, nn.Dense(outputs, param_dtype=float), jnp.squeeze])
    return lambda key, inputs=2: model.init(key, jnp.zeros(inputs)), model.apply


def d(u, *axes):
    """The derivative of u along each of the axes in turn."""
    if not axes:
        return u
    return d(lambda z: jax.jvp(u, (z,), (jnp.eye(len(z))[axes[0]],))[1], *axes[1:])


def uniform(**regions):
    """`draw` for terms that are each given as a count and a box's two corners."""

    def draw(key):
        keys = jax.random.split(key, len(regions))
        return {
            name: Box(*corners).inside(own, count)
            for own, (name, (count, *corners)) in zip(keys, regions.items())
        }

    return draw


def relative_error(apply, params, points, values):
    predicted = jax.vmap(apply, (None, 0))(params, points)
    return float(np.linalg.norm(predicted - values) / np.linalg.norm(values))


def forward_task(model, equations, draw, reference, observe=lambda u: u):
    """Each equation is f(u, point), and `reference` has points and the solution there."""
    init, apply = model
    residuals = {
        name: lambda params, z, f=f: f(partial(apply, params), z) for name, f in equations.items()
    }
    observed = jax.jit(lambda params, z: observe(apply(params, z)))

    def errors(params):
        return (relative_error(observed, params, *reference),)

    return Task(init, residuals, draw, errors, observed, reference)


def scattered(lower, upper, solution):
    points = np.random.default_rng(1).uniform(lower, upper, (8192, 2))
    return points, np.asarray(solution(points))


def both_ends(u, z):
    return jnp.stack([u(z), u(z.at[X].set(1))])


def periodic(orders, right=1):
    """u and its first derivatives in x, `orders` in all, agree at both ends."""

    def jumps(u, z):
        slopes = [d(u, *[X] * order) for order in range(orders)]
        return jnp.stack([slope(z) - slope(z.at[X].set(right)) for slope in slopes])

    return jumps


def convection():
    """u_t + 40 u_x = 0 from u = sin x."""
    length = 2 * np.pi
    return forward_task(
        network(32, 32, 32),
        dict(
            pde=lambda u, z: d(u, T)(z) + 40 * d(u, X)(z),
            start=lambda u, z: u(z) - jnp.sin(z[X]),
            periodic=periodic(1, length),
        ),
        uniform(
            pde=(450, (0, 0), (length, 1)),
            start=(75, (0, 0), (length, 0)),
            periodic=(75, (0, 0), (0, 1)),
        ),
        scattered((0, 0), (length, 1), lambda z: np.sin(z[:, X] - 40 * z[:, T])),
    )


def standing_waves(z):
    x, t = jnp.pi * z[..., X], jnp.pi * z[..., T]
    return jnp.sin(x) * jnp.cos(2 * t) + 0.5 * jnp.sin(5 * x) * jnp.cos(10 * t)


def wave(model=None, counts=(450, 50, 40)):
    """u_tt = 4 u_xx from two standing waves at rest."""
    inside, start, ends = counts
    return forward_task(
        model or network(32, 32, 32),
        dict(
            pde=lambda u, z: d(u, T, T)(z) - 4 * d(u, X, X)(z),
            start=lambda u, z: jnp.stack([u(z) - standing_waves(z), d(u, T)(z)]),
            ends=both_ends,
        ),
        uniform(
            pde=(inside, (0, 0), (1, 1)), start=(start, (0, 0), (1, 0)), ends=(ends, (0, 0), (0, 1))
        ),
        scattered((0, 0), (1, 1), standing_waves),
    )


def strip(inside, start, ends):
    return uniform(
        pde=(inside, (-1, 0), (1, 1)), start=(start, (-1, 0), (1, 0)), ends=(ends, (-1, 0), (-1, 1))
    )


def burgers_equation(u, z, viscosity=SHOCK_VISCOSITY):
    return d(u, T)(z) + u(z) * d(u, X)(z) - viscosity * d(u, X, X)(z)


def burgers():
    """u_t + u u_x = ν u_xx from u = -sin πx, with no points gathered at the shock."""
    return forward_task(
        network(20, 20, 20, 20),
        dict(
            pde=burgers_equation, start=lambda u, z: u(z) + jnp.sin(jnp.pi * z[X]), ends=both_ends
        ),
        strip(480, 60, 30),
        scattered((-1, 0), (1, 1), partial(references.burgers, viscosity=SHOCK_VISCOSITY)),
    )


def noisy_inverse():
    """Burgers' viscosity from 400 readings with 1% noise. The errors are its, and the field's."""
    (init, apply), viscosity = network(20, 20, 20, 20), 0.1 / np.pi
    generator = np.random.default_rng(0)
    sensors = generator.uniform((-1, 0), (1, 1), (400, 2))
    readings = references.burgers(sensors, viscosity)
    readings += 0.01 * readings.std() * generator.normal(size=400)
    field = scattered((-1, 0), (1, 1), partial(references.burgers, viscosity=viscosity))
    inside = uniform(pde=(300, (-1, 0), (1, 1)))
    return Task(
        lambda key: {"net": init(key), "log_viscosity": jnp.array(-2.0, float)},
        dict(
            pde=lambda p, z: burgers_equation(
                partial(apply, p["net"]), z, jnp.exp(p["log_viscosity"])
            ),
            data=lambda p, reading: apply(p["net"], reading[0]) - reading[1],
        ),
        lambda key: {**inside(key), "data": (sensors, readings)},
        lambda p: (
            abs(float(jnp.exp(p["log_viscosity"])) / viscosity - 1),
            relative_error(apply, p["net"], *field),
        ),
    )


def allen_cahn_equation(u, z):
    return d(u, T)(z) - 1e-4 * d(u, X, X)(z) + 5 * u(z) ** 3 - 5 * u(z)


def allen_cahn_start(z):
    return z[X] ** 2 * jnp.cos(jnp.pi * z[X])


def allen_cahn():
    """u_t = 1e-4 u_xx + 5u - 5u³ from u = x² cos πx, periodic."""
    return forward_task(
        network(20, 20, 20, 20),
        dict(
            pde=allen_cahn_equation, start=lambda u, z: u(z) - allen_cahn_start(z), ends=periodic(2)
        ),
        strip(450, 90, 30),
        references.allen_cahn(),
    )


def korteweg_de_vries():
    """u_t + u u_x + 0.0025 u_xxx = 0 from u = cos πx, periodic."""
    return forward_task(
        network(20, 20, 20, 20),
        dict(
            pde=lambda u, z: d(u, T)(z) + u(z) * d(u, X)(z) + 0.0025 * d(u, X, X, X)(z),
            start=lambda u, z: u(z) - jnp.cos(jnp.pi * z[X]),
            ends=periodic(3),
        ),
        strip(450, 60, 30),
        references.korteweg_de_vries(),
    )


def cavity(reynolds=100):
    """Steady flow under a moving lid. The network gives the velocity and the pressure."""

    def navier_stokes(flow, z):
        along_x, along_y = d(flow, 0)(z), d(flow, 1)(z)
        u, v, _ = flow(z)
        momentum = u * along_x + v * along_y - (d(flow, 0, 0)(z) + d(flow, 1, 1)(z)) / reynolds
        pressure = jnp.stack([along_x[2], along_y[2]])
        return jnp.append(momentum[:2] + pressure, along_x[0] + along_y[1])

    def walls(flow, z):
        lid = jnp.where(z[1] == 1, references.lid_speed(z[0], jnp), 0)
        return flow(z)[:2].at[0].subtract(lid)

    def draw(key):
        square, (inner, outer) = Box((0, 0), (1, 1)), jax.random.split(key)
        return dict(pde=square.inside(inner, 200), walls=square.faces(outer, 80))

    return forward_task(
        network(20, 20, 20, 20, outputs=3),
        dict(pde=navier_stokes, walls=walls),
        draw,
        references.cavity(reynolds),
        observe=lambda flow: flow[:2],
    )


MAKERS = (convection, wave, burgers, noisy_inverse, allen_cahn, korteweg_de_vries, cavity)
TASKS = {make.__name__: cache(make) for make in MAKERS}
