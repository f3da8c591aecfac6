"""Estimates for an H100, from compiling whole steps for it on a machine with no GPU.

It needs the `h100` extra. `JAX_NUM_CPU_DEVICES=4` compiles for four cards. With `--full`, the
iterations of the 6×6 solves are counted in a real step on the CPU, under the GPU's plan.
`--samples` picks one size for those.
"""

import os
from functools import cache
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp

from benchmarks import harness
from benchmarks.gpu import card
from benchmarks.gpu.programs import Lattice, fit_step
from benchmarks.vmc import cases, large
from examples.vmc.networks import ResNet, Transformer
from ngd_reblock._machine import profile
from ngd_reblock._solvers import plan

COLUMNS = ("Program", "Plan", "Launches", "In an iteration", "Iterations", "Gflop, float64")
COLUMNS += ("Gflop, float32", "GB moved", "GB held", "Compiling, s", "Estimate, ms")
SMALL = Transformer(4, 2, 24, 4)
_PEER_CHUNK = 1024  # Samples that `VMC_SR` differentiates at a time, on each device.


def add(table, label, program, model=None):
    """Compile a program and add its row. Given the `model`, its iterations are counted."""
    counted, iterations = program.count(), None
    if model and counted.option.iterations:
        iterations = iterations_taken(model, program.divided[0].shape[0], counted.option)
    option, total = counted.option, counted.typical(iterations)
    iterations = iterations or (option and option.iterations and f"about {option.iterations:.0f}")
    plan = (
        ", ".join(str(x) for x in (option.route, option.rows, option.width) if x) if option else ""
    )
    launches = (counted.launches, counted.launches_in_an_iteration or "", iterations or "")
    flops = (total["float64"], total["float32"] + total["tf32"])
    giga = [
        f"{x / 1e9:,.{int(x < 1e11)}f}" for x in (*flops, total["bytes"], counted.compiled.bytes)
    ]
    giga[-1] += " (too much)" * (counted.compiled.bytes > card.MEMORY)
    estimate = f"{1e3 * total['seconds']:,.1f}"
    table.add(label, plan, *launches, *giga, round(counted.compiled.seconds), estimate)


trained = cache(large.train)


@cache
def iterations_taken(model, samples, option):
    """In one real step with this plan, from the trained start of `vmc.large`."""
    with profile.selected(profile.CPU):
        parameters, chains = trained(model)
        driver = large.make_driver(large.DRIVER, model, samples)
        cases.load_parameters(driver.state, parameters)
        driver.state.sampler_state = driver.state.sampler_state.replace(σ=jnp.asarray(chains))
        with mock.patch.object(plan, "cheapest", lambda problem: option):
            driver.run(1, show_progress=False)
    return int(driver.info["passes"])


def solves(options, model):
    """At 1,024 samples, `rb.sr` and NetKet's own solves are there too."""
    table = harness.Table(options, f"gpu_{type(model).__name__.lower()}", *COLUMNS)
    model, sizes = (model, (256, 1024, 8192)) if options.full else (SMALL, (1024,))
    for samples in [options.samples] if options.samples else sizes:
        problem = Lattice(model, samples)
        counting = model if options.full else None
        add(table, f"`VMC_ReBlocK`, {samples:,}", problem.solve(), counting)
        add(table, f"Plain minSR, {samples:,}", problem.minsr())
        if samples == 1024:
            add(table, "`rb.sr`, 1,024", problem.sr(), counting)
            add_netkets_solves(table, problem)


def add_netkets_solves(table, problem):
    chunk_size = min(_PEER_CHUNK, problem.state.n_samples // jax.device_count())
    for label, on_the_fly in (("dense kernel", False), ("on the fly", True)):
        program = problem.vmc_sr(on_the_fly=on_the_fly, chunk_size_bwd=chunk_size)
        add(table, f"`VMC_SR`, {label}", program)


def whole_step(options, name, model, samples, memory):
    problem = Lattice(*((model, samples) if options.full else (SMALL, 1024)))
    table = harness.Table(options, f"gpu_{name}_{jax.device_count()}", *COLUMNS)
    with card.planning(size=memory):
        add(table, "`VMC_ReBlocK`, sampling", problem.sampling(is_ours=True))
        add(table, "`VMC_ReBlocK`, local energies", problem.local_energies(is_ours=True))
        add(table, "`VMC_ReBlocK`, their check", problem.float32_check())
        add(table, "`VMC_ReBlocK`, solve", problem.solve())
        if jax.device_count() > 1:
            add(table, "`rb.sr`", problem.sr())
    add(table, "`VMC_SR`, sampling", problem.sampling(is_ours=False))
    add(table, "`VMC_SR`, local energies", problem.local_energies(is_ours=False))
    add_netkets_solves(table, problem)
    print(f"The model has {problem.state.n_parameters:,} parameters.")


def pinn(options):
    table = harness.Table(options, f"gpu_pinn_{jax.device_count()}", *COLUMNS)
    for width in (64, 256) if options.full else (16,):
        add(table, f"`fit`, width {width}", fit_step([2, width, width, width, 1], 4096))


PARTS = {
    "transformer": lambda options: solves(options, Transformer()),
    "resnet": lambda options: solves(options, ResNet()),
    "tutorial": lambda options: whole_step(options, "tutorial", Transformer(10), 4096, 24e9),
    "million": lambda options: whole_step(
        options, "million", Transformer(10, 7, 120, 10), 16_384, card.MEMORY
    ),
    "pinn": pinn,
}

if __name__ == "__main__":
    options = harness.start(__doc__, PARTS, samples=0)
    with card.planning():
        for part in options.only:
            PARTS[part](options)
