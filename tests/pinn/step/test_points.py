import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ngd_reblock as rb

KEY, ONE = jax.random.key(0), jnp.ones(())
READINGS = (jnp.arange(12.0), jnp.arange(12.0).at[3].set(jnp.nan))
FUNCTIONS = {"pde": lambda p, x: p * x, "side": lambda p, x: p * x, "data": lambda p, r: p * r[1]}


def draw(key):
    sides = jnp.arange(40) // 10 + jax.random.uniform(key, (40,)) / 2
    return {"pde": jax.random.uniform(key, (40,)), "side": sides, "data": READINGS}


def batches(count, functions=FUNCTIONS, **options):
    def advance(batch, key):
        return (rb.resample(key, functions, ONE, draw=draw, batch=batch, **options),) * 2

    return jax.lax.scan(advance, draw(KEY), jax.random.split(KEY, count))[1]


def test_hard_points_follow_the_squared_residual_and_readings_stay():
    keys = jax.random.split(KEY, 400)
    found = jax.vmap(lambda key: rb.resample(key, FUNCTIONS, ONE, draw=draw))(keys)
    # The density 3x² has mean 3/4, and drawing without replacement flattens it a little.
    assert found["pde"][:, :10].mean() == pytest.approx(0.745, abs=0.012)
    assert found["pde"][:, 10:].mean() == pytest.approx(0.5, abs=0.01)
    assert all(len(np.unique(points)) == 40 for points in np.asarray(found["pde"]))
    assert np.mean(found["side"][:, 10:] < 1) == pytest.approx(0.25, abs=0.01)
    np.testing.assert_array_equal(np.array(found["data"])[:, -1], READINGS)


def test_a_thin_front_is_remembered_and_only_named_terms_are_touched():
    def front(p, x):
        return jnp.where(x > 0.9, jnp.nan, p * (x < 0.002))

    found = batches(100, FUNCTIONS | {"pde": front}, terms=["pde"], chunk_size=64)
    assert np.all(found["pde"][-1, :10] < 0.002)
    assert np.all(np.floor(found["side"]) == np.arange(40) // 10)


@pytest.mark.parametrize(
    ("options", "message"),
    [(dict(draw=READINGS), "draw must be"), (dict(draw=draw, terms=["typo"]), "must be among")],
)
def test_misuse_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rb.resample(KEY, FUNCTIONS, ONE, **options)
