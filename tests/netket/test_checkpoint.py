"""A driver's run goes on exactly as if it had not stopped, however it was stopped."""

import json
from functools import cache
from pathlib import Path

import jax.numpy as jnp
import netket as nk
import numpy as np
import optax
import pytest
from flax import serialization

from ngd_reblock.checkpoint import CheckpointError, latest_step
from ngd_reblock.netket import Checkpoint, ReBlocK, VMC_ReBlocK, restore, save
from tests.helpers import flat, relative_error
from tests.states import ISING, MLP, SPINS, WARNINGS, NnxModel, full_sum, normalised, spins

pytestmark = WARNINGS
VERSION_1 = Path(__file__).parents[1] / "checkpoints" / "v1"
OPTIMIZER, SHIFT = optax.sgd(0.01, momentum=0.5), optax.linear_schedule(0.1, 0.01, 5)
STEPS = 6


def driver_run(kind="driver", make=spins, **options):
    H, state = make()
    options |= dict(diag_shift=SHIFT, momentum=0.8)
    if kind == "driver":
        return VMC_ReBlocK(H, OPTIMIZER, variational_state=state, **options)
    return nk.driver.VMC(
        H, OPTIMIZER, variational_state=state, preconditioner=ReBlocK(H, **options)
    )


def exactly_sampled():
    return ISING, nk.vqs.MCState(nk.sampler.ExactSampler(SPINS), MLP(10), n_samples=48, seed=0)


def finish(driver, **options):
    driver.run(STEPS - driver.step_count, show_progress=False, **options)
    return flat(driver.state.variables)


@cache
def uninterrupted(**options):
    return finish(driver_run(**options))


def resumed(directory, **options):
    driver = driver_run(**options)
    restore(directory, driver)
    return finish(driver)


@pytest.mark.parametrize(
    "options",
    [
        {},
        dict(kind="preconditioner"),
        dict(make=full_sum),
        dict(make=exactly_sampled),
        dict(kind="preconditioner", stream_steps=2, block_size=8),
    ],
)
@pytest.mark.slow
def test_a_resumed_driver_is_bit_for_bit_the_same(tmp_path, options):
    whole, second = driver_run(**options), driver_run(**options)
    whole.run(7, show_progress=False, callback=Checkpoint(tmp_path, every=2, keep=3))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["4", "6", "7"]
    with pytest.raises(CheckpointError, match="restore first"):
        second.run(1, show_progress=False, callback=Checkpoint(tmp_path))
    restore(tmp_path, second, step=4)
    second.run(3, show_progress=False)
    assert second.step_count == 7
    assert np.array_equal(flat(second.state.parameters), flat(whole.state.parameters))


class StopAtTheEndOfAStep(nk.callbacks.AbstractCallback):
    """Unlike NetKet's own, it comes before `Checkpoint`."""

    def on_step_end(self, step, log_data, driver):
        if step == 2:
            raise nk.callbacks.StopRun


# Each way to stop, and the whole steps taken by then.
STOPS = {
    "function": (lambda step, log, driver: step < 3, 3),
    "timeout": (nk.callbacks.Timeout(1e-9), 1),
    "callback": (StopAtTheEndOfAStep(), 3),
}


@pytest.mark.parametrize("kind", ["driver", "preconditioner"])
@pytest.mark.parametrize("stop", STOPS)
def test_a_stopped_run_goes_on_from_a_checkpoint_or_from_its_driver(tmp_path, kind, stop):
    (callback, steps), expected = STOPS[stop], uninterrupted(kind=kind)
    driver = driver_run(kind)
    finish(driver, callback=callback)
    save(tmp_path / "by hand", driver)
    driver, checkpoint = driver_run(kind), Checkpoint(tmp_path / "callback", every=2)
    finish(driver, callback=[callback, checkpoint])
    for directory in tmp_path.iterdir():
        assert latest_step(directory) == steps
        assert np.array_equal(resumed(directory, kind=kind), expected)
    assert np.array_equal(finish(driver, callback=checkpoint), expected)
    assert latest_step(checkpoint.directory) == STEPS


def test_a_step_that_a_timeout_left_uncounted_is_counted_by_a_later_checkpoint(tmp_path):
    driver = driver_run()
    finish(driver, callback=STOPS["timeout"][0])
    found = finish(driver, callback=Checkpoint(tmp_path))
    assert np.array_equal(found, uninterrupted(kind="driver"))


def test_a_preconditioner_from_another_driver_adds_no_step(tmp_path):
    first = driver_run("preconditioner")
    first.run(1, show_progress=False)
    second = nk.driver.VMC(
        ISING, OPTIMIZER, variational_state=first.state, preconditioner=first.preconditioner
    )
    save(tmp_path, second)
    assert latest_step(tmp_path) == 0


def test_a_streamed_run_is_saved_by_hand_after_an_interrupt(tmp_path):
    def interrupt(step, log, driver):
        if step == 2:
            raise KeyboardInterrupt
        return True

    options = dict(kind="preconditioner", stream_steps=2, block_size=8)
    driver = driver_run(**options)
    with pytest.raises(KeyboardInterrupt):
        finish(driver, callback=interrupt, _graceful_keyboard_interrupt=False)
    save(tmp_path, driver)
    assert np.array_equal(resumed(tmp_path, **options), uninterrupted(**options))


def test_a_stopped_run_with_batch_statistics_resumes(tmp_path):
    options = dict(kind="preconditioner", make=normalised)
    finish(driver_run(**options), callback=[STOPS["function"][0], Checkpoint(tmp_path)])
    assert np.array_equal(resumed(tmp_path, **options), uninterrupted(**options))


class LaterSamplerState(nk.sampler.MetropolisSamplerState):
    sweeps: jnp.ndarray

    def __init__(self, state):
        super().__init__(state.σ, state.rng, state.rule_state)
        self.sweeps = jnp.array(7)


def test_a_field_added_to_the_samplers_state_locks_nobody_out(tmp_path):
    later, earlier = driver_run(), driver_run()
    later.state.sampler_state = LaterSamplerState(later.state.sampler_state)
    restore(VERSION_1 / "driver_run", later)
    assert later.state.sampler_state.sweeps == 7
    save(tmp_path, later)
    restore(tmp_path, earlier)
    assert np.array_equal(earlier.state.sampler_state.σ, later.state.sampler_state.σ)
    with pytest.raises(CheckpointError, match="chains"):
        restore(tmp_path, driver_run(make=exactly_sampled))


def test_a_driver_opens_with_another_number_of_chains(tmp_path):
    first, second = driver_run(), driver_run(make=lambda: spins(n_chains=16))
    first.run(1, show_progress=False)
    save(tmp_path, first)
    restore(tmp_path, second)
    assert np.array_equal(
        second.state.sampler_state.σ, np.tile(first.state.sampler_state.σ, (2, 1))
    )
    assert np.array_equal(flat(second.state.parameters), flat(first.state.parameters))


def test_a_version_1_driver_opens_whole():
    driver = driver_run()
    restore(VERSION_1 / "driver_run", driver)
    expected = json.loads((VERSION_1 / "expected.json").read_text())["driver_run"]
    held = (driver.state.parameters, driver.preconditioner.warm_start, driver.state.sampler_state.σ)
    assert relative_error(flat(held), np.array(expected)) == 0
    driver.run(1, show_progress=False)
    assert driver.step_count == 3


@pytest.mark.parametrize("make", [spins, lambda: spins(NnxModel())], ids=["linen", "nnx"])
@pytest.mark.slow
def test_flax_serialisation_keeps_the_momentum(make):
    first, target = driver_run(make=make), driver_run(make=make)
    first.run(3, show_progress=False)
    saved = serialization.to_bytes(first)
    assert np.array_equal(finish(serialization.from_bytes(target, saved)), finish(first))
    assert target.preconditioner.warm_start is None

    older = serialization.msgpack_restore(saved)
    older = {name: older[name] for name in ("state", "_optimizer_state", "_step_count")}
    assert serialization.from_state_dict(target, older).step_count == 3
