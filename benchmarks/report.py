"""Check our update against NetKet's on this machine's devices, and time the headline cases.

It takes about ten minutes. Paste its tables into a bug report, or to tell us how a GPU does.
"""

import importlib.metadata
import os
import platform
import sys
from functools import partial

# Two contenders share the device, so neither may claim most of its memory at the start.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks import harness
from benchmarks.vmc import cases, large
from examples import common
from examples.vmc.networks import ResNet, Transformer

PACKAGES = ("ngd_reblock", "jax", "jaxlib", "netket", "flax", "optax")
OURS = large.DRIVER
TOLERANCE = 1e-6
# The route that we time on the lattice, which a small network or a tight `rtol` would not choose.
FOLDED = dict(route="folded", rows="rounded")


def lattice(model, samples, *peers):
    return lambda name, **changes: large.make_driver(name, model, samples, **changes), peers


def chain(case, *peers):
    def make(name, **changes):
        return cases.make_driver(name, cases.CASES[case], **changes)

    return make, peers


def checked_cases():
    """Small networks, on which NetKet's dense solve is quick."""
    return {
        "Dense network": (*chain("quick", cases.KERNEL), {}),
        "Transformer": (*lattice(Transformer(4, 2, 24, 4), 256, large.KERNEL), FOLDED),
        "ResNet": (*lattice(ResNet(4, 1, 24), 256, large.ONE_BY_ONE), FOLDED),
    }


def timed_cases():
    """On a CPU, NetKet's fastest mode is known. Elsewhere, both of its kernels race."""
    on_cpu = jax.default_backend() == "cpu"
    both = (large.FLY, large.KERNEL)
    chained = (cases.CHUNKED, cases.KERNEL)
    return {
        "Dense network, 2,048 samples": chain("mlp32", *(chained[:1] if on_cpu else chained)),
        "Transformer, 1,024 samples": lattice(Transformer(), 1024, *(both[:1] if on_cpu else both)),
        "ResNet, 1,024 samples": lattice(
            ResNet(), 1024, *((large.ONE_BY_ONE,) if on_cpu else both)
        ),
    }


def difference(make, peer, settings):
    """Between the two updates from one state and one seed, relative to NetKet's."""
    drivers = make(OURS, rtol=TOLERANCE / 1000, **settings), make(peer)
    updates = []
    for driver in drivers:
        driver.state.sampler_state = drivers[1].state.sampler_state
        driver.reset_step()
        updates.append(ravel_pytree(driver.compute_loss_and_update()[1])[0])
    error = np.linalg.norm(updates[0] - updates[1]) / np.linalg.norm(updates[1])
    return drivers[0].preconditioner.plan.route, float(error)


def step_times(make, peers, seconds):
    """Median steps from the same trained parameters, in turns. A peer may not fit in memory."""
    ours = make(OURS)
    ours.state.n_samples, samples = 256, ours.state.n_samples
    ours.run(large.HEAD_START, show_progress=False)
    ours.state.n_samples = samples
    drivers = {OURS: ours} | {name: make(name) for name in peers}
    for name in peers:
        cases.load_parameters(drivers[name].state, ours.state.parameters)
    steps = {name: partial(cases.step_less_compiling, driver) for name, driver in drivers.items()}
    times = harness.take_turns(steps, 1, 10, seconds)
    return {name: float(np.median(taken[1:] or taken)) for name, taken in times.items()}


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="one tiny case, to try the command")
    options = common.start(parser)
    machine = harness.Table(options, "report_machine", "Devices", "Python", *PACKAGES)
    devices = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    machine.add(devices, platform.python_version(), *map(importlib.metadata.version, PACKAGES))

    checked, timed = checked_cases(), timed_cases()
    if options.quick:
        checked = {"Dense network": checked["Dense network"]}
        timed = {label: case[:2] for label, case in checked.items()}
    table = harness.Table(options, "report_answers", "Update", "Route", "Difference", "Agrees")
    all_agree = True
    for label, (make, (peer,), settings) in checked.items():
        route, error = difference(make, peer, settings)
        all_agree &= error < TOLERANCE
        table.add(label, route, error, "yes" if error < TOLERANCE else "NO")
    if not all_agree:
        sys.exit("Our update is not NetKet's on this device, so nothing was timed. Please tell us.")

    columns = ("A step", f"{OURS}, s", "NetKet's fastest", "Its step, s", "Speed-up")
    table = harness.Table(options, "report_speed", *columns)
    for label, (make, peers) in timed.items():
        times = step_times(make, peers, seconds=60)
        ours, best = times.pop(OURS), min(times, key=times.get, default=None)
        cells = (best, times[best], times[best] / ours) if best else ("out of memory", "", "")
        table.add(label, ours, *cells)


if __name__ == "__main__":
    main()
