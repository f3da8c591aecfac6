"""What the plan chooses, and the memory that it counts. Nothing here is run, only compiled."""

import jax
import jax.numpy as jnp
import pytest

from examples.vmc.networks import ResNet, Transformer
from ngd_reblock._machine import memory, profile
from ngd_reblock._machine.devices import Devices
from ngd_reblock._rows.rows import Rows, centre
from ngd_reblock._solvers.plan import planned_system
from ngd_reblock._solvers.problem import Accuracy, Settings
from ngd_reblock._tracing.terms import Term
from tests.helpers import mlp, mlp_params


def network(model):
    shapes = jax.eval_shape(model.init, jax.random.key(0), jnp.ones((1, model.side**2)))
    return (lambda p, x: model.apply(p, x[None])), shapes, model.side**2, True


def dense(*widths):
    return mlp, jax.eval_shape(lambda: mlp_params(widths)), widths[0], False


def laplacian(*widths):
    return (lambda p, x: jnp.trace(jax.hessian(lambda x: mlp(p, x)[0])(x)), *dense(*widths)[1:])


def traced(case, points, **settings):
    """The plan, and the traced solve."""
    function, params, width, is_wavefunction = case
    leaves, structure = jax.tree.flatten(params)
    plans = []

    def solve(leaves, batch):
        term = Term(
            lambda p, x: function(structure.unflatten(p), x), batch, jnp.full(points, 1 / points)
        )
        chosen = (
            Settings(**settings)
            if is_wavefunction
            else Settings(**settings, accuracy=Accuracy.DIRECT)
        )
        finish = (centre, float) if is_wavefunction else (Rows.weighted,)
        system = planned_system([term], leaves, chosen, Devices(), *finish)
        plans.append(system.plan)
        return system.factorise(jnp.array(1e-4)).solve(system.rows.residual, leaves)[:2]

    program = jax.jit(solve).trace(leaves, jax.ShapeDtypeStruct((points, width), float))
    return plans[0], program


@pytest.fixture
def gigabytes(monkeypatch):
    return lambda amount: monkeypatch.setattr(memory, "device_memory", lambda: amount * 1e9)


SMALL = Transformer(side=4, layers=1, width=32, heads=2)
TRIAL = dict(accuracy=Accuracy.ROUGH)
CHOICES = {
    "transformer": (lambda: network(Transformer(layers=2)), 1024, 24, {}, "folded", "layers"),
    "a trial": (lambda: network(Transformer(layers=2)), 1024, 24, TRIAL, "folded", "rounded"),
    "a small trial": (lambda: network(SMALL), 512, 24, TRIAL, "folded", "layers"),
    "more samples": (lambda: network(Transformer(layers=2)), 4096, 24, {}, "folded", "rounded"),
    "many passes": (lambda: network(SMALL), 16_384, 3, {}, "folded", "rounded"),
    "too many for layers": (lambda: network(SMALL), 100_000, 4, {}, "folded", "recomputed"),
    "no operator": (
        lambda: network(Transformer(layers=2)),
        1024,
        24,
        dict(accuracy=Accuracy.FULL),
        "folded",
        "layers",
    ),
    "ResNet": (lambda: network(ResNet()), 1024, 24, {}, "folded", "layers"),
    "wide dense layers": (lambda: dense(32, 256, 256, 1), 2048, 24, {}, "one_block", "stored"),
    "few parameters": (lambda: dense(4, 16, 1), 4096, 24, {}, "parameters", "dense"),
    "a wide PINN in five dimensions": (
        lambda: laplacian(5, *[200] * 4, 1),
        8000,
        12,
        {},
        "folded",
        "layers",
    ),
}


@pytest.mark.parametrize("name", CHOICES)
def test_the_route_follows_the_sizes_and_the_memory(name, gigabytes):
    case, points, available, settings, *expected = CHOICES[name]
    gigabytes(available)
    plan, _ = traced(case(), points, **settings)
    assert [plan.route, plan.rows] == expected
    assert plan.gigabytes < available


@pytest.mark.parametrize(
    ("machine", "points", "expected"),
    [
        (profile.GPU, 256, ["one_block", "stored"]),
        (profile.CONSUMER_GPU, 256, ["folded", "rounded"]),
        (profile.GPU, 8192, ["folded", "rounded"]),
    ],
    ids=["small batch", "little float64", "large batch"],
)
def test_a_gpu_writes_the_jacobian_out_only_where_that_is_quicker(
    machine, points, expected, gigabytes, monkeypatch
):
    gigabytes(18)
    monkeypatch.setattr(profile, "current", lambda: machine)
    plan, _ = traced(network(ResNet()), points, **TRIAL)
    assert [plan.route, plan.rows] == expected


def test_a_size_that_cannot_fit_is_refused_with_the_amount_and_the_mend(gigabytes):
    gigabytes(1)
    with pytest.raises(MemoryError, match=r"needs \d+\.\d GB, and a device has 1.0 GB. Use fewer"):
        traced(network(SMALL), 10**6)


ROUTES = {
    "one_block, stored": (lambda: laplacian(2, 128, 128, 128, 1), 6000, 24, {}),
    "parameters, dense": (lambda: dense(8, 40, 40, 1), 30_000, 24, {}),
    "blocks, stored": (lambda: laplacian(2, 128, 128, 1), 30_000, 24, dict(block_size=1024)),
    "folded, layers": (lambda: network(SMALL), 1024, 24, {}),
    "folded, rounded": CHOICES["many passes"][:4],
    "folded, recomputed": CHOICES["too many for layers"][:4],
}


@pytest.mark.slow
@pytest.mark.parametrize("machine", ["CPU", "GPU"])
def test_the_memory_count_is_within_a_factor_of_two_of_the_compilers(machine, gigabytes):
    ratios = {}
    with profile.selected(getattr(profile, machine)):
        for name, (case, points, available, settings) in ROUTES.items():
            gigabytes(available)
            route, rows = name.split(", ")
            if machine == "GPU":  # Left to choose, a GPU writes the smaller Jacobians out.
                settings = settings | dict(route=route, rows=rows)
            plan, program = traced(case(), points, **settings)
            assert (plan.route, plan.rows) == (route, rows)
            usual = dict(xla_backend_optimization_level=3, xla_llvm_disable_expensive_passes=False)
            actual = program.lower().compile(usual).memory_analysis().temp_size_in_bytes
            ratios[name] = round(plan.gigabytes * 1e9 / actual, 2)
    assert all(0.5 < ratio < 2 for ratio in ratios.values()), ratios


def test_a_batch_that_a_direct_route_could_take_gets_as_many_digits(gigabytes):
    for available in (80, 4):
        gigabytes(available)
        plan, _ = traced(laplacian(50, 128, 128, 128, 1), 4000)
        assert not plan.makes_passes or plan.rtol <= 1e-6
