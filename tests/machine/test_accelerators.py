"""What can be shown about GPUs without one: their code paths, on a CPU."""

import re
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from unittest import mock

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import optax
import pytest

import ngd_reblock as rb
from ngd_reblock import _trees as trees
from ngd_reblock._machine import profile
from ngd_reblock._solvers.problem import Settings
from ngd_reblock._vmc.direction import Hyperparameters
from ngd_reblock.netket import ReBlocK, VMC_ReBlocK, born_source, solver
from ngd_reblock.netket._sampling.batches import BatchReader
from tests.helpers import folded_route, mlp_params, normal, relative_error
from tests.states import CASES, spins

KEY = jax.random.key(0)
PARAMS = mlp_params([4, 12, 1], np.float32)
A, B = normal(0, 400, 4, dtype=np.float32), normal(1, 400, dtype=np.float32)


def network(params, x):
    """Its own products ask for HIGH, so any left at the default are the library's."""
    for layer in params:
        x = jnp.tanh(jnp.matmul(x, layer["w"], precision="high") + layer["b"])
    return x


def draw(key, count):
    return jax.random.normal(key, (count, 4), jnp.float32)


def optax_step(rows, **options):
    tx = rb.reblock(**options)
    return lambda: tx.update(None, tx.init(PARAMS), PARAMS, residual_fn=network, **rows)


def netket_step(route, operator=True, **settings):
    def step():
        reblock = ReBlocK(H if operator else None)
        reader, wavefunction = reblock._bind(STATE)
        batch = BATCH if operator else BATCH._replace(energies=None)
        params, controls = STATE.parameters, Hyperparameters(*jnp.full(3, 0.1))
        given = dict(previous=params, hyper=controls, gradient=params)
        direction, _ = wavefunction.step(Settings(**settings), STATE.variables, batch, **given)
        assert direction.plan.route == route
        return direction

    return step


class Wavefunction(nn.Module):
    """Its own products ask for HIGH too."""

    @nn.compact
    def __call__(self, x):
        options = dict(precision="high", param_dtype=float)
        x = jnp.tanh(nn.Conv(24, (3,), padding="CIRCULAR", **options)(x[..., None].astype(float)))
        x = jnp.tanh(nn.Conv(24, (3,), padding="CIRCULAR", **options)(x))
        return jnp.tanh(nn.Dense(8, **options)(x.sum(-2))).sum(-1)


H, STATE = spins(Wavefunction())
BORN = born_source(STATE, H)
BLOCK = BORN.draw(KEY, 48)
BATCH = BORN._reader.read()
STREAM = dict(key=KEY, block_size=3, steps=5)
PATHS = {
    "reblock": lambda: rb.lstsq(A, B, tol=1e-3, **STREAM),
    "rbk": lambda: rb.lstsq(A, B, method="rbk", **STREAM),
    "sgd": lambda: rb.lstsq(A, B, method="sgd", step_size=0.1, **STREAM),
    "kdpp": lambda: rb.lstsq(A, B, sampler="kdpp", **STREAM),
    "network": lambda: rb.solve(
        rb.sources.Jacobian(network, PARAMS, draw), sampler="pooled_kdpp", **STREAM
    ),
    "optax, one block": optax_step(dict(batch=A[:30])),
    "optax, passes": optax_step(dict(batch=A), block_size=16),
    "optax, parameters": optax_step(dict(batch=A)),
    "optax, streamed": optax_step(dict(draw=draw), block_size=4, stream_steps=3),
    "solver": lambda: solver(block_size=2)(A[:4, :, None].sum(-1), B[:4]),
    "netket, one block": netket_step("one_block", block_size=48),
    "netket, passes": netket_step("blocks", block_size=8),
    "netket, layers": folded_route("layers", 128)(netket_step("folded", rtol=1e-3)),
    "netket, recomputed": folded_route("recomputed", 16)(netket_step("folded", rtol=1e-4)),
    "netket, no operator": netket_step("one_block", operator=False, block_size=48),
    "netket, Born rows": lambda: BORN.rows(BLOCK).gram(),
}


@pytest.fixture(scope="module", autouse=True)
def as_on_a_gpu():
    with profile.selected(profile.GPU):
        yield


def lowered_for_cuda(function):
    return jax.jit(function).trace().lower(lowering_platforms=("cuda",)).as_text()


def precisions(program):
    products = re.findall(r"stablehlo.(?:dot_general|convolution).*", program)
    return {(re.findall(r"HIGHEST|HIGH", product) or ["DEFAULT"])[0] for product in products}


@pytest.mark.parametrize("path", PATHS)
def test_it_lowers_for_cuda_with_no_callback_and_at_highest_precision(path):
    program = lowered_for_cuda(PATHS[path])
    assert "callback" not in program
    assert "lapack" not in program
    assert precisions(program) - {"HIGH"} == {"HIGHEST"}


@pytest.mark.parametrize("path", ["optax, one block", "netket, one block"])
def test_a_product_at_the_default_precision_would_be_seen(path, monkeypatch):
    monkeypatch.setattr(trees, "HIGHEST", None)
    with profile.selected(replace(profile.GPU, truncates=False)):
        assert "DEFAULT" in precisions(lowered_for_cuda(PATHS[path]))


def plain_network(params, x):
    return jnp.sum(jnp.tanh(x @ params[0]["w"]))


def plain_vmc_step():
    reblock = ReBlocK(H)
    reader, wavefunction = reblock._bind(RBM_STATE)
    params, variables = RBM_STATE.parameters, RBM_STATE.variables
    batch = BATCH._replace(energies=reader.energies_at(variables, BATCH.samples))
    given = dict(previous=params, hyper=Hyperparameters(*jnp.full(3, 0.1)))
    return wavefunction.step(Settings(), variables, batch, **given)[0].update


def plain_optax_step():
    tx = rb.reblock()
    return tx.update(None, tx.init(PARAMS), PARAMS, residual_fn=plain_network, batch=A[:30])


RBM_STATE = spins(nk.models.RBM(param_dtype=np.float32))[1]


@pytest.mark.parametrize("step", [plain_optax_step, plain_vmc_step])
def test_a_models_own_products_avoid_tf32_unless_the_user_has_chosen(step):
    """On an H100, TF32 left errors of 1e-3 and more in a float32 model's update."""
    assert precisions(lowered_for_cuda(step)) == {"HIGHEST"}
    with jax.default_matmul_precision("high"):
        assert "HIGH" in precisions(lowered_for_cuda(step))


def test_local_energies_in_float64_avoid_cudnn_and_equal_netkets():
    reader = BatchReader(STATE, H)
    assert "stablehlo.convolution" not in lowered_for_cuda(lambda: reader.read().energies)
    assert relative_error(reader.read().energies, STATE.local_estimators(H).data) < 1e-12


@pytest.mark.parametrize(
    ("case", "options"),
    [("convolutions", {}), ("RBM, holomorphic", dict(block_size=7)), ("transformer", {})],
)
def test_the_update_is_netkets_sr(case, options):
    H, state = CASES[case][0]()
    _, gradient = state.expect_and_grad(H)
    qgt = nk.optimizer.qgt.QGTJacobianDense(state, diag_shift=1e-3, mode=CASES[case][2])
    update = ReBlocK(H, diag_shift=1e-3, rtol=1e-11, **options)(state, gradient)
    assert relative_error(update, qgt.solve(nk.optimizer.solver.cholesky, gradient)[0]) < 1e-8


@contextmanager
def transfers():
    """Refuses implicit writes, and lists the reads, which JAX's guard cannot see on a CPU."""
    kind, reads = type(A), []

    def noting(function):
        def noted(x, *arguments, **options):
            if isinstance(x, kind):
                reads.append(x.shape)
            return function(x, *arguments, **options)

        return noted

    with (
        jax.transfer_guard("disallow"),
        mock.patch.object(kind, "_value", property(noting(kind._value.fget))),
        mock.patch.multiple(np, asarray=noting(np.asarray), array=noting(np.array)),
    ):
        yield reads


@pytest.mark.parametrize(
    "read", [float, bool, jax.device_get, lambda x: np.asarray(x), lambda x: x.item()]
)
def test_a_planted_transfer_would_be_seen(read):
    x = B[0]
    with transfers() as reads:
        read(x)
        with pytest.raises(jax.errors.JaxRuntimeError, match="host-to-device"):
            jnp.sin(np.ones(1))
    assert reads


def test_optax_and_core_steps_make_no_transfer():
    tx, kaczmarz = rb.reblock(), rb.Kaczmarz(rb.sources.matrix(A, B), block_size=3)
    step = jax.jit(lambda p, s, x: tx.update(None, s, p, residual_fn=network, batch=x))
    state, run, batch = tx.init(PARAMS), kaczmarz.init(KEY), A[:30]
    for watch in (nullcontext, transfers):
        with watch() as reads:
            _, state = step(PARAMS, state, batch)
            run = kaczmarz.run(kaczmarz.step(run)[0], 3)
    assert (reads, state.count, run.steps) == ([], 2, 8)


@pytest.mark.parametrize("options", [{}, dict(stream_steps=2, block_size=8)])
def test_a_vmc_step_reads_only_scalars_and_compiles_once(options, caplog):
    driver = VMC_ReBlocK(H, optax.sgd(0.01), variational_state=spins()[1], momentum=0.9, **options)
    driver.run(2, show_progress=False)
    with transfers() as reads, jax.log_compiles():
        for _ in range(2):
            driver.reset_step()
            driver.update_parameters(driver.compute_loss_and_update()[1])
    assert "Compiling" not in caplog.text
    assert set(reads) == {()}


@contextmanager
def waits():
    """Lists each `device_get` that has arrays to wait for, and each other read of an array."""
    get, found = jax.device_get, []

    def noted(tree):
        before = len(reads)
        values = get(tree)
        found.extend(["device_get"] * (len(reads) > before))
        del reads[before:]
        return values

    with transfers() as reads, mock.patch.object(jax, "device_get", noted):
        yield found
    found += reads


@pytest.mark.parametrize("optimizer", [optax.sgd(0.01), None], ids=["given rate", "automatic"])
def test_a_vmc_step_waits_for_the_device_once(optimizer):
    """With all that a large model gets: float32 energies and rows, iterations and blurring."""
    eager = replace(profile.GPU, least_for_float32=0)
    with profile.selected(eager), folded_route("rounded", 128):
        state = spins(Wavefunction())[1]
        driver = VMC_ReBlocK(H, optimizer, variational_state=state, diag_shift=1e-2, rtol=1e-2)
        with mock.patch.object(driver.preconditioner, "_troubles") as troubles:
            driver.run(1, show_progress=False)
            with waits() as found:
                driver.reset_step()
                driver.update_parameters(driver.compute_loss_and_update()[1])
    plan = driver.preconditioner.plan
    assert (plan.precision, plan.rows, troubles.warn.called) == ("float32", "rounded", False)
    assert found == ["device_get"]
