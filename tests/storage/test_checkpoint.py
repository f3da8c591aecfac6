import json
import multiprocessing
import random
import shutil
import socket
import time
import types
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState

import ngd_reblock as rb
from ngd_reblock._storage import format as storage
from ngd_reblock._storage import migrations
from ngd_reblock.checkpoint import CheckpointError, latest_step, restore, save
from tests.helpers import flat, mlp, mlp_params, normal
from tests.storage import endless_saver

VERSION_1 = Path(__file__).parents[1] / "checkpoints" / "v1"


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


@pytest.mark.parametrize("make", [core_run, optax_run])
def test_a_resumed_run_is_bit_for_bit_the_same(tmp_path, make):
    start, advance, result = make()
    middle = advance(advance(start))
    save(tmp_path, middle, step=2)
    assert np.array_equal(
        flat(result(advance(restore(tmp_path, start)))), flat(result(advance(middle)))
    )


def test_every_kind_of_leaf_comes_back(tmp_path):
    def tree(seed):
        arrays = [jnp.full(2, seed, dtype) for dtype in (jnp.bfloat16, bool, complex, jnp.int8)]
        return [*arrays, np.full(2, seed), seed, seed / 2, jnp.zeros(0), jnp.tanh, None]

    save(tmp_path, tree(1), step=0)
    for found, expected in zip(restore(tmp_path, tree(0)), tree(1)):
        assert type(found) is type(expected)
        assert np.array_equal(found, expected)


@pytest.mark.parametrize(
    "dtype", [">f8", ">i4", np.float16, np.uint64, jnp.float8_e4m3fn, jnp.int4]
)
def test_unusual_dtypes_come_back(tmp_path, dtype):
    save(tmp_path, np.arange(3).astype(dtype), step=np.array(0))
    assert restore(tmp_path, np.zeros(3, dtype)).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "leaf", [2**70, np.array(["a"]), np.zeros(1, "m8[s]"), np.ma.masked_equal([1, 2], 1)], ids=repr
)
def test_what_could_not_be_restored_is_not_saved(tmp_path, leaf):
    with pytest.raises(TypeError, match=r"\['bad'\] (has dtype|is a masked)"):
        save(tmp_path, {"bad": leaf, "good": jnp.ones(1)}, step=0)
    assert latest_step(tmp_path) is None


def test_an_object_that_hides_its_arrays_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="SimpleNamespace, which is no pytree"):
        save(tmp_path, [types.SimpleNamespace(w=jnp.ones(1)), 1], step=0)


def test_a_state_may_have_a_field_named_step_count(tmp_path):
    class Progress(NamedTuple):
        step_count: int

    save(tmp_path, Progress(7), step=7)
    assert restore(tmp_path, Progress(0)) == Progress(7)


@pytest.mark.parametrize("x64", [False, True])
def test_a_state_whose_dtypes_settle_in_the_first_step_resumes(tmp_path, x64):
    @jax.jit
    def step(run):
        train, total, best, rate, table = run
        w = train.params["w"]
        return (
            train.apply_gradients(grads={"w": rate * w}),
            total + w[0],
            best + w[1],
            rate,
            table / 3,
        )

    with jax.enable_x64(x64):
        train = TrainState.create(
            apply_fn=None, params={"w": jnp.ones(2, "float32")}, tx=optax.sgd(0.1)
        )
        fresh = (train, 0, jnp.array(0.0), jnp.full(2, 0.3), np.ones(2))
        for count, run in enumerate([fresh, step(fresh)]):
            save(tmp_path, run, step=count)
            for like in (fresh, step(fresh)):
                found, expected = step(restore(tmp_path, like)), step(run)
                assert jax.tree.map(jax.typeof, found) == jax.tree.map(jax.typeof, expected)
                assert np.array_equal(flat(found), flat(expected))


def test_doubles_are_not_rounded_when_64_bit_mode_is_off(tmp_path):
    save(tmp_path, jnp.ones((), "float64"), step=0)
    with jax.enable_x64(False), pytest.raises(CheckpointError, match="same 64-bit mode"):
        restore(tmp_path, jnp.array(0.0))


def test_fields_of_a_later_format_are_filled_and_its_folder_is_reused(tmp_path, monkeypatch):
    save(tmp_path, {"old": jnp.ones(2)}, step=1)
    first, like = migrations.FORMAT_VERSION, {"old": jnp.zeros(2), "new": jnp.zeros(3, "int8")}
    monkeypatch.setattr(migrations, "FORMAT_VERSION", first + 1)
    monkeypatch.setattr(
        migrations, "added_since", lambda v, _: {"['new']": 7} if v == first else {}
    )
    found = restore(tmp_path, like)
    assert (found["new"].dtype, flat(found).tolist()) == ("int8", [7, 7, 7, 1, 1])
    save(tmp_path, like, step=2)
    assert not flat(restore(tmp_path, found)).any()


def test_an_optional_path_may_be_absent_on_either_side(tmp_path):
    def optional(path):
        return "extra" in path

    storage.write(tmp_path, {"w": 1, "extra_a": 2}, 0, None, storage.Leeway(optional=optional))
    like = {"w": 0, "extra_b": 3}
    assert storage.read(tmp_path, like, None, storage.Leeway(optional=optional)) == (
        {"w": 1, "extra_b": 3},
        0,
    )
    storage.write(tmp_path, like, 1, None, storage.Leeway(optional=optional))
    with pytest.raises(CheckpointError, match="absent here"):
        storage.read(tmp_path, {"extra_b": 3}, None, storage.Leeway(optional=optional))


def test_a_retyped_path_comes_back_in_its_saved_dtype(tmp_path):
    narrow, wide = jnp.zeros(1, "float32"), jnp.array([0.1], "float64")
    for step, state in enumerate([narrow, wide]):
        storage.write(tmp_path, [state], step, None, storage.Leeway(retyped=bool))
    assert storage.read(tmp_path, [narrow], None, storage.Leeway(retyped=bool))[0][0].tolist() == [
        0.1
    ]
    with pytest.raises(CheckpointError, match="float64.* there and float32"):
        restore(tmp_path, [narrow])


@pytest.mark.parametrize("name", ["~/run", "run", "rate=0.1, é*"])
def test_a_local_path_names_its_folder_and_keeps_the_last_steps(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    for step in range(3):
        save(name, [step], step=step, keep=2)
    assert restore(name, [0]) == [2]
    assert {p.name for p in (tmp_path / name.replace("~", "home")).iterdir()} == {"1", "2"}


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    """A listing of a bucket with a cut-off save, and an orbax that only records its folder."""
    import orbax.checkpoint as ocp
    from etils import epath

    def refuse(*args, **kwargs):
        raise AssertionError("The network was asked.")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    remote, found = type(epath.Path()), types.SimpleNamespace(names=[], manager=mock.Mock())
    monkeypatch.setattr(remote, "exists", lambda path: bool(found.names))
    monkeypatch.setattr(remote, "iterdir", lambda path: [path / name for name in found.names])
    monkeypatch.setattr(ocp.utils, "is_checkpoint_finalized", lambda path: path.name != "9")
    monkeypatch.setattr(ocp, "CheckpointManager", found.manager)
    return found


def test_a_bucket_goes_to_orbax_and_its_unfinished_saves_do_not_count(bucket, tmp_path):
    save("gs://bucket.invalid/run", [1], step=1)
    assert str(bucket.manager.call_args.args[0]) == "gs://bucket.invalid/run"
    bucket.names += ["1", "9"]
    assert latest_step("gs://bucket.invalid/run") == 1
    assert list(tmp_path.iterdir()) == []


def test_a_path_that_orbax_would_misread_is_refused(bucket, tmp_path):
    with pytest.raises(ValueError, match="square brackets"):
        save("widths=[8, 8]", [1], step=1)
    for mangled in (Path("gs://bucket.invalid/run"), "ftp://bucket.invalid/run"):
        with pytest.raises(ValueError, match="URL"):
            save(mangled, [1], step=1)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_the_last_checkpoint_loads_after_sigkill_at_random_moments(tmp_path):
    context, moments = multiprocessing.get_context("forkserver"), random.Random(0)
    context.set_forkserver_preload(["tests.storage.endless_saver"])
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
        (
            lambda f: edit_manifest(f, lambda m: m.update(format=m["format"] + 1)),
            9000,
            "Upgrade",
            True,
        ),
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
    # Later formats add fields at the end of the optax state, and fill them with zeros.
    found = flat(result(opened)).tolist()
    assert found[: len(expected)] == expected and not any(found[len(expected) :])
    assert np.isfinite(flat(result(advance(opened)))).all()
