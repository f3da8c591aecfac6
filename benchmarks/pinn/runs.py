"""Training runs for the PINN benchmarks."""

import importlib
import tempfile
from functools import cache

import jax
import optax

import ngd_reblock as rb
from benchmarks.pinn.problems import TASKS, Task

EXAMPLES = ("poisson", "heat", "helmholtz", "kovasznay", "poisson5d", "burgers", "inverse")


def example(name):
    return importlib.import_module(f"examples.pinn.{name}").problem


@cache
def load(name):
    """A hard problem by its name, or an example as "examples/name"."""
    if name in TASKS:
        return TASKS[name]()
    problem = example(name.removeprefix("examples/"))
    error = problem.score or problem.error_function()
    points = problem.box.inside(jax.random.key(2**30), 4096)
    scoring = (
        lambda p: (float(error(p)),),
        problem.predict,
        (points, jax.vmap(problem.exact)(points)),
    )
    return Task(problem.init, problem.residuals, problem.draw, *scoring)


def make_step(task, tx):
    """A step of the bare transform on fresh points."""

    @jax.jit
    def step(params, state, key):
        batch = task.draw(jax.random.fold_in(key, state.count))
        updates, state = tx.update(None, state, params, residual_fn=task.residuals, batch=batch)
        return optax.apply_updates(params, updates), state

    return step


@cache
def bare_step(name):
    return make_step(load(name), rb.reblock())


def bare(name, seed, marks):
    """The errors after each of these numbers of steps."""
    task, (init_key, key) = load(name), jax.random.split(jax.random.key(seed))
    params, errors = task.init(init_key), []
    state = rb.reblock().init(params)
    for mark in marks:
        for _ in range(mark - int(state.count)):
            params, state = bare_step(name)(params, state, key)
        errors.append(task.errors(params))
    return errors


def fitted(name, seed, marks):
    """The same for `rb.fit`, which resumes at each mark."""
    task, (init_key, key) = load(name), jax.random.split(jax.random.key(seed))
    with tempfile.TemporaryDirectory() as folder:
        options = dict(draw=task.draw, key=key, progress=False)
        if len(marks) > 1:
            options |= dict(checkpoint=folder, save_every=marks[-1])
        results = (rb.fit(task.residuals, task.init(init_key), steps=n, **options) for n in marks)
        return [task.errors(result.params) for result in results]


METHODS = {"rb.fit": fitted, "rb.reblock()": bare}


def all_seeds(job):
    name, method, seeds, marks = job
    return [METHODS[method](name, seed, marks) for seed in seeds]
