import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ngd_reblock as rb
from ngd_reblock.theory import analyse
from tests.helpers import normal, relative_error

CASES = [("reblock", "uniform"), ("rbk", "uniform"), ("reblock", "kdpp")]


def triangle(epsilon):
    A = np.array([[0, 1], [1, epsilon**2], [1, -(epsilon**2)]])
    return A, np.array([0, 1 + epsilon, 1 - epsilon])


def test_rbk_on_the_triangle_converges_to_its_centroid():
    analysis = analyse(*triangle(0.1), block_size=2, method="rbk")
    corners = np.array([[0.9, 0], [1.1, 0], [1, 10]])
    np.testing.assert_allclose(analysis.solution, corners.mean(axis=0))
    assert analysis.rate == pytest.approx(1)
    assert analysis.variance == pytest.approx(corners.var(axis=0).sum())


def test_sgd_has_a_flat_weight_matrix_and_no_bias():
    A, b = normal(0, 7, 3), normal(1, 7)
    analysis = analyse(A, b, block_size=2, method="sgd", step_size=0.1)
    np.testing.assert_allclose(analysis.weight, 0.1 / 7 * np.eye(7), atol=1e-15)
    assert analysis.bias < 1e-12


@pytest.mark.parametrize(("method", "sampler"), CASES)
@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6),
    block_size=st.integers(1, 3),
    reg=st.sampled_from([1e-4, 1e-2, 1.0]),
    decay=st.floats(0, 2),
)
def test_the_theorems_bounds_hold(method, sampler, seed, block_size, reg, decay):
    A, b = np.asarray(normal(seed, 7, 4)) / np.arange(1, 5) ** decay, normal(seed + 1, 7)
    analysis = analyse(A, b, block_size=block_size, method=method, reg=reg, sampler=sampler)
    assert np.isfinite(analysis.bounds.variance)
    for name in ("condition", "residual", "bias", "variance"):
        assert getattr(analysis, name) <= getattr(analysis.bounds, name) * (1 + 1e-8) + 1e-8
    assert analysis.rate >= analysis.bounds.rate * (1 - 1e-8)
    assert np.linalg.norm(A.T @ analysis.weight @ (b - A @ analysis.solution)) < 1e-8


@pytest.mark.parametrize(("method", "sampler"), CASES)
@pytest.mark.slow
def test_measured_errors_respect_the_convergence_bounds(method, sampler):
    options = dict(block_size=2, method=method, reg=0.1, sampler=sampler)

    @jax.jit
    def run(A, b):
        solver = rb.Kaczmarz(rb.sources.matrix(A, b), burn_in=20, **options)

        def one(key):
            early = solver.run(solver.init(key), 2)
            return early.x, solver.solution(solver.run(early, 58))

        return jax.vmap(one)(jax.random.split(jax.random.key(0), 400))

    @given(seed=st.integers(0, 10**6))
    def check(seed):
        A = normal(seed, 7, 3)
        b = A @ np.ones(3) + 0.2 * normal(seed + 1, 7)
        analysis = analyse(A, b, **options)
        early, averages = map(np.asarray, run(A, b))
        noise = 4 * np.linalg.norm(early.std(axis=0)) / 20
        assert (
            np.linalg.norm(early.mean(0) - analysis.solution)
            <= analysis.mean_error_bound(2) + noise
        )
        squared_error = np.mean(np.sum((averages - analysis.solution) ** 2, axis=1))
        assert squared_error <= analysis.squared_error_bound(60, burn_in=20)

    check()


@pytest.mark.parametrize("sampler", ["uniform", "kdpp"])
def test_monte_carlo_approaches_enumeration(sampler):
    A, b = normal(0, 7, 3, dtype=complex), normal(1, 7, dtype=complex)
    options = dict(block_size=2, reg=0.1, sampler=sampler)
    exact = analyse(A, b, **options)
    estimate = analyse(A, b, draws=20_000, key=jax.random.key(0), **options)
    for name in ("weight", "solution", "rate", "variance"):
        assert relative_error(getattr(estimate, name), getattr(exact, name)) < 0.05


def test_a_problem_too_large_to_enumerate_is_sent_to_monte_carlo():
    with pytest.raises(ValueError, match="draws="):
        analyse(normal(0, 100, 3), normal(1, 100), block_size=10)
