import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import ngd_reblock as rb
from tests.helpers import flat, mlp, mlp_params, normal, reference_jacobian, relative_error

KEY = jax.random.key(0)
METHODS = {"reblock": dict(reg=0.1), "rbk": {}, "sgd": dict(step_size=0.2)}


def problem(m=60, n=6, dtype=np.float64, noise=0.1):
    A = normal(0, m, n, dtype=dtype)
    return A, A @ normal(1, n, dtype=dtype) + noise * normal(2, m, dtype=dtype)


def numpy_iterates(A, b, x, steps, k, method):
    """Algorithm 1 of the paper, on the blocks that the solver draws."""
    A, b, source = np.asarray(A), np.asarray(b), rb.sources.matrix(A, b)
    draw = jax.vmap(lambda t: rb.samplers.Uniform().draw(jax.random.fold_in(KEY, t), source, k))
    iterates = []
    for rows in np.asarray(draw(jnp.arange(steps))):
        block, misfit = A[rows], b[rows] - A[rows] @ x
        if method == "rbk":
            x = x + np.linalg.pinv(block, 1e-10) @ misfit
        elif method == "sgd":
            x = x + 0.2 / k * block.conj().T @ misfit
        else:
            gram = block @ block.conj().T + 0.1 * k * np.eye(k)
            x = x + block.conj().T @ np.linalg.solve(gram, misfit)
        iterates.append(x)
    return np.array(iterates)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_each_method_follows_the_papers_algorithm(method, dtype):
    (A, b), x0 = problem(dtype=dtype), normal(3, 6, dtype=dtype)
    options = dict(method=method, x0=x0, **METHODS[method])
    solution = rb.lstsq(A, b, key=KEY, block_size=4, steps=150, **options)
    expected = numpy_iterates(A, b, np.asarray(x0), 150, 4, method)[75:].mean(axis=0)
    assert solution.x.dtype == dtype
    assert (solution.status, solution.steps) == (rb.Status.OK, 150)
    assert relative_error(solution.x, expected) < 500 * np.finfo(dtype).eps


@pytest.mark.parametrize(
    ("burn_in", "steps", "first"),
    [
        (None, 90, 89),
        (0, 90, 0),
        (7, 90, 7),
        ("anytime", 90, 32),
        ("anytime", 64, 32),
        ("anytime", 1, 0),
    ],
)
def test_the_average_covers_the_stated_iterates(burn_in, steps, first):
    A, b = problem()
    solution = rb.lstsq(A, b, key=KEY, block_size=4, steps=steps, reg=0.1, burn_in=burn_in)
    iterates = numpy_iterates(A, b, np.zeros(6), 90, 4, "reblock")
    assert relative_error(solution.x, iterates[first:steps].mean(axis=0)) < 1e-13


@pytest.mark.parametrize("block_size", [5, 9])
def test_rbk_takes_the_pseudoinverse_step_on_rank_deficient_blocks(block_size):
    A, b = normal(0, 30, 3) @ normal(1, 3, 6), normal(2, 30)
    solution = rb.lstsq(A, b, key=KEY, block_size=block_size, steps=9, method="rbk", burn_in=None)
    expected = numpy_iterates(A, b, np.zeros(6), 9, block_size, "rbk")[-1]
    assert relative_error(solution.x, expected) < 1e-10


@pytest.mark.parametrize(
    "residual_fn",
    [
        lambda p, x: mlp(p, x) - x,
        lambda p, x: jax.jvp(lambda x: mlp(p, x)[0], (x,), (x,))[1] - 1,
        lambda p, x: mlp(p, x)[0] + 1j * mlp(p, -x)[1],
    ],
    ids=["two outputs", "a derivative", "complex"],
)
def test_rbk_on_factored_rows_is_the_dense_pseudoinverse(residual_fn):
    params, points = mlp_params([2, 40, 30, 2]), normal(5, 4, 2)[jnp.array([0, 1, 2, 3, 3])]
    assert any(leaf.factored for leaf in rb.linearize(residual_fn, params, points).leaves)
    source = rb.sources.Jacobian(residual_fn, params, lambda key, count: points)
    solution = rb.solve(source, key=KEY, block_size=5, steps=1, method="rbk", burn_in=None)
    values, rows = reference_jacobian(residual_fn, params, points)
    assert relative_error(flat(solution.x), np.linalg.pinv(rows, 1e-10) @ values) < 1e-9


def test_uniform_sampling_finds_the_weighted_solution_and_the_kdpp_the_ordinary_one():
    A = np.array([[0, 1], [1, 0.09], [1, -0.09], [3, 0.2]])
    b = np.array([0, 1.3, 0.7, 2])
    weight = np.zeros((4, 4))
    for rows in map(list, itertools.combinations(range(4), 2)):
        weight[np.ix_(rows, rows)] += np.linalg.inv(A[rows] @ A[rows].T + 2e-3 * np.eye(2))
    weighted = np.linalg.solve(A.T @ weight @ A, A.T @ weight @ b)
    ordinary = np.linalg.lstsq(A, b)[0]
    gap = np.linalg.norm(weighted - ordinary)
    assert gap > 0.5
    for sampler, expected in [("uniform", weighted), ("kdpp", ordinary)]:
        x = rb.lstsq(A, b, key=KEY, block_size=2, steps=60_000, burn_in=100, sampler=sampler).x
        assert np.linalg.norm(x - expected) < 0.03 * gap


def test_a_run_resumes_bit_for_bit_and_single_steps_agree_with_it():
    solver = rb.Kaczmarz(rb.sources.matrix(*problem()), block_size=4)
    whole = solver.run(solver.init(KEY), 150)
    resumed = solver.run(solver.run(solver.init(KEY), 37), 113)
    assert np.array_equal(solver.solution(whole), solver.solution(resumed))
    stepped, infos = jax.lax.scan(lambda s, _: solver.step(s), solver.init(KEY), length=150)
    assert relative_error(solver.solution(stepped), solver.solution(whole)) < 1e-12
    assert infos.residual_norm[0] == infos.rhs_norm[0] > 3 * infos.residual_norm[-50:].mean()


def test_tol_stops_on_an_inconsistent_system_near_the_answer():
    A, b = problem(m=5000, noise=1.0)
    solution = rb.lstsq(A, b, key=KEY, block_size=4, steps=10**6, reg=1.0, tol=2e-2)
    assert solution.status == rb.Status.OK
    assert solution.steps < 10**5
    assert relative_error(solution.x, np.linalg.lstsq(A, b)[0]) < 3e-2
    assert solution.residuals[0] > 0.2
    assert np.isnan(solution.residuals[-1])


def test_tol_is_not_fooled_by_an_iteration_that_barely_moves():
    A, b = problem()
    solution = rb.lstsq(A, b, key=KEY, block_size=4, steps=5000, reg=1e9, tol=1e-2, x0=jnp.ones(6))
    assert (solution.status, solution.steps) == (rb.Status.NOT_CONVERGED, 5000)


def test_the_history_falls_to_the_noise_and_progress_changes_nothing(capsys):
    A, b = problem(m=500)
    plain = rb.lstsq(A, b, key=KEY, block_size=4, steps=1000, reg=1.0)
    shown = rb.lstsq(A, b, key=KEY, block_size=4, steps=1000, reg=1.0, progress=True)
    floor = np.linalg.lstsq(A, b)[1][0] ** 0.5 / np.linalg.norm(b)
    assert plain.residuals[0] > 3 * floor
    assert floor < plain.residuals[50:].mean() < 1.5 * floor
    assert np.array_equal(plain.x, shown.x)
    assert "1000/1000" in capsys.readouterr().err


@pytest.mark.parametrize("sampler", ["uniform", "kdpp"])
def test_solves_work_under_jit_and_vmap(sampler):
    A, b = problem(noise=0)

    def solve(b, reg):
        return rb.lstsq(A, b, key=KEY, block_size=4, steps=200, reg=reg, sampler=sampler).x

    both = jax.jit(jax.vmap(solve))(jnp.stack([b, -2 * b]), jnp.array([1e-3, 1e-2]))
    assert relative_error(both, np.outer([1, -2], normal(1, 6))) < 1e-10


def test_lists_integers_and_column_vectors_just_work():
    solution = rb.lstsq([[1, 0], [0, 2], [1, 1]], [[1], [4], [3]], key=KEY, block_size=2, steps=99)
    np.testing.assert_allclose(solution.x, [[1], [2]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(b=np.ones(5)), "b must have one entry"),
        (dict(b=np.ones((4, 2))), "b must have one entry"),
        (dict(A=np.ones((0, 2)), b=[]), "A must be a matrix"),
        (dict(A=[[1, 2], [3]]), "A must be a rectangular"),
        (dict(A=scipy.sparse.eye(4, format="coo")), r"A.tocsr\(\)"),
        (dict(block_size=5), "block_size is 5"),
        (dict(block_size=0), "block_size must be at least 1"),
        (dict(block_size=10**7), "block_size=10,000,000 needs"),
        (dict(steps=1e3), "steps must be an int"),
        (dict(reg=-1.0), "reg must be at least 0"),
        (dict(burn_in=10), "burn_in is 10"),
        (dict(burn_in="later"), "burn_in must be one of"),
        (dict(burn_in=3, tol=0.1), "leave burn_in out"),
        (dict(method="cg"), "method must be one of"),
        (dict(method="sgd"), "step_size must be given"),
        (dict(sampler="dpp"), "sampler must be one of"),
        (dict(x0=np.ones(3)), "x0 has shape"),
        (dict(key=0), "key must be a JAX key"),
    ],
)
def test_bad_input_names_the_argument(change, message):
    arguments = dict(A=np.ones((4, 2)), b=np.ones(4), key=KEY, block_size=2, steps=10) | change
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        rb.lstsq(**arguments)


def test_importing_has_no_side_effects():
    code = (
        "import sys, jax; before = dict(jax.config.values); import ngd_reblock;"
        "assert all(jax.config.values[name] == before[name] for name in before);"
        "assert not {'netket', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
