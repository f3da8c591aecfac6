import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import ngd_reblock as rb
from tests.helpers import flat, mlp, mlp_params, normal, reference_jacobian, relative_error
from tests.kaczmarz.test_lstsq import KEY, METHODS, problem


@pytest.mark.parametrize("sampler", ["uniform", "kdpp", "pooled_kdpp"])
@pytest.mark.slow
def test_host_matrices_give_the_in_memory_answer(tmp_path, sampler):
    A, b = map(np.array, problem())
    A[np.abs(A) < 0.3] = 0
    np.save(tmp_path / "A.npy", A)
    options = dict(key=KEY, block_size=4, steps=70, sampler=sampler)
    expected = rb.lstsq(A, b, **options)
    for stored in (np.load(tmp_path / "A.npy", mmap_mode="r"), scipy.sparse.csr_matrix(A)):
        solution = rb.lstsq(stored, b, **options)
        assert relative_error(solution.x, expected.x) < 1e-12
        assert relative_error(solution.residuals, expected.residuals) < 1e-12


def test_a_host_source_is_asked_only_for_the_rows_that_are_used():
    class Counting:
        size, on_host, asked = 10**12, True, 0

        def rows(self, index):
            self.asked += len(index)
            matrix = np.cos(np.outer(np.asarray(index) % 1000, [1.0, 2.0]))
            return matrix, matrix @ [3.0, -1.0]

    source = Counting()
    solver = rb.Kaczmarz(source, block_size=4, burn_in=None)
    state, _ = solver.step(solver.run(solver.init(KEY), 99))
    np.testing.assert_allclose(solver.solution(state), [3, -1])
    assert source.asked == 4 * 101  # One more block shows the shapes.


def test_a_memmap_larger_than_memory_is_streamed(tmp_path):
    # A sparse file of zeros: 80 GB on paper.
    A = np.memmap(tmp_path / "A", np.float64, "w+", shape=(10**7, 1000))
    solution = rb.lstsq(A, np.zeros(10**7), key=KEY, block_size=2, steps=10, x0=np.ones(1000))
    assert np.array_equal(solution.x, np.ones(1000))


def test_generated_rows_reach_beyond_32_bit_indices():
    def row(i):
        features = jnp.array([1.0, i / 2**40])
        return features, features @ jnp.array([2.0, 5.0])

    solution = rb.solve(rb.sources.Generated(row, 2**40), key=KEY, block_size=4, steps=200)
    np.testing.assert_allclose(solution.x, [2, 5])


def test_long_generated_rows_need_little_more_memory_than_their_block():
    def row(i):
        return jax.random.uniform(jax.random.fold_in(KEY, i), (10**6,), jnp.float32), jnp.float32(1)

    solve = jax.jit(
        lambda: rb.solve(rb.sources.Generated(row, 10**9), key=KEY, block_size=1000, steps=3).x
    )
    assert solve.lower().compile().memory_analysis().temp_size_in_bytes < 2.2 * 4e9


@pytest.mark.parametrize("sampler", ["uniform", "pooled_kdpp"])
def test_a_continuous_source_recovers_a_polynomial(sampler):
    source = rb.sources.Continuous(
        lambda s: (s ** jnp.arange(3), 1 - 2 * s**2),
        lambda key, count: jax.random.uniform(key, (count,), minval=-1),
    )
    solution = rb.solve(source, key=KEY, block_size=3, steps=300, sampler=sampler)
    np.testing.assert_allclose(solution.x, [1, 0, -2], atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_networks_jacobian_steps_as_its_dense_rows_do(method):
    params = mlp_params([4, 12, 1])

    def draw(key, count):
        return jax.random.normal(key, (count, 4))

    def row(point):
        gradient = jax.grad(lambda p: mlp(p, point)[0])(params)
        return jax.flatten_util.ravel_pytree(gradient)[0], mlp(params, point)[0]

    options = dict(key=KEY, block_size=5, steps=12, method=method, **METHODS[method])
    factored = rb.solve(rb.sources.Jacobian(mlp, params, draw), **options)
    dense = rb.solve(rb.sources.Continuous(row, draw), **options)
    assert relative_error(flat(factored.x), dense.x) < 1e-10


def test_a_users_source_may_return_blocks_and_is_read_anew_after_a_change():
    params = mlp_params([4, 12, 1])

    class Stored:
        size, points = 3, normal(0, 3, 4)

        def rows(self, index):
            return rb.linearize(mlp, params, self.points[index])

    source = Stored()
    for source.points in (normal(0, 3, 4), normal(1, 3, 4)):
        values, rows = reference_jacobian(mlp, params, source.points)
        solution = rb.solve(source, key=KEY, block_size=3, steps=1, reg=0.5)
        expected = rows.T @ np.linalg.solve(rows @ rows.T + 1.5 * np.eye(3), values)
        assert relative_error(flat(solution.x), expected) < 1e-12
