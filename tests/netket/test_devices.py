"""A few parity tests on four devices. For all: `JAX_NUM_CPU_DEVICES=4 pytest tests/netket`."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

TESTS = [
    "test_parity.py::test_the_update_is_netkets_sr[Hubbard]",
    "test_parity.py::test_the_update_is_netkets_sr[applied operator]",
    "test_cached.py::test_values_and_gradients_are_netkets[convolutions]",
]


@pytest.mark.slow
@pytest.mark.skipif(jax.device_count() > 1, reason="these tests already run on several devices")
def test_fermions_model_state_and_cached_gradients_on_four_devices():
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", *(f"tests/netket/{test}" for test in TESTS)],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert f"{len(TESTS)} passed" in done.stdout, done.stdout[-3000:]
