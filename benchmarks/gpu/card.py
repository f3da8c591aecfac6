"""An H100 that is not there: its published figures, and XLA's compiler aimed at it.

JAX calls this deviceless ahead-of-time compilation. It needs the `h100` extra, and no driver.
Nothing is run, so nothing is autotuned.
"""

import contextlib
import time
from dataclasses import dataclass
from unittest import mock

import jax
from jax.experimental import topologies
from jax.sharding import NamedSharding, PartitionSpec

from ngd_reblock._machine import memory, profile

# The SXM card, from NVIDIA's H100 data sheet and the CUDA guide's table for compute capability 9.0.
MEMORY = 80e9
BANDWIDTH = 3.35e12  # Bytes a second.
LINK = 450e9  # Bytes a second in each direction between cards.
FLOPS = 67e12  # In float64 on the tensor cores, and in float32 without TF32.
TF32_FLOPS = 494e12
_LIMITS = dict(
    core_count=132,
    fpus_per_core=128,
    clock_rate_ghz=1.98,
    l2_cache_size=50 * 2**20,
    device_memory_size=int(MEMORY),
    memory_bandwidth=int(BANDWIDTH),
    threads_per_warp=32,
    threads_per_block_limit=1024,
    threads_per_core_limit=2048,
    registers_per_block_limit=2**16,
    registers_per_core_limit=2**16,
    shared_memory_per_block=48 * 2**10,
    shared_memory_per_block_optin=227 * 2**10,
    shared_memory_per_core=228 * 2**10,
    **dict(zip((f"thread_dim_limit_{axis}" for axis in "xyz"), (1024, 1024, 64))),
    **dict(zip((f"block_dim_limit_{axis}" for axis in "xyz"), (2**31 - 1, 2**16 - 1, 2**16 - 1))),
)
# The compiler also asks which libraries the program will meet.
_LIBRARIES = dict(driver="12.8.0", runtime="12.8.0", compile_time_toolkit="12.8.0", dnn="9.10.0")
_LIBRARIES |= dict(cub="3.1.2")
_JAX_SHARE = 0.75  # Of the memory, by default.


def _description():
    """In the text form of XLA's `GpuTargetConfigProto`."""
    fields = [f"{name}: {value}" for name, value in _LIMITS.items()]
    fields += [f'{name}_version: "{number}"' for name, number in _LIBRARIES.items()]
    fields.append("cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }")
    return (
        f'platform_name: "CUDA" device_description_str: "H100" '
        f"dnn_version_info {{ major: 9 minor: 10 }} gpu_device_info {{ {' '.join(fields)} }}"
    )


@contextlib.contextmanager
def planning(machine=profile.GPU, size=MEMORY):
    """The library plans for a card with this profile and this much memory."""
    free = mock.patch.object(memory, "device_memory", lambda: _JAX_SHARE * size)
    with profile.selected(machine), free:
        yield


@dataclass(frozen=True)
class Compiled:
    text: str  # The optimised HLO of one device.
    bytes: int  # Arguments, results and temporaries.
    seconds: float  # Of this process's CPU time, for tracing and compiling.


def compile_for_card(function, shared, divided):
    """`function(shared, divided)` on as many cards as JAX has CPU devices, as NetKet shards it.

    `divided` is split along its leading axes. Only the arguments' shapes are used.
    """
    count = jax.device_count()
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=_description(), topology=f"1x1x{count}"
    )
    mesh = jax.sharding.Mesh(topology.devices, ("S",))

    def placed(tree, *axes):
        def spec(x):
            sharding = NamedSharding(mesh, PartitionSpec(*axes[: x.ndim]))
            return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding)

        return jax.tree.map(spec, jax.eval_shape(lambda x: x, tree))

    arguments, started = (placed(shared), placed(divided, "S")), time.process_time()
    with jax.set_mesh(mesh):
        compiled = jax.jit(function).lower(*arguments).compile()
    seconds, sizes = time.process_time() - started, compiled.memory_analysis()
    size = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    return Compiled(compiled.as_text(), size, seconds)
