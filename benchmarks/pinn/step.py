"""The time of one step on the hard problems, bare, with `rb.fit`'s additions, and unjitted."""

import jax
import optax

import ngd_reblock as rb
from benchmarks import harness
from benchmarks.pinn.runs import load, make_step

STEPS = 10


def make_full_step(task, tx):
    @jax.jit
    def step(params, state, batch, key):
        key = jax.random.fold_in(key, state.count)
        batch = rb.resample(key, task.residuals, params, draw=task.draw, batch=batch)
        updates, state = tx.update(None, state, params, residual_fn=task.residuals, batch=batch)
        return optax.apply_updates(params, updates), state, batch

    return step


def make_unjitted_step(task, tx):
    draw = jax.jit(lambda key, count: task.draw(jax.random.fold_in(key, count)))

    def step(params, state, key):
        batch = draw(key, state.count)
        updates, state = tx.update(None, state, params, residual_fn=task.residuals, batch=batch)
        return optax.apply_updates(params, updates), state

    return step


def stepper(step, run, key):
    """Each call takes the next few steps of one run."""

    def advance():
        nonlocal run
        for _ in range(STEPS):
            run = step(*run, key)
        return run

    return advance


def contenders(name):
    task, key = load(name), jax.random.key(0)
    params, bare, full = task.init(key), rb.reblock(), rb.reblock(weights="auto")
    return [
        stepper(make_step(task, bare), (params, bare.init(params)), key),
        stepper(make_full_step(task, full), (params, full.init(params), task.draw(key)), key),
        stepper(make_unjitted_step(task, bare), (params, bare.init(params)), key),
    ]


def main():
    options = harness.start(__doc__, ("convection", "wave", "burgers"))
    columns = ("ms a step", "Bare", "Hard points and balance", "Bare, outside jit")
    table = harness.Table(options, "pinn_step", *columns)
    for name in options.only:
        seconds = harness.side_by_side(contenders(name), repeats=15 if options.full else 1)
        table.add(name, *(1e3 * spent / STEPS for spent in seconds))


if __name__ == "__main__":
    main()
