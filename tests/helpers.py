import shutil
from dataclasses import replace
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from ngd_reblock._solvers import plan, problem


def normal(seed, *shape, dtype=np.float64):
    generator = np.random.default_rng(seed)
    values = generator.normal(size=shape)
    if np.issubdtype(dtype, np.complexfloating):
        values = values + 1j * generator.normal(size=shape)
    return jnp.asarray(np.asarray(values, dtype))


def saved_run(name, tmp_path):
    """A copy of a checkpoint in format 4, which every later release must open."""
    sample = Path(__file__).with_name("checkpoints") / "v4" / name
    return shutil.copytree(sample, tmp_path.with_name(f"{tmp_path.name}-{name}"))


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def relative_error(actual, expected):
    return np.linalg.norm(flat(actual) - flat(expected)) / np.linalg.norm(flat(expected))


def mlp_params(widths, dtype=np.float64, seed=0):
    return [
        {"w": normal(seed + i, a, b, dtype=dtype) / a**0.5, "b": 0.1 * normal(i, b, dtype=dtype)}
        for i, (a, b) in enumerate(zip(widths, widths[1:]))
    ]


def mlp(params, x):
    for layer in params[:-1]:
        x = jnp.tanh(x @ layer["w"] + layer["b"])
    return x @ params[-1]["w"] + params[-1]["b"]


def as_reals(tree):
    """A flat real vector, with each complex leaf as its real parts and then its imaginary."""
    pairs = jax.tree.map(lambda x: (x.real, x.imag) if jnp.iscomplexobj(x) else x, tree)
    vector, unravel = ravel_pytree(pairs)

    def restore(vector):
        return jax.tree.map(
            lambda x, y: y[0] + 1j * y[1] if jnp.iscomplexobj(x) else y, tree, unravel(vector)
        )

    return vector, restore


def reference_jacobian(residual_fn, params, batch):
    """Residuals and their Jacobian from `jax.jacrev`, with complex numbers as pairs of reals."""
    vector, restore = as_reals(params)

    def at_point(vector, point):
        value = jnp.ravel(residual_fn(restore(vector), point))
        if jnp.iscomplexobj(value):
            value = jnp.stack([value.real, value.imag], axis=-1).ravel()
        return value, value

    rows, values = jax.jit(jax.vmap(jax.jacrev(at_point, has_aux=True), (None, 0)))(vector, batch)
    return np.asarray(values).ravel(), np.asarray(rows).reshape(-1, vector.size)


def folded_route(rows, width):
    """A context that gives small models the folded route, though others are cheaper for them."""
    choose = plan.choose_plan

    def forced(sizes):
        settings = sizes.settings
        precision = "float64" if settings.accuracy == problem.Accuracy.DIRECT else "float32"
        folded = dict(route="folded", rows=rows, width=width, mass_dtype=precision, passes=500)
        return replace(choose(sizes), rtol=settings.rtol, **folded)

    return mock.patch.object(plan, "choose_plan", forced)


def slow(case):
    """One case of a parametrised test, for the slow suite."""
    return pytest.param(case, marks=pytest.mark.slow)
