"""Whole calls with an empty compilation cache, each in a new process, and a warm step of `fit`.

`--release` names a checkout of another version of this package, which then takes turns with ours.
"""

import os
import sys
import time
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import harness

NET = nn.Sequential([nn.Dense(20, param_dtype=float), jnp.tanh, nn.Dense(1, param_dtype=float)])
WARM_STEPS = 100


def u(params, x):
    return NET.apply(params, x[None])[0]


def tutorial_fit(rb):
    def equation(params, x):
        return jax.grad(jax.grad(u, 1), 1)(params, x) + jnp.pi**2 * jnp.sin(jnp.pi * x)

    def draw(key):
        return {"equation": jax.random.uniform(key, (64,)), "ends": jnp.array([0.0, 1.0])}

    problem = ({"equation": equation, "ends": u}, NET.init(jax.random.key(0), jnp.zeros(1)))
    fit = partial(rb.fit, *problem, draw=draw, steps=200, progress=False)
    return [partial(fit, key=jax.random.key(seed)) for seed in (1, 2)]


def march(rb):
    def draw(key):
        return {"ode": jax.random.uniform(key, (50,)), "start": jnp.zeros(1)}

    equations = {
        "ode": lambda u, t: jax.grad(u)(t) + 5 * jnp.sin(5 * t) * u(t),
        "start": lambda u, t: u(t) - 1,
    }
    problem = (u, NET.init(jax.random.key(0), jnp.zeros(1)), equations)
    run = partial(rb.march, *problem, span=(0, 4), draw=draw, tol=1e-4, progress=False)
    return [partial(run, key=jax.random.key(seed)) for seed in (1, 2)]


def readme_ground_state(rb):
    import netket as nk

    from ngd_reblock.netket import ground_state

    hilbert = nk.hilbert.Spin(0.5, 10)
    H = nk.operator.Ising(hilbert, nk.graph.Chain(10), h=1.0)
    parts = (nk.sampler.MetropolisLocal(hilbert), nk.models.RBM(alpha=4))
    states = [nk.vqs.MCState(*parts, n_samples=256, seed=seed) for seed in (1, 2)]
    return [partial(ground_state, H, state, steps=100, progress=False) for state in states]


CALLS = {"fit": tutorial_fit, "march": march, "ground_state": readme_ground_state}


def package(folder):
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    jax.config.update("jax_enable_compilation_cache", False)
    sys.path.insert(0, os.path.abspath(folder))
    import ngd_reblock

    if not ngd_reblock.__file__.startswith(sys.path[0]):
        raise FileNotFoundError(f"{folder} has no ngd_reblock.")
    return ngd_reblock


def two_calls(name, folder):
    """The seconds of each call, and the programs that each compiled."""
    calls, compiled, seconds, counts = CALLS[name](package(folder)), [], [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    for call in calls:
        compiled.clear()
        seconds.append(harness.clock(call))
        counts.append(sum(compiled))
    return *seconds, *counts


def burgers_step(folder):
    """The median milliseconds of a step, from the times between `fit`'s checks."""
    rb, times = package(folder), []
    from examples.pinn.burgers import problem

    key, note = jax.random.key(0), lambda *_: times.append(time.perf_counter())
    options = dict(draw=problem.draw, key=key, steps=WARM_STEPS, callback=note, progress=False)
    rb.fit(problem.residuals, problem.init(key), **options)
    return (1e3 * np.median(np.diff(times)) / 10,)


def in_turns(options, function):
    def alone(folder):
        with harness.new_process() as process:
            return process.apply(function, (folder,))

    folders = {"This version": ".", **({"Release": options.release} if options.release else {})}
    contenders = {name: partial(alone, folder) for name, folder in folders.items()}
    found = harness.take_turns(contenders, 3 if options.full else 1)
    return {name: np.median(rows, axis=0).tolist() for name, rows in found.items()}


if __name__ == "__main__":
    options = harness.start(__doc__, (*CALLS, "burgers"), release="")
    columns = ("First call, s", "Second call, s", "Programs, first", "Programs, second")
    table = harness.Table(options, "startup", "Call", "Version", *columns)
    for name in (name for name in options.only if name in CALLS):
        for version, row in in_turns(options, partial(two_calls, name)).items():
            table.add(name, version, *row)
    if "burgers" in options.only:
        table = harness.Table(options, "startup_step", "Version", "A warm step on Burgers, ms")
        for version, row in in_turns(options, burgers_step).items():
            table.add(version, *row)
