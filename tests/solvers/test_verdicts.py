"""On every route, the answer is a dense solve's to the stated tolerance, or the status says not."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import ngd_reblock as rb
from tests.helpers import flat, mlp, mlp_params, normal

RTOL, SAMPLES = 1e-6, 40
ROUTES = [
    ("one_block", "stored"),
    ("parameters", "dense"),
    ("blocks", "stored"),
    ("folded", "layers"),
    ("folded", "rounded"),
    ("folded", "recomputed"),
]


def log_psi(params, sample):
    """Two particles that share a network, with terms that cancel as they draw together."""
    values = mlp(params, sample)[:, 0]
    return jnp.log(jnp.abs(values[0] - values[1]))


@cache
def solver(route, rows):
    @jax.jit
    def solve(params, samples, energies, shift):
        named = dict(route=route, rows=rows, block_size=16 if route == "blocks" else None)
        tx = rb.sr(1.0, diag_shift=lambda _: shift, clip=None, rtol=RTOL, warn=False, **named)
        batch = dict(log_psi=log_psi, samples=samples, local_energies=energies)
        return tx.update(None, tx.init(params), params, **batch)

    return solve


@pytest.mark.parametrize(("route", "rows"), ROUTES)
@settings(max_examples=30)
@given(
    seed=st.integers(0, 99),
    shift=st.sampled_from([1e-2, 1e-5, 1e-9, 0.0]),
    scale=st.sampled_from([1.0, 1e-4, 1e4]),
    distance=st.sampled_from([1.0, 1e-3, 1e-6]),
    repeats=st.sampled_from([1, 4]),
)
@example(seed=0, shift=1e-2, scale=1.0, distance=1.0, repeats=1)
@example(seed=1, shift=1e-2, scale=1e4, distance=1.0, repeats=4)
@example(seed=2, shift=1e-5, scale=1.0, distance=1.0, repeats=1)
def test_an_update_is_right_or_says_that_it_is_not(
    route, rows, seed, shift, scale, distance, repeats
):
    assume(distance * scale > 1e-9)  # Beyond that the model's own derivative is mostly rounding.
    # Repeated samples with different energies divide that rounding by the shift's square root.
    assume(repeats == 1 or shift == 0 or distance * scale * shift**0.5 > 1e-10)
    params = mlp_params([3, 16, 16, 1], seed=seed)
    params[-1]["w"] *= scale
    first, gap = normal(seed, 2, SAMPLES // repeats, 3)
    samples = jnp.tile(jnp.stack([first, first + distance * gap], axis=1), (repeats, 1, 1))
    energies = normal(seed + 1, SAMPLES)
    update, state = solver(route, rows)(params, samples, energies, shift)

    jacobian = jax.vmap(jax.grad(log_psi), (None, 0))(params, samples)
    A = np.hstack([np.reshape(leaf, (SAMPLES, -1)) for leaf in jax.tree.leaves(jacobian)])
    A, b = (A - A.mean(0)) / SAMPLES**0.5, 2 * (energies - energies.mean()) / SAMPLES**0.5
    U, sizes, V = np.linalg.svd(A, full_matrices=False)
    gains = np.where(sizes > 1e-9 * sizes[0], sizes / (sizes**2 + shift + 1e-300), 0)
    x, best = -flat(update), V.T @ (gains * (U.T @ b))

    def norm(x, b=0):
        return np.hypot(np.linalg.norm(A @ x - b), shift**0.5 * np.linalg.norm(x))

    assert norm(x, b) <= (1 + 1e-6) * np.linalg.norm(b), "It is worse than no step."
    # Short of that limit, the rounding lands in directions that do not change the state.
    is_clear = repeats == 1 or shift == 0 or distance * min(scale, 1) * shift**0.5 > 1e-7
    if state.status == rb.Status.OK:
        error = norm(x - best) if is_clear else np.linalg.norm(A @ (x - best))
        assert error <= 100 * RTOL * np.linalg.norm(b)
    # An answer is within reach if the shift is far above the rounding of the route's matrix, and
    # the model's own terms do not cancel by more than a few digits.
    eps = np.finfo(np.float32 if route == "folded" else float).eps
    is_easy = (shift, scale, distance) == (1e-2, 1.0, 1.0)
    if is_easy or shift > 1e3 * eps * np.sum(A**2) and distance >= 1e-3 and is_clear:
        assert state.status == rb.Status.OK


def test_a_pair_that_cannot_serve_is_refused_with_those_that_can():
    with pytest.raises(ValueError, match="pairs that can.*one_block"):
        solver("one_block", "rounded")(mlp_params([3, 8, 1]), normal(0, 4, 2, 3), jnp.ones(4), 1.0)
