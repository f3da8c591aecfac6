import json
import multiprocessing
import random
import shutil
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import optax
import pytest

import ngd_reblock as rb
import ngd_reblock.netket as rbn
from ngd_reblock.checkpoint import CheckpointError, latest_step, restore, save
from tests import endless_saver
from tests.helpers import flat, mlp, mlp_params, normal, relative_error
from tests.states import full_sum, spins

VERSION_1 = Path(__file__).parent / "checkpoints" / "v1"


def core_run():
    solver = rb.Kaczmarz(rb.sources.matrix(normal(0, 50, 4), normal(1, 50)), block_size=3)
    return solver.init(jax.random.key(3)), lambda state: solver.run(state, 11), solver.solution


def optax_run():
    tx, params = rb.reblock(), mlp_params([2, 6, 1])

    @jax.jit
    def step(run):
        params, state = run
        batch = jax.random.normal(jax.random.key(state.count), (9, 2))
        updates, state = tx.update(
            None, state, params, residual_fn=lambda p, x: mlp(p, x) - x[0] ** 2, batch=batch
        )
        return optax.apply_updates(params, updates), state

    return (params, tx.init(params)), step, lambda run: run


def driver_run(kind="driver", make=spins, **options):
    H, state = make()
    optimizer = optax.sgd(0.01, momentum=0.5)
    options |= dict(diag_shift=optax.linear_schedule(0.1, 0.01, 5), momentum=0.8)
    if kind == "driver":
        return rbn.VMC_ReBlocK(H, optimizer, variational_state=state, **options)
    return nk.driver.VMC(
        H, optimizer, variational_state=state, preconditioner=rbn.ReBlocK(H, **options)
    )


@pytest.mark.parametrize("make", [core_run, optax_run])
def test_a_resumed_run_is_bit_for_bit_the_same(tmp_path, make):
    start, advance, result = make()
    middle = advance(advance(start))
    save(tmp_path, middle, step=2)
    assert np.array_equal(
        flat(result(advance(restore(tmp_path, start)))), flat(result(advance(middle)))
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        dict(kind="preconditioner"),
        dict(make=full_sum),
        dict(kind="preconditioner", stream_steps=2, block_size=8),
    ],
)
def test_a_resumed_driver_is_bit_for_bit_the_same(tmp_path, options):
    whole, resumed = driver_run(**options), driver_run(**options)
    whole.run(7, show_progress=False, callback=rbn.Checkpoint(tmp_path, every=2, keep=3))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["4", "6", "7"]
    with pytest.raises(CheckpointError, match="restore first"):
        resumed.run(1, show_progress=False, callback=rbn.Checkpoint(tmp_path))
    rbn.restore(tmp_path, resumed, step=4)
    resumed.run(3, show_progress=False)
    assert resumed.step_count == 7
    assert np.array_equal(flat(resumed.state.parameters), flat(whole.state.parameters))


def test_a_driver_opens_with_another_number_of_chains(tmp_path):
    first, second = driver_run(), driver_run(make=lambda: spins(n_chains=16))
    first.run(1, show_progress=False)
    rbn.save(tmp_path, first)
    rbn.restore(tmp_path, second)
    assert np.array_equal(
        second.state.sampler_state.σ, np.tile(first.state.sampler_state.σ, (2, 1))
    )
    assert np.array_equal(flat(second.state.parameters), flat(first.state.parameters))


def test_every_kind_of_leaf_comes_back(tmp_path):
    def tree(seed):
        arrays = [jnp.full(2, seed, dtype) for dtype in (jnp.bfloat16, bool, complex, jnp.int8)]
        return [*arrays, np.full(2, seed), seed, seed / 2, jnp.zeros(0), jnp.tanh, None]

    save(tmp_path, tree(1), step=0)
    for found, expected in zip(restore(tmp_path, tree(0)), tree(1)):
        assert type(found) is type(expected)
        assert np.array_equal(found, expected)


def test_the_last_checkpoint_loads_after_sigkill_at_random_moments(tmp_path):
    context, moments = multiprocessing.get_context("forkserver"), random.Random(0)
    context.set_forkserver_preload(["tests.endless_saver"])
    interrupted_saves, last = 0, -1
    for _ in range(20):
        has_saved = context.Event()
        process = context.Process(target=endless_saver.run, args=(tmp_path, has_saved))
        process.start()
        assert has_saved.wait(60)
        time.sleep(moments.uniform(0, 0.2))
        process.kill()
        process.join()
        interrupted_saves += any(not path.name.isdecimal() for path in tmp_path.iterdir())
        assert latest_step(tmp_path) > last
        last = latest_step(tmp_path)
        assert np.all(restore(tmp_path, endless_saver.state(0))["x"] == last)
    assert interrupted_saves > 0


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def truncate(folder):
    largest = max(snapshot(folder).items(), key=lambda item: len(item[1]))
    largest[0].write_bytes(largest[1][: len(largest[1]) // 2])


def edit_manifest(folder, change):
    path = folder / "manifest" / "metadata"
    manifest = json.loads(path.read_text())
    change(manifest)
    path.write_text(json.dumps(manifest))


@pytest.mark.parametrize(
    ("spoil", "size", "message", "refuses_saves"),
    [
        (truncate, 9000, "damaged or truncated", False),
        (lambda f: shutil.rmtree(f / "manifest"), 9000, "damaged or truncated", True),
        (
            lambda f: edit_manifest(f, lambda m: m["arrays"][0].update(crc32=0)),
            9000,
            "checksum",
            False,
        ),
        (lambda f: edit_manifest(f, lambda m: m.update(format=2)), 9000, "Upgrade", True),
        (lambda f: None, 5, r"another model.*float64\[9000\] there and float64\[5\] here", True),
    ],
)
def test_a_bad_checkpoint_gets_a_clear_error_and_is_left_alone(
    tmp_path, spoil, size, message, refuses_saves
):
    save(tmp_path, {"x": normal(0, 9000)}, step=1)
    spoil(tmp_path / "1")
    before = snapshot(tmp_path)
    with pytest.raises(CheckpointError, match=message):
        restore(tmp_path, {"x": jnp.zeros(size)})
    with pytest.raises(CheckpointError, match=message if refuses_saves else "already holds"):
        save(tmp_path, {"x": jnp.zeros(size)}, step=1 + refuses_saves, keep=1)
    assert snapshot(tmp_path) == before


def test_an_empty_directory_has_nothing_to_restore(tmp_path):
    assert latest_step(tmp_path / "new") is None
    with pytest.raises(CheckpointError, match="has no checkpoint"):
        restore(tmp_path / "new", jnp.zeros(1))


@pytest.mark.parametrize("make", [core_run, optax_run])
def test_version_1_runs_open_whole(make):
    start, advance, result = make()
    opened = restore(VERSION_1 / make.__name__, start)
    expected = json.loads((VERSION_1 / "expected.json").read_text())[make.__name__]
    assert flat(result(opened)).tolist() == expected
    assert np.isfinite(flat(result(advance(opened)))).all()


def test_a_version_1_driver_opens_whole():
    driver = driver_run()
    rbn.restore(VERSION_1 / "driver_run", driver)
    expected = json.loads((VERSION_1 / "expected.json").read_text())["driver_run"]
    held = (driver.state.parameters, driver.preconditioner.warm_start, driver.state.sampler_state.σ)
    assert relative_error(flat(held), np.array(expected)) == 0
    driver.run(1, show_progress=False)
    assert driver.step_count == 3
