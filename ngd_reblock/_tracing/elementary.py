"""Sines, arctangents and the complex functions that need them, as float32 polynomials.

XLA's CPU code calls the C library for each of these numbers in turn, while a polynomial runs on
vector registers. The errors are a few roundings of the argument.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# In x². The first terms left out are below float32's rounding on |x| ≤ π/2, and on |x| ≤ 1.
_COSINE, _SINE = ([(-1) ** k / math.factorial(2 * k + odd) for k in range(7)] for odd in (0, 1))
_ARCTANGENT: Any = (
    np.polynomial.Chebyshev.interpolate(lambda s: np.arctan(s**0.5) / s**0.5, 8, (0, 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


def _series(coefficients: Sequence[float], x: jax.Array) -> jax.Array:
    return reduce(lambda total, c: total * (x * x) + c, coefficients[::-1], jnp.zeros_like(x))


def _cos_and_sin(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    turns = x.astype(float) / math.pi  # In float64, or the rest would lose digits.
    whole = jnp.round(turns)
    rest = (math.pi * (turns - whole)).astype(x.dtype)
    sign = (1 - 2 * (whole - 2 * jnp.floor(whole / 2))).astype(x.dtype)
    return sign * _series(_COSINE, rest), sign * rest * _series(_SINE, rest)


def _exp(z: jax.Array, accuracy: Any = None) -> jax.Array:
    (cos, sin), size = _cos_and_sin(z.imag), jnp.exp(z.real)
    return jax.lax.complex(size * cos, size * sin)


def _cosh(z: jax.Array) -> jax.Array:
    cos, sin = _cos_and_sin(z.imag)
    return jax.lax.complex(jnp.cosh(z.real) * cos, jnp.sinh(z.real) * sin)


def _log(z: jax.Array, accuracy: Any = None) -> jax.Array:
    x, y = jnp.abs(z.real), jnp.abs(z.imag)
    larger = jnp.maximum(x, y)
    slope = jnp.minimum(x, y) / jnp.where(larger > 0, larger, 1)
    angle = slope * _series(_ARCTANGENT, slope)
    angle = jnp.where(y > x, math.pi / 2 - angle, angle)
    angle = jnp.copysign(jnp.where(z.real < 0, math.pi - angle, angle), z.imag)
    return jax.lax.complex(jnp.log(larger) + jnp.log1p(slope**2) / 2, angle)


def _log1p(z: jax.Array, accuracy: Any = None) -> jax.Array:
    x, y = z.real, z.imag
    rough = _log(jax.lax.complex(1 + x, y))  # 1 + z would lose the sign of a zero.
    near_zero = jnp.log1p(x * (2 + x) + y**2) / 2
    return jax.lax.complex(jnp.where(x**2 + y**2 < 0.25, near_zero, rough.real), rough.imag)


def _sum(z: jax.Array, axes: Sequence[int], **layout: Any) -> jax.Array:
    """XLA would do the work before a complex sum inside its loop, one number at a time."""
    return jax.lax.complex(z.real.sum(axes), z.imag.sum(axes))


# By a primitive's name and its operand's dtype. Each takes that primitive's parameters.
VECTORISED: dict[tuple[str, str], Callable[..., jax.Array]] = {
    ("cos", "float32"): lambda x, **_: _cos_and_sin(x)[0],
    ("sin", "float32"): lambda x, **_: _cos_and_sin(x)[1],
    ("exp", "complex64"): _exp,
    ("cosh", "complex64"): _cosh,
    ("log", "complex64"): _log,
    ("log1p", "complex64"): _log1p,
    ("reduce_sum", "complex64"): _sum,
}
