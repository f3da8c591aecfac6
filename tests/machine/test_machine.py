"""Chunks, cores, memory limits and the profile."""

import re
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ngd_reblock
from ngd_reblock._machine import containers, cores, host, memory, profile
from ngd_reblock._machine.chunks import map_chunks, sum_chunks
from tests.helpers import normal


@given(count=st.integers(1, 20), size=st.integers(1, 8))
def test_chunks_count_every_point_once(count, size):
    points, y = normal(0, count, 3), normal(1, count, 2)
    np.testing.assert_allclose(map_chunks(jnp.sin, points, size), np.sin(points))
    np.testing.assert_allclose(sum_chunks(lambda x, y: x.T @ y, points, y, size), points.T @ y)


def test_threads_keep_the_callers_settings():
    scale = jax.jit(lambda power, factor, x: factor * x**power + jnp.ones(()), static_argnums=0)
    with jax.enable_x64(False):
        found = cores.call_on_each(scale, (2,), 3.0, [jnp.full(2, 1.0), jnp.full(2, 2.0)])
    assert [(x.dtype, x.tolist()) for x in found] == [("float32", [4, 4]), ("float32", [13, 13])]


@pytest.mark.parametrize(
    ("membership", "files", "limit"),
    [
        ("0::/", {"memory.max": "2000\n"}, 2000),
        ("0::/job/step", {"job/memory.max": "3000", "job/step/memory.max": "max"}, 3000),
        ("5:cpu:/a\n4:memory:/job", {"memory/job/memory.limit_in_bytes": "4000"}, 4000),
        ("0::/job", {"other/memory.max": "1"}, np.inf),
        (None, {}, np.inf),
    ],
)
def test_a_containers_limit_is_found(tmp_path, membership, files, limit):
    assert containers.memory_limit(*groups(tmp_path, membership, files)) == limit


@pytest.mark.parametrize(
    ("membership", "files", "limit"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, np.inf),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "300", "cpu/cpu.cfs_period_us": "100"}, 3),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, np.inf),
    ],
)
def test_a_containers_cores_are_found(tmp_path, membership, files, limit):
    assert containers.core_limit(*groups(tmp_path, membership, files)) == limit


def groups(folder, membership, files):
    for name, text in (files | ({"own": membership} if membership else {})).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder, folder / "own"


def test_only_the_profile_asks_for_the_back_end():
    sources = Path(ngd_reblock.__file__).parent.rglob("*.py")
    asking = [p.name for p in sources if re.search(r"default_backend|\.platform\b", p.read_text())]
    assert asking == ["profile.py"]


def test_every_host_callback_gets_numpy_arrays_since_a_jax_operation_there_can_deadlock():
    sources = Path(ngd_reblock.__file__).parent.rglob("*.py")
    pattern = r"debug\.(callback|print)\(|(io|pure)_callback\("
    assert [p.name for p in sources if re.search(pattern, p.read_text())] == ["host.py"]
    seen = []
    host.call_if(True, lambda *x: seen.extend(map(type, x)), jnp.ones(2), 1, everywhere=True)
    jax.effects_barrier()
    assert seen == [np.ndarray] * 2


@pytest.mark.parametrize(
    ("card", "capability", "expected"),
    [
        ("H100", "9.0", profile.GPU),
        ("A100", "8.0", profile.GPU),
        ("MI250", "gfx90a", profile.GPU),
        ("RTX 4090", "8.9", profile.CONSUMER_GPU),
        ("RTX 5090", "12.0", profile.CONSUMER_GPU),
    ],
)
def test_a_card_with_little_float64_is_told_apart(card, capability, expected):
    device = SimpleNamespace(platform="gpu", device_kind=card, compute_capability=capability)
    assert profile.of(device) is expected


def test_memory_in_use_on_a_card_is_not_counted_on(monkeypatch):
    def free(*used):
        cards = [
            SimpleNamespace(
                device_kind="H100",
                memory_stats=lambda x=x: dict(bytes_limit=64 * 10**9, bytes_in_use=int(x * 1e9)),
            )
            for x in used
        ]
        monkeypatch.setattr(jax, "local_devices", lambda: cards)
        return memory.device_memory() / 1e9

    assert [free(0), free(0.3), free(40), free(1, 40)] == [64, 64, 24, 24]
