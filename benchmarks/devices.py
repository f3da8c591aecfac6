"""Per-device work of one compiled natural-gradient step, on 1, 2, 4 and 8 devices.

XLA's own cost analysis counts a loop's body once and LAPACK calls not at all, so this reads the
optimised program's text. It counts products, factorisations and triangular solves.
"""

import math
import re
from collections import Counter
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import ngd_reblock as rb
from benchmarks import harness
from examples.pinn.training import init_mlp, mlp
from ngd_reblock._machine import memory as machine_memory

COLLECTIVES = ("all-gather", "all-reduce", "all-to-all", "collective-permute", "reduce-scatter")
INSTRUCTION = re.compile(r"\s*(?:ROOT )?(%\S+) = (.*?) ([a-z\-]+)\((.*)")


def shapes_in(text):
    """Each array in an HLO type, as its bytes for each entry and its shape."""
    found = re.findall(r"[a-z]+(\d+)\[([\d,]*)\]", text)
    return [(int(bits) // 8, [int(n) for n in sizes.split(",") if n]) for bits, sizes in found]


def flops_of(operation, rest, result, operands):
    if operation == "dot":
        axes = re.search(r"lhs_contracting_dims={([\d,]*)}", rest)[1].split(",")
        return 2 * math.prod(result) * math.prod(operands[0][int(axis)] for axis in axes if axis)
    if "potrf" in rest:
        return math.prod(result) * result[-1] / 3
    return math.prod(result) * operands[0][-1] if "trsm" in rest else 0


def count(program, passes):
    computations = dict(re.findall(r"^(?:ENTRY )?(%\S+) \(.*?{\n(.*?)^}", program, re.M | re.S))
    largest = 0

    def total(name):
        nonlocal largest
        sums, shapes = Counter(), {}
        for label, types, operation, rest in INSTRUCTION.findall(computations[name]):
            arrays = shapes_in(types)
            shapes[label] = arrays[0][1] if arrays else []
            sizes = [width * math.prod(shape) for width, shape in arrays]
            largest = max([largest, *sizes])
            operands = [shapes[x] for x in re.findall(r"%[\w.\-]+", rest) if x in shapes]
            sums["flops"] += flops_of(operation, rest, shapes[label], operands)
            sums["communicated"] += sum(sizes) * (operation in COLLECTIVES)
            for inner in re.findall(r"(?:calls|body|to_apply)=(%[\w.\-]+)", rest):
                known = re.search(r'"known_trip_count":{"n":"(\d+)"', rest)
                trips = int(known[1]) if known else 1
                if operation == "while" and not known:
                    # The loops of unknown length: passes, and retries that a sound matrix skips.
                    trips = 0 if "potrf" in computations[inner] else passes
                sums.update({key: trips * value for key, value in total(inner).items()})
        return sums

    sums = total(re.search(r"^ENTRY (%\S+)", program, re.M)[1])
    return {"flops": sums["flops"], "communicated": sums["communicated"], "largest": largest}


def figures(devices, points, width, **settings):
    mesh = Mesh(np.array(jax.devices()[:devices]), ("data",))
    params = jax.eval_shape(lambda: init_mlp(jax.random.key(0), [32, width, width, 1]))
    batch = jax.ShapeDtypeStruct(
        (points, 32), jnp.float64, sharding=NamedSharding(mesh, PartitionSpec("data"))
    )
    tx = rb.scale_by_reblock(damping=1e-4, **settings)

    def step(params, state, batch):
        return tx.update(None, state, params, residual_fn=mlp, batch=batch)

    compiled = jax.jit(step).lower(params, jax.eval_shape(tx.init, params), batch).compile()
    memory = compiled.memory_analysis()
    held = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return count(compiled.as_text(), settings.get("passes", 1)) | {"memory": held}


# Nothing is run, so the plan may count on a card's memory, and not on a 64th of this machine's.
@mock.patch.object(machine_memory, "device_memory", lambda: 80 * 10**9)
def main():
    jax.config.update("jax_num_cpu_devices", 64)
    options = harness.start(__doc__)
    few = (1, 2, 4, 8) if options.full else (1, 4)
    cases = [
        ("One block", 2048, 256, dict(block_size=2048), few),
        ("One block, dense", 2048, 256, dict(block_size=2048, dense=True), few),
        ("20 passes", 16384, 256, dict(block_size=1024, passes=20), few),
        ("30 passes, 1e6 parameters", 102_400, 984, dict(block_size=4096, passes=30), (8, 64)),
    ]
    columns = ("Solve", "Samples", "Devices", "Gflop", "Share", "Memory, MB", "Communicated, MB")
    table = harness.Table(options, "devices", *columns)
    for name, points, width, settings, counts in cases:
        found = [figures(devices, points, width, **settings) for devices in counts]
        for devices, row in zip(counts, found):
            share = f"{row['flops'] / found[0]['flops']:.0%}"
            sizes = (f"{row[key] / 1e6:,.0f}" for key in ("memory", "communicated"))
            table.add(name, points, devices, f"{row['flops'] / 1e9:,.1f}", share, *sizes)


if __name__ == "__main__":
    main()
