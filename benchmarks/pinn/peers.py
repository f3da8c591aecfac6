"""PINN error at equal time on the hard problems: our defaults, beside tuned peers.

Every peer is offered `rb.resample`'s hard points, and keeps the best setting of its grid.
"""

import time
from functools import cache, partial

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import randngd
import ssbroyden_optimistix as quasi_newton

import ngd_reblock as rb
from benchmarks import harness
from benchmarks.pinn.problems import TASKS
from benchmarks.pinn.runs import load
from examples.common import save_figure

WARM_UP = 0.1  # Adam's share of the time, before a quasi-Newton method.
KEY = jax.random.key(1)

# A method gives `init(params, batch)`, `step(params, state, batch, fraction of time) -> both`,
# and `renew(params, state, batch) -> state` for when the points change, or None.


def loss(task, params, batch):
    values = [jax.vmap(f, (None, 0))(params, batch[name]) for name, f in task.residuals.items()]
    return sum(jnp.sum(value**2) / len(value) for value in values) / 2


def reblock(task):
    """The step of `rb.fit`."""
    tx = rb.reblock(weights="auto")

    def step(params, state, batch, _):
        updates, state = tx.update(None, state, params, residual_fn=task.residuals, batch=batch)
        return optax.apply_updates(params, updates), state

    return lambda params, _: tx.init(params), step, None


def adam(task, rate):
    tx = optax.scale_by_adam()

    def step(params, state, batch, fraction):
        direction, state = tx.update(jax.grad(partial(loss, task))(params, batch), state)
        decayed = rate * jnp.cos(jnp.pi * fraction / 2) ** 2
        return optax.tree.add_scale(params, -decayed, direction), state

    return lambda params, _: tx.init(params), step, None


def optimistix_method(task, solver_for):
    def objective(params, batch):
        return loss(task, params, batch), None

    def init(params, batch):
        scalar = jax.ShapeDtypeStruct((), float)
        return solver_for(batch).init(objective, params, batch, {}, scalar, None, frozenset())

    def step(params, state, batch, _):
        return solver_for(batch).step(objective, params, batch, {}, state, frozenset())[:2]

    return init, step


def secant(task, make, **settings):
    """New points restart the line search, and keep the curvature learnt so far."""
    solver = make(rtol=0.0, atol=0.0, **settings)
    init, step = optimistix_method(task, lambda _: solver)

    def searching(state):
        return state.first_step, state.y_eval, state.search_state

    def renew(params, state, batch):
        return eqx.tree_at(searching, state, searching(init(params, batch)))

    return init, step, renew


def natural_gradient(task):
    """randngd's direct solve. Its default damping beat its Levenberg-Marquardt one."""

    def solver_for(batch):
        terms = [(f, batch[name]) for name, f in task.residuals.items()]
        metric = randngd.metrics.gauss_newton(terms, task.init(KEY), representation="full")
        return randngd.ngd_solver(randngd.NGDFull(metric, key=0))

    init, step = optimistix_method(task, solver_for)
    return init, step, lambda params, _, batch: init(params, batch)


SLOW_ADAM, FAST_ADAM = partial(adam, rate=3e-3), partial(adam, rate=2e-2)
LBFGS = partial(secant, make=quasi_newton.LBFGS, history_length=50)
SSBROYDEN = partial(secant, make=quasi_newton.SSBroyden)
# A setting is a method, the batches that it takes at once, and the steps between new points.
GRIDS = {
    "ngd_reblock": {"defaults": (reblock, 1, 1)},
    "Adam": {"rate 0.003": (SLOW_ADAM, 1, 10), "rate 0.02": (FAST_ADAM, 1, 10)},
    "L-BFGS": {f"batches: {n}": (LBFGS, n, 200) for n in (1, 3)},
    "SSBroyden": {f"batches: {n}": (SSBROYDEN, n, 200) for n in (1, 3)},
    "randngd": {f"batches: {n}": (natural_gradient, n, 10) for n in (1, 3)},
}


@cache
def compiled_method(name, method):
    return [function and eqx.filter_jit(function) for function in method(load(name))]


@cache
def compiled_points(name, batches):
    task = load(name)

    def draw(key):
        drawn = jax.vmap(task.draw)(jax.random.split(key, batches))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), drawn)

    @jax.jit
    def redraw(number, params, batch):
        key = jax.random.fold_in(KEY, number)
        return rb.resample(key, task.residuals, params, draw=draw, batch=batch)

    return draw(KEY), redraw


def iterates(name, params, method, batches, period):
    """A function that takes the next step, given the fraction of the time that has gone."""
    (init, step, renew), (batch, redraw) = (
        compiled_method(name, method),
        compiled_points(name, batches),
    )
    state, number = init(params, batch), 0

    def advance(fraction):
        nonlocal params, state, batch, number
        if number % period == 0:
            batch = redraw(number, params, batch)
            state = renew(params, state, batch) if renew else state
        (params, state), number = step(params, state, batch, np.asarray(fraction)), number + 1
        return jax.block_until_ready(params)

    return advance


def history(name, setting, seed, seconds):
    """Times and errors. Neither compiling nor measuring the error is on the clock."""
    task, stages = load(name), [(setting, seconds)]
    if setting[0] in (LBFGS, SSBROYDEN):
        stages.insert(0, (GRIDS["Adam"]["rate 0.003"], WARM_UP * seconds))
    params, spent, marks = task.init(jax.random.key(seed)), 0.0, [(0.0, 1.0)]
    for stage, until in stages:
        warm_up = iterates(name, params, *stage[:2], period=1)
        warm_up(0.0), warm_up(0.0)
        advance = iterates(name, params, *stage)
        while spent < until:
            started = time.perf_counter()
            params = advance(spent / until)
            spent += time.perf_counter() - started
            if spent > marks[-1][0] + seconds / 40 or spent >= until:
                marks.append((spent, task.errors(params)[0]))
    return np.array(marks).T


def main():
    options = harness.start(__doc__, TASKS, seconds=15.0, seed=0)
    names = options.only if options.only != list(TASKS) else ["wave", "burgers"]
    names, seconds = (names, options.seconds) if options.full else (names[-1:], 0.5)
    table = harness.Table(options, "pinn_peers", f"Error after {seconds:g} s", *GRIDS)
    figure, axes = plt.subplots(
        1, len(names), figsize=(4.5 * len(names), 3.6), squeeze=False, layout="constrained"
    )
    for name, axis in zip(names, axes[0]):
        cells = []
        for label, grid in GRIDS.items():
            tried = {key: history(name, grid[key], options.seed, seconds) for key in grid}
            best = min(tried, key=lambda key: np.nan_to_num(tried[key][1, -1], nan=np.inf))
            cells.append(f"{tried[best][1, -1]:.1e} ({best})")
            print(f"{name}, {label}: {cells[-1]}", flush=True)
            axis.semilogy(*tried[best], label=label)
        axis.set(title=name, xlabel="seconds", ylabel="relative L2 error")
        table.add(name, *cells)
    axes[0, 0].legend()
    save_figure(figure, options, "pinn_peers")


if __name__ == "__main__":
    main()
