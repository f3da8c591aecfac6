"""Work whose results must not depend on the devices. `test_devices` runs it in subprocesses."""

import sys

import jax

if __name__ == "__main__" and len(sys.argv) > 2:
    address, rank = f"127.0.0.1:{sys.argv[2]}", int(sys.argv[3])
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )

from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import netket as nk
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import ngd_reblock as rb
import ngd_reblock.netket as rbn
from ngd_reblock._machine import memory
from ngd_reblock.netket._born import _first
from tests.helpers import flat, folded_route, mlp, mlp_params, normal, relative_error
from tests.states import SPINS, Layers, full_sum, spins


def divided(mesh, x):
    x = np.asarray(x)
    spec = PartitionSpec(mesh.axis_names if len(x) % mesh.size == 0 else None)
    return jax.make_array_from_callback(x.shape, NamedSharding(mesh, spec), x.__getitem__)


def core_and_optax(axis_type):
    mesh = jax.make_mesh((jax.device_count(),), ("data",), (axis_type,))
    params = jax.device_get(mlp_params([4, 12, 2]))
    functions = {"a": mlp, "b": lambda p, x: jax.jvp(lambda x: mlp(p, x)[0], (x,), (x,))[1]}
    data = jax.device_get((normal(0, 24, 4), normal(1, 7, 4), normal(2, 24)))
    with jax.set_mesh(mesh):
        a, b, rhs = (divided(mesh, x) for x in data)
        batch, key = {"a": a, "b": b}, jax.random.key(0)

        def update(tx, **rows):
            return tx.update(None, tx.init(params), params, residual_fn=functions, **rows)[0]

        def draw(key, count):
            return {"a": jax.random.normal(key, (count, 4)), "b": jnp.ones((3, 4))}

        block = rb.linearize(functions, params, batch)
        results = {
            "linearize": (block.gram(), block.rmatvec(block.residual)),
            "lstsq": rb.lstsq(a, rhs, key=key, block_size=3, steps=9).x,
            "automatic": update(rb.reblock(chunk_size=4), batch=batch),
        }
        if axis_type == AxisType.Auto:
            results["passes"] = update(
                rb.reblock(1.0, damping=1e-3, block_size=8, rtol=1e-12), batch=batch
            )
            many = {"a": divided(mesh, np.random.default_rng(0).normal(size=(148, 4))), "b": b}
            results["panels"] = update(rb.reblock(1.0, damping=1e-3, block_size=999), batch=many)
            results["streamed"] = update(
                rb.reblock(1.0, damping=0.1, block_size=6, stream_steps=3), draw=draw
            )
        return {name: flat(value) for name, value in results.items()}


def on_fixed_samples(model=None, **options):
    H, state = spins(model, **options)
    samples = np.asarray(SPINS.all_states())[np.random.default_rng(0).integers(64, size=(8, 6))]
    state._samples = divided(jax.sharding.get_mesh(), samples)
    return H, state


def netket_entry_points():
    def direction(H, state, operator=True, **options):
        reblock = rbn.ReBlocK(H if operator else None, diag_shift=1e-3, **options)
        return reblock(state, state.expect_and_grad(H)[1])

    H, state = on_fixed_samples()
    weighted = full_sum(Layers((float, complex)), chunk_size=8)
    sr = nk.optimizer.SR(nk.optimizer.qgt.QGTJacobianDense, rbn.solver(rtol=1e-12), diag_shift=1e-3)
    source = rbn.born_source(state, H)
    results = {
        "one block": direction(H, state),
        "no operator": direction(H, state, operator=False),
        "parameters": direction(*on_fixed_samples(nk.models.RBM(alpha=0.5))),
        "weights and chunks": direction(*weighted, block_size=16, rtol=1e-12),
        "solver": sr(state, state.expect_and_grad(H)[1]),
        "given matrix": rbn.solver()(sr.lhs_constructor(state).to_dense(), flat(state.parameters))[
            0
        ],
        "born rows": source.rows(_first(source._reader.read(), 48)).gram(),
    }
    for rows, width in (("layers", 128), ("recomputed", 32), ("rounded", 64)):
        # A tolerance of its own keeps each from a program that was compiled for another route.
        reblock = rbn.ReBlocK(H, diag_shift=1e-3, rtol=1e-12 + width * 1e-16)
        with folded_route(rows, width):
            results[rows] = reblock(state, state.expect_and_grad(H)[1])
        assert reblock.plan.route == "folded"
        assert relative_error(flat(results[rows]), flat(results["one block"])) < 1e-8
    return {name: flat(value) for name, value in results.items()}


def check_processes_agree_on_memory():
    with mock.patch.object(memory, "_own_memory", lambda: (8 + jax.process_index()) << 30):
        jax.jit(memory.agree)()
    assert memory.device_memory() >> 30 == 4  # The smaller, and both are on one host.


def driver(**options):
    H, state = spins()
    return rbn.VMC_ReBlocK(
        H, optax.sgd(0.01, momentum=0.5), variational_state=state, momentum=0.8, **options
    )


def results():
    return core_and_optax(AxisType.Auto) | netket_entry_points()


if __name__ == "__main__":
    if jax.process_count() > 1:
        check_processes_agree_on_memory()
    folder, found = Path(sys.argv[1]), results()
    if jax.process_count() == 1:
        for name, value in core_and_optax(AxisType.Explicit).items():
            assert relative_error(value, found[name]) < 1e-8, name
    streamed = driver(stream_steps=2, block_size=8)
    streamed.run(1, show_progress=False)
    assert streamed.preconditioner.info.status == rb.Status.OK

    resumed = driver()
    rbn.restore(folder / "single", resumed)
    found["restored"] = flat((resumed.state.parameters, resumed.preconditioner.warm_start))
    resumed.run(2, show_progress=False, callback=rbn.Checkpoint(folder / "many"))
    found["saved"] = flat((resumed.state.parameters, resumed.preconditioner.warm_start))
    if jax.process_index() == 0:
        np.savez(folder / "results.npz", **found)
