"""The test problems of arXiv:2502.00882."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import ortho_group

COLUMNS = 100

# The paper tunes each step size to within a factor of two of instability.
SGD_STEPS = {"Gaussian": 0.2, "Gaussian, 1/i²": 1.0, "Chebyshev": 0.5, "Chebyshev, 1/i": 2.0}


def matrix_problem(name, rows, seed, noise=1e-2):
    """A, b and the least-squares solution. `noise` is a standard deviation."""
    generator = np.random.default_rng(seed)
    if name.startswith("Gaussian"):
        A, decay = generator.normal(size=(rows, COLUMNS)), 2
    else:
        A, decay = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, rows), COLUMNS - 1), 1
    if "/" in name:
        left, right = ortho_group.rvs(COLUMNS, size=2, random_state=generator)
        A = A @ (left / np.arange(1, COLUMNS + 1) ** decay @ right)
    b = A @ generator.normal(size=COLUMNS) + noise * generator.normal(size=rows)
    return np.ascontiguousarray(A), b, np.linalg.lstsq(A, b)[0]


def init_resnet(key, width=500):
    """753,001 parameters at width 500."""
    shapes = [(1, width), *[(width, width)] * 3, (width, 1)]
    lecun = jax.nn.initializers.lecun_normal()
    return [
        {"w": lecun(layer_key, shape, float), "b": jnp.zeros(shape[1])}
        for layer_key, shape in zip(jax.random.split(key, 5), shapes)
    ]


def resnet(params, s):
    first, *middle, last = params
    y = jnp.tanh(jnp.sin(2 * jnp.pi * s)[None] @ first["w"] + first["b"])
    for layer in middle:
        y = y + jnp.tanh(y @ layer["w"] + layer["b"])
    return (y @ last["w"] + last["b"])[0]


def target(s):
    """Σ c_l T_l(sin 2πs) for l from 0 to 29, seeded as in the authors' notebook."""
    coefficients = jax.random.normal(jax.random.key(0), (30,)) / 30**0.5
    return coefficients @ jnp.cos(np.arange(30) * jnp.pi * (0.5 - 2 * s))


def residual(params, s):
    return resnet(params, s) - target(s)


def draw_points(key, count):
    return jax.random.uniform(key, (count,))
