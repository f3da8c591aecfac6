import gc
import os
from importlib.metadata import version
from pathlib import Path

# The tests are small, so nearly all of their time would go to compilers and the garbage collector.
# These are set in the environment so that subprocesses get them too.
os.environ["JAX_ENABLE_X64"] = "1"
os.environ["DDE_BACKEND"] = "jax"
os.environ["NUMBA_OPT"] = "0"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
gc.set_threshold(200_000, 50, 50)

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

# A pytest plug-in may have imported JAX already.
jax.config.update("jax_enable_x64", True)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=12,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--gpu-profile", action="store_true", help="take the code paths of a GPU")
    parser.addoption("--optimised", action="store_true", help="compile as users do")


def pytest_configure(config):
    if config.getoption("--optimised"):
        return
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    jax.config.update("jax_disable_most_optimizations", True)
    if version("jaxlib").startswith("0.10."):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ.setdefault("XLA_FLAGS", flags)


@pytest.fixture(scope="session", autouse=True)
def machine(request):
    from ngd_reblock._machine import profile

    wanted = profile.GPU if request.config.getoption("--gpu-profile") else profile.current()
    with profile.selected(wanted):
        yield


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled kernel takes memory maps, and Linux allows a process 65,530 by default."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()
