import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import ngd_reblock as rb

XS = jnp.linspace(0.1, 1, 60)
OPTIONS = dict(batch=XS, key=jax.random.key(0), progress=False, steps=80)


class Features(nnx.Module):
    def __init__(self):
        self.frequency, self.variance = nnx.Variable(jnp.ones(())), nnx.BatchStat(jnp.ones(()))
        self.shift, self.weight = jnp.zeros(()), nnx.Param(jnp.ones(()))

    def __call__(self, x):
        wave = jnp.sin(self.frequency[...] * x + self.shift)
        return self.weight[...] * wave / self.variance[...] ** 0.5


class Scaled(eqx.Module):
    weight: jax.Array
    frequency: float = 1.0
    power: int = 1

    def __call__(self, x):
        return self.weight * jnp.sin(self.frequency * x) ** self.power


def linen_like(variables, x):
    return variables["params"] * jnp.sin(x) / variables["batch_stats"]["var"]


@pytest.mark.parametrize(
    ("make", "apply"),
    [
        (Features, lambda m, x: m(x)),
        (lambda: Scaled(jnp.ones(())), lambda m, x: m(x)),
        (lambda: {"params": 1.0, "batch_stats": {"var": jnp.ones(())}}, linen_like),
    ],
    ids=["nnx", "equinox", "linen"],
)
def test_what_the_library_holds_fixed_is_not_trained(make, apply):
    found = rb.fit(lambda m, x: apply(m, x) - 3 * jnp.sin(x), make(), **OPTIONS).params
    pairs = list(zip(jax.tree.leaves(found), jax.tree.leaves(make())))
    assert [float(new) for new, old in pairs if new != old] == [pytest.approx(3)]
    assert not isinstance(found, Scaled) or type(found.frequency) is float


def test_a_loop_of_ones_own_leaves_equinoxs_numbers_as_they_are():
    model, tx = Scaled(jnp.ones(())), rb.reblock()
    updates, _ = tx.update(None, tx.init(model), model, residual_fn=lambda m, x: m(x), batch=XS)
    model = eqx.apply_updates(model, updates)
    assert (repr(model.frequency), model.weight < 1) == ("1.0", True)


def decay(p, x):
    return p["size"] * jnp.exp(-jnp.sum(jnp.asarray(p["rate"])) * x) - jnp.exp(-2 * x)


@pytest.mark.parametrize("guess", [2, np.int32(2), jnp.array(2)], ids=["int", "numpy", "jax"])
def test_an_integer_guess_is_refused_by_name(guess):
    with pytest.raises(TypeError, match=r"params\['rate'\] has an integer type"):
        rb.fit(decay, {"size": 0.5, "rate": guess}, **OPTIONS)


def test_an_integer_array_is_named_and_sizes_and_frozen_numbers_pass():
    def residual(p, x):
        return decay(p, x) * jnp.ones(p["copies"]) * p["gain"]

    params = {"size": 0.5, "rate": np.array([1, 1]), "copies": 2, "gain": 3, "unused": 7}
    with pytest.warns(UserWarning, match=r"params\['rate'\]") as caught:
        result = rb.fit(residual, params, mask={n: n != "gain" for n in params}, **OPTIONS)
    assert (len(caught), result.params["size"]) == (1, pytest.approx(1))


def test_constants_that_start_at_one_reach_a_billion_and_a_billionth():
    def residual(p, x):
        curve = p["offset"] + 1e-9 * p["large"] * x + 1e9 * p["small"] * x**2
        return curve + p["weights"] @ jnp.sin(9 * jnp.arange(1, 21) * x) - (2 + x + x**2)

    params = {"offset": 1.0, "large": 1.0, "small": 1.0, "weights": jnp.ones(20)}
    found = rb.fit(residual, params, **OPTIONS | dict(steps=400)).params
    np.testing.assert_allclose([found["large"], found["small"]], [1e9, 1e-9], rtol=1e-4)
