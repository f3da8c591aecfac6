"""Unusual arrays, the caller's settings, and the ends of a step budget."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ngd_reblock as rb

A = np.random.default_rng(0).normal(size=(64, 4))
X = np.array([1.0, -2.0, 3.0, 0.5])
B = A @ X
KEY = jax.random.key(0)
SETTINGS = dict(key=KEY, block_size=8, steps=200)
MOST = 2**31 - 1


class HostRows:
    on_host = True

    def __init__(self, size, b=B):
        self.size, self.b, self.settings = size, b, []

    def draw(self, key, count):
        return np.asarray(jax.random.randint(key, (count,), 0, len(A)))

    def rows(self, index):
        self.settings.append((jax.config.jax_enable_x64, jax.config.jax_default_matmul_precision))
        return A[index], self.b[np.asarray(index)]


def test_every_block_is_read_with_the_callers_settings():
    source = HostRows(64)
    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        x = rb.solve(source, **SETTINGS).x
    assert set(source.settings) == {(False, "highest")} and x.dtype == "float32"


def masked(array):
    return np.ma.masked_greater(array, 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: rb.lstsq(A, masked(B), **SETTINGS),
        lambda: rb.lstsq(masked(A), B, **SETTINGS),
        lambda: rb.lstsq(list(masked(A)), B, **SETTINGS),
        lambda: rb.lstsq(A, B, x0=masked(X), **SETTINGS),
        lambda: rb.solve(HostRows(64, masked(B)), **SETTINGS),
        lambda: rb.samplers.Weighted(masked(B**2)),
        lambda: rb.samplers.Born(masked(B)),
        lambda: rb.linearize(jnp.dot, X, masked(A)),
        lambda: rb.reblock().update(
            None, rb.reblock().init(X), X, residual_fn=jnp.dot, batch=masked(A)
        ),
        lambda: rb.theory.analyse(masked(A[:6]), B[:6], block_size=2),
    ],
)
def test_masked_entries_are_refused(call):
    with pytest.raises(ValueError, match="has masked entries"):
        call()


def test_either_byte_order_and_an_empty_mask_are_solved(tmp_path):
    stored = np.memmap(tmp_path / "rows", ">f8", "w+", shape=A.shape)
    stored[:] = A
    for matrix in (A.astype(">f8"), stored, np.ma.asarray(A)):
        found = rb.lstsq(matrix, B.astype(">f8"), x0=np.ones(4, ">f8"), **SETTINGS).x
        np.testing.assert_allclose(found, X)
    np.testing.assert_allclose(rb.linearize(jnp.dot, X, A.astype(">f8")).to_dense(), A)


@pytest.mark.parametrize("size", [None, 64, "on the device"])
def test_a_huge_budget_ends_at_tol_and_then_reads_nothing(size):
    source = rb.sources.matrix(A, B) if isinstance(size, str) else HostRows(size)
    solver = rb.Kaczmarz(source, block_size=8, tol=1e-8)
    state = solver.run(solver.run(solver.init(KEY), 3), np.int32(MOST))
    np.testing.assert_allclose(solver.solution(state), X)
    source.__dict__["settings"] = None  # A read would now raise.
    assert solver.run(state, 10**10).steps == state.steps < 1000


def test_a_budget_beyond_32_bits_needs_tol():
    np.testing.assert_allclose(rb.lstsq(A, B, key=KEY, block_size=8, steps=10**10, tol=1e-8).x, X)
    with pytest.raises(ValueError, match="steps is 10,000,000,000"):
        rb.lstsq(A, B, key=KEY, block_size=8, steps=10**10)
    with pytest.raises(ValueError, match="burn_in must be below"):
        rb.Kaczmarz(rb.sources.matrix(A, B), block_size=8, burn_in=2**31)


@pytest.mark.parametrize("on_host", [False, True])
def test_the_step_count_stops_at_its_limit_with_a_status(on_host):
    source = HostRows(64) if on_host else rb.sources.matrix(A, B)
    solver = rb.Kaczmarz(source, block_size=8, burn_in=None)
    state = solver.run(solver.init(KEY)._replace(steps=jnp.int32(MOST - 70)), 100)
    for state in (state, solver.step(state)[0]):  # noqa: B020
        assert (state.steps, state.status) == (MOST, rb.Status.NOT_CONVERGED)
        np.testing.assert_allclose(solver.solution(state), X)
