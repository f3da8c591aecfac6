"""`rb.sr` against SR written out, and under its automatic control."""

import itertools
import json
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ngd_reblock as rb
from ngd_reblock._vmc.batch import LocalEnergies
from tests.helpers import (
    as_reals,
    flat,
    mlp,
    mlp_params,
    normal,
    reference_jacobian,
    relative_error,
)
from tests.processes import finish, start

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
VERSION_3 = Path(__file__).parents[1] / "checkpoints" / "v3"
PARAMS, SAMPLES, ENERGIES = mlp_params([3, 6, 1]), normal(1, 24, 3), normal(2, 24)


def jitted(tx, log_psi=mlp):
    def step(params, state, samples, energies, weights=None):
        batch = dict(samples=samples, local_energies=energies, weights=weights)
        return tx.update(None, state, params, log_psi=log_psi, **batch)

    return jax.jit(step)


def with_phase(params, x):
    return mlp(params, x) @ jnp.array([1, 1j])


def written_out(log_psi, params, energies, weights, shift, start):
    """SPRING from the covariance matrix, over real and imaginary parts."""
    _, rows = reference_jacobian(lambda p, x: log_psi(p, x) + 0j, params, SAMPLES)
    rows, p = rows[::2] + 1j * rows[1::2], weights / weights.sum()
    rows, energies = rows - p @ rows, energies - p @ energies
    S, force = (rows.conj().T * p @ rows).real, 2 * (rows.conj().T @ (p * energies)).real
    return np.linalg.solve(S + shift * np.eye(len(S)), force + shift * start)


@pytest.mark.parametrize(
    ("log_psi", "params", "settings"),
    [
        (mlp, PARAMS, {}),
        (with_phase, mlp_params([3, 12, 2]), dict(block_size=8, rtol=1e-12)),
        (mlp, mlp_params([3, 6, 1], complex), dict(mode="holomorphic", block_size=24)),
        (mlp, mlp_params([3, 2, 1], complex), dict(dense=True)),
    ],
    ids=["real", "phase, by blocks", "holomorphic", "complex weights"],
)
def test_a_given_rate_gives_spring_written_out_with_weights(log_psi, params, settings):
    tx = rb.sr(0.1, diag_shift=1e-3, momentum=0.7, clip=None, **settings)
    step, state, expected = jitted(tx, log_psi), tx.init(params), 0.0
    weights = np.abs(normal(3, 24))
    for seed in range(2):
        energies = np.asarray(normal(seed, 24, dtype=complex))
        updates, state = step(params, state, SAMPLES, energies, weights)
        expected = written_out(log_psi, params, energies, weights, 1e-3, 0.7 * expected)
        assert relative_error(as_reals(updates)[0], -0.1 * expected) < 1e-8
    assert state.energy == pytest.approx(np.average(energies.real, weights=weights))
    assert (state.status, state.count) == (rb.Status.OK, 2)


def test_momentum_in_float32_leaves_a_direct_solve_no_residual():
    params = mlp_params([3, 6, 1], np.float32)
    tx = rb.sr(0.1, diag_shift=1e-3, momentum=0.7, dense=True, route="one_block")
    step, state = jitted(tx), tx.init(params)
    for seed in range(2):
        _, state = step(params, state, SAMPLES, normal(seed, 24))
    assert state.status == rb.Status.OK
    assert state.residual < 1e-12


@given(seed=st.integers(0, 99), width=st.floats(0.5, 8))
def test_a_weight_counts_in_clipping_as_repeats_do(seed, width):
    generator = np.random.default_rng(seed)
    values, repeats = generator.standard_cauchy(9), np.append(2 * generator.integers(3, size=8), 1)
    whole = np.repeat(values, repeats)
    reach = width * np.abs(whole - np.median(whole)).mean()
    found = LocalEnergies(jnp.array(values), jnp.array(repeats / repeats.sum())).clipped(width)
    np.testing.assert_allclose(found.values, np.clip(values, *np.median(whole) + [-reach, reach]))


@given(seed=st.integers(0, 99), kinds=st.integers(1, 40))
def test_a_typical_share_is_the_chance_that_two_draws_agree(seed, kinds):
    generator = np.random.default_rng(seed)
    drawn, weights = generator.integers(kinds, size=12), generator.dirichlet(np.ones(12))
    values = generator.normal(size=kinds)[drawn]
    found = LocalEnergies(jnp.array(values), jnp.array(weights)).typical_share
    assert found == pytest.approx(weights @ (drawn[:, None] == drawn) @ weights)


def test_clipping_changes_the_update_and_not_the_reported_energy():
    tx, energies = rb.sr(0.1, clip=2.0), np.array(ENERGIES.at[0].set(100))
    updates, state = jitted(tx)(PARAMS, tx.init(PARAMS), SAMPLES, energies)
    median = np.sort(energies)[11]
    reach = 2 * np.abs(energies - median).mean()
    clipped = np.clip(energies, median - reach, median + reach)
    expected = written_out(mlp, PARAMS, clipped, np.ones(24), 0.01, 0)
    assert relative_error(flat(updates), -0.1 * expected) < 1e-3
    assert (state.energy, state.variance) == pytest.approx((energies.mean(), energies.var()))


BASIS = np.array(list(itertools.product([1.0, -1.0], repeat=5)))
FLIPS = (np.abs(BASIS[:, None] - BASIS).sum(-1) == 2).astype(float)
ISING = -FLIPS - np.diag((BASIS * np.roll(BASIS, 1, 1)).sum(1))
START = jax.tree.map(lambda leaf: 0.3 * leaf, mlp_params([5, 16, 1]))


@cache
def automatic(steps):
    tx = rb.sr(steps=steps, warn=True)
    return tx, jitted(tx)


def train(steps, known=True, unit=1.0, change=lambda number, energies: energies):
    """An Ising ring from exact samples. The relative error, and each step's outcome."""
    (tx, step), params, log = automatic(steps if known else None), START, []
    state, generator = tx.init(params), np.random.default_rng(0)
    for number in range(steps):
        psi = np.exp(np.asarray(mlp(params, BASIS))[:, 0])
        index = generator.choice(32, 128, p=psi**2 / (psi @ psi))
        energies = change(number, unit * (ISING @ psi / psi)[index])
        updates, state = step(params, state, BASIS[index], energies)
        params = optax.apply_updates(params, updates)
        log.append((params, state))
    return 1 - psi @ ISING @ psi / (psi @ psi) / np.linalg.eigvalsh(ISING)[0], log


@pytest.mark.parametrize("known", [True, False])
def test_the_automatic_rate_finds_the_ground_state_in_any_units(known):
    error, log = train(100, known)
    assert error < 2e-4
    for unit in (2.0**-20, 2.0**20):
        scaled, other = train(100, known, unit)
        assert scaled == pytest.approx(error, rel=1e-3)
        assert unit * other[-1][1].control.rate == pytest.approx(log[-1][1].control.rate)


@pytest.mark.parametrize(("harm", "status"), [(np.nan, "NONFINITE"), (50.0, "DIVERGED")])
def test_a_ruinous_step_is_undone_and_the_run_goes_on_more_slowly(harm, status):
    with pytest.warns(RuntimeWarning, match="undone"):
        error, log = train(100, change=lambda number, e: e + harm if number == 9 else e)
        jax.effects_barrier()
    (good, _), (_, before), (restored, after) = log[7:10]
    assert relative_error(restored, good) < 1e-14
    assert (after.status, after.control.undone) == (rb.Status[status], 1)
    assert after.control.rate <= before.control.rate / 2
    assert np.isfinite(flat(after)).all() and error < 1e-4


def test_one_outlier_shortens_its_own_step_and_leaves_the_rate():
    error, log = train(100, change=lambda number, e: e + 1e9 * np.eye(128)[0] * (number == 30))
    before, during, after = (log[number][1].control for number in (29, 30, 32))
    assert during.shortened and during.length < 5 * before.length
    assert after.rate > before.rate / 2 and log[-1][1].control.undone == 0 and error < 5e-4


def test_a_variance_that_stays_high_gives_a_shift_of_one_discrete_configurations_share():
    (tx, step), places = automatic(100), np.round(normal(3, 128, 5))
    lattices = ((128, places.astype(int)), (16, places.astype(int)), (128, places / 2))
    for kinds, samples in (*lattices, (128, continuum := places + 0.1)):
        state, drawn = tx.init(START), np.arange(128) % kinds
        for _ in range(2):
            state = step(START, state, samples[drawn], normal(4, 128)[drawn])[1]
        shift = state.control.diag_shift
        assert shift > 1.5 / kinds if samples is continuum else shift == pytest.approx(1 / kinds)


def test_nan_at_the_start_gives_a_status_and_an_eigenstate_no_step():
    tx, step = automatic(100)
    with pytest.warns(RuntimeWarning, match="skipped"):
        updates, state = step(START, tx.init(START), BASIS.repeat(4, 0), np.full(128, np.nan))
        jax.effects_barrier()
    assert state.status == rb.Status.NONFINITE and not flat(updates).any()
    updates, state = step(START, state, BASIS.repeat(4, 0), np.ones(128))
    assert state.status == rb.Status.OK and not flat(updates).any()


def sr_run():
    """The parameters and the state after three steps."""
    return train(100)[1][2]


def test_a_version_3_state_opens_whole():
    like = (START, rb.sr().init(START))
    params, state = rb.checkpoint.restore(VERSION_3 / "sr_run", like)
    assert state.control.least_shift == 0
    opened = (params, state._replace(control=state.control._replace(least_shift=None)))
    assert flat(opened).tolist() == json.loads((VERSION_3 / "expected.json").read_text())["sr_run"]


def two_steps(place=lambda x: x):
    tx = rb.sr()
    step, state = jitted(tx), tx.init(PARAMS)
    for sign in (1, -1):
        updates, state = step(PARAMS, state, place(SAMPLES), place(sign * ENERGIES))
    return flat(updates).tolist()


@pytest.mark.slow
def test_sharded_samples_and_pmaps_give_one_devices_step_without_netket():
    code = """
import json, sys, jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from tests.vmc.test_sr import two_steps
found = [two_steps(lambda x: jax.pmap(lambda y: y)(x.reshape(4, 6, *x.shape[1:])))]
mesh = jax.make_mesh((4,), ("walkers",), (AxisType.Explicit,))
with jax.set_mesh(mesh):
    found += [two_steps(lambda x: jax.device_put(x, NamedSharding(mesh, PartitionSpec("walkers"))))]
assert "netket" not in sys.modules
print(json.dumps(found))
"""
    (output,) = finish([start(4, "-c", code)])
    np.testing.assert_allclose(json.loads(output), [two_steps()] * 2, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(local_energies=None), "works from local energies"),
        (dict(local_energies=ENERGIES[:-1]), "one entry for each"),
        (dict(weights=jnp.ones(3)), "shape of local_energies"),
        (dict(log_psi=lambda p, x: x), "one floating-point number"),
        (dict(log_psi=lambda p, x: (1.0, mlp(p, x))), "one floating-point number"),
    ],
)
def test_misuse_is_named(changes, message):
    tx, arguments = rb.sr(), dict(log_psi=mlp, samples=SAMPLES, local_energies=ENERGIES)
    with pytest.raises((ValueError, TypeError), match=message):
        tx.update(None, tx.init(PARAMS), PARAMS, **arguments | changes)


def gaussian(params, x):
    return -params * x**2 / 2


def first_update(samples, energies, log_psi=gaussian, weights=None):
    tx, params = rb.sr(clip=None), jnp.array(1.0)
    batch = dict(log_psi=log_psi, samples=samples, local_energies=energies, weights=weights)
    return tx.update(None, tx.init(params), params, **batch)


@pytest.mark.parametrize("energy", [0.5, -1e7 / 3])
def test_an_eigenstate_stays_though_its_mean_energy_is_rounded(energy):
    samples = jax.random.normal(jax.random.key(0), (1000,))
    update, state = first_update(samples, energy * (1 + 2e-16 * samples))
    assert update == 0 and state.status == rb.Status.OK


def test_a_node_with_no_weight_changes_nothing():
    def log_psi(params, x):
        return jnp.log(jnp.abs(x * jnp.exp(gaussian(params, x))))

    x = jnp.linspace(-4, 4, 41).at[20].set(0)
    found, expected = (
        first_update(x, 3 - x**2, log_psi, jnp.exp(2 * log_psi(1.0, x)))[0]
        for x in (x, jnp.delete(x, 20))
    )
    assert float(found) == pytest.approx(float(expected), rel=1e-9) and found < 0
