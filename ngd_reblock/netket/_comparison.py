"""Our step beside NetKet's on this machine: first the answer, and then the time."""

import importlib.metadata
import platform
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._trees import Tree
from ngd_reblock.netket._sampling.precision import MOST_ROUNDING
from ngd_reblock.netket._wavefunction import LogPsi

PACKAGES = ("ngd_reblock", "jax", "jaxlib", "netket", "flax", "optax")
COLUMNS = ("Case", "Plan", "Difference", "Allowed", "Our step, s", "NetKet's, s", "Speed-up")
DISAGREES = "Our update is not NetKet's on this device, so it was not timed. Please tell us."
_TRAINING_STEPS = 3  # The solve is easiest at random weights.
_DIRECT_TOLERANCE = 1e-6
_TURNS = (2, 10)  # The fewest and the most.


class Comparison(NamedTuple):
    plan: str
    difference: float
    allowed: float
    seconds: dict[str, float]  # Ours first. Empty if the updates differ.

    def cells(self) -> list[str]:
        """For the `COLUMNS` after the first."""
        found = [self.plan, f"{self.difference:.1e}", f"{self.allowed:.0e}"]
        if not self.seconds:
            return [*found, "WRONG", "", ""]
        (_, ours), *peers = self.seconds.items()
        name, best = min(peers, key=lambda peer: peer[1])
        return [*found, f"{ours:.3g}", f"{best:.3g} ({name})", f"{best / ours:.1f}"]


def machine() -> dict[str, str]:
    devices = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    found = {"Devices": devices, "System": platform.system(), "Python": platform.python_version()}
    return found | {name: importlib.metadata.version(name) for name in PACKAGES}


def compare(ours: Any, peers: Mapping[str, Any], seconds: float) -> Comparison:
    """`VMC_ReBlocK` against `VMC_SR` drivers that have its problem and its settings.

    The updates are compared on the same samples, and then the same drivers take turns for about
    `seconds`. A peer that runs out of memory, or that XLA cannot compile, drops out with a warning.
    """
    for _ in range(_TRAINING_STEPS):
        ours.update_parameters(_fresh_update(ours))
    ours.preconditioner.warm_start, chains = None, ours.state.sampler_state

    def update_from_the_chains(driver: Any) -> Tree:
        driver.state.parameters, driver.state.sampler_state = ours.state.parameters, chains
        driver.state.sample()
        return jax.block_until_ready(driver.compute_loss_and_update()[1])

    expected = {name: _if_it_runs(update_from_the_chains, name, x) for name, x in peers.items()}
    peers = {name: peers[name] for name, update in expected.items() if update is not None}
    if not peers:
        raise MemoryError("NetKet's step does not run on this device, so there is no comparison.")
    error = trees.subtract(update_from_the_chains(ours), expected[next(iter(peers))])
    plan, passes = ours.preconditioner.plan, int(ours.preconditioner.info.passes)
    # Both limits are relative to the spread of the local energies.
    allowed = (plan.rtol or _DIRECT_TOLERANCE) + MOST_ROUNDING * bool(plan.precision)
    difference = _size_in_the_metric(ours, error)
    solve = f"{plan.route}, {plan.rows} rows, iterations: {passes}, {plan.gigabytes} GB"
    described = f"{solve}, energies in {plan.precision or 'full precision'}"
    times = _best_times({"": ours, **peers}, seconds) if difference <= allowed else {}
    return Comparison(described, difference, allowed, times)


def _fresh_update(driver: Any) -> Tree:
    driver.reset_step()
    return jax.block_until_ready(driver.compute_loss_and_update()[1])


def _if_it_runs(function: Callable[[Any], Tree], name: str, driver: Any) -> Tree:
    try:
        return function(driver)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        warnings.warn(f"{name} is left out, since it failed: {error!r:.200}", stacklevel=2)
        return None


def _size_in_the_metric(driver: Any, x: Tree) -> float:
    """√(xᴴ(S + shift)x) over the size of the right-hand side, which a solve's `rtol` bounds."""
    state, log_psi = driver.state, LogPsi(driver.state)

    @jax.jit
    def squared(variables: Tree, samples: jax.Array, x: Tree) -> jax.Array:
        def logs(params: Tree) -> jax.Array:
            return log_psi({**variables, "params": params}, jax.lax.collapse(samples, 0, -1))

        change = jax.jvp(logs, (variables["params"],), (x,))[1]
        return jnp.var(change) + driver.diag_shift * trees.norm(x) ** 2

    return float(squared(state.variables, state.samples, x) / (4 * driver.energy.variance)) ** 0.5


def _best_times(drivers: Mapping[str, Any], seconds: float) -> dict[str, float]:
    """The shortest step of each, since the first may still compile."""
    times: dict[str, list[float]] = {name: [] for name in drivers}
    deadline = time.perf_counter() + seconds
    for turn in range(_TURNS[1]):
        if turn >= _TURNS[0] and time.perf_counter() > deadline:
            break
        for name, driver in drivers.items():
            started = time.perf_counter()
            _fresh_update(driver)
            times[name].append(time.perf_counter() - started)
    return {name: min(taken) for name, taken in times.items()}
