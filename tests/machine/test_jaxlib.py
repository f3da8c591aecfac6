"""Faults of the compiler that would give a wrong answer with no error."""

from tests.processes import finish, start

# jaxlib 0.10.2 gets this wrong from 16,385 points on (jax-ml/jax#39103).
MAPPED_PRODUCT = """
import jax, jax.numpy as jnp, numpy as np, ngd_reblock as rb
jax.config.update("jax_disable_most_optimizations", False)
generator = np.random.default_rng(0)
W, points = generator.normal(size=(3, 3)), generator.normal(size=(20_000, 3))
result = rb.fit(
    lambda W, x: jnp.sum((W @ x) ** 2), W, batch=points[:40], held_out=points,
    key=jax.random.key(0), steps=1, progress=False,
)
expected = np.mean(np.sum((points @ W.T) ** 2, axis=1) ** 2) / 2
np.testing.assert_allclose(result.terms["residual"].first, expected, rtol=1e-10)
"""


def test_a_mapped_product_and_its_sum_are_right_on_many_points(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)  # It compiles as it does for a user.
    finish([start(1, "-c", MAPPED_PRODUCT)])
