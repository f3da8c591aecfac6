"""Li and LiH by `rb.sr()`, beside Adam with the same network, walkers and time."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ngd_reblock as rb
from benchmarks import harness
from examples.molecules.ground_state import measure, sampler, start, stepper
from examples.molecules.wavefunction import MOLECULES


def surrogate(molecule, params, walkers, energies):
    """A loss with the energy's gradient, from local energies clipped as in FermiNet."""
    median = jnp.median(energies)
    reach = 5 * jnp.mean(jnp.abs(energies - median))
    clipped = jnp.clip(energies, median - reach, median + reach)
    logs = jax.vmap(molecule.log_psi, (None, 0))(params, walkers)
    return 2 * jnp.mean((clipped - clipped.mean()) * logs)


def ours(molecule, rate, steps):
    tx = rb.sr(steps=steps)
    return tx.init, stepper(molecule, tx)


def adam(molecule, rate, steps):
    tx = optax.adam(optax.cosine_decay_schedule(rate, steps))

    @jax.jit
    def step(params, state, *batch):
        gradient = jax.grad(lambda p: surrogate(molecule, p, *batch))(params)
        updates, state = tx.update(gradient, state)
        return optax.apply_updates(params, updates), state

    return tx.init, step


METHODS = {"sr": (ours, [None]), "adam": (adam, [3e-3, 1e-2])}


def run(name, method, rate, seed, seconds):
    """The error and its bar in mHa, the steps, and their seconds. A trial run sets their number."""
    molecule = MOLECULES[name]
    sample = sampler(molecule)

    def train(steps):
        init, step = METHODS[method][0](molecule, rate, steps)
        params, walkers, key = start(molecule, seed)
        state = init(params)
        for number in range(steps + 2):
            if number == 2:  # Compiling is over.
                started = time.perf_counter()
            walkers, energies = sample(params, walkers, jax.random.fold_in(key, number))
            params, state = jax.block_until_ready(step(params, state, walkers, energies))
        return params, walkers, time.perf_counter() - started

    steps = round(seconds * 40 / train(40)[2])
    params, walkers, spent = train(steps)
    energy, bar = measure(sample, params, walkers, jax.random.key(1000 + seed), 400)
    return 1e3 * (energy - molecule.exact), 1e3 * bar, steps, spent


if __name__ == "__main__":
    options = harness.start(__doc__, METHODS, seconds=0.0)
    seconds = options.seconds or (90 if options.full else 3)
    with harness.workers(options) as pool:
        jobs = {
            (name, method, rate): [
                pool.apply_async(run, (name, method, rate, seed, seconds))
                for seed in (harness.seeds(options) if method == "sr" else [0])
            ]
            for method in options.only
            for name in MOLECULES
            for rate in METHODS[method][1]
        }
        columns = ("Molecule", "Method", "Rate", "mHa by seed", "Error bar", "Steps", "Seconds")
        table = harness.Table(options, "vmc_molecules", *columns)
        for case, own in jobs.items():
            found = np.array([job.get() for job in own])
            errors = ", ".join(f"{error:.2f}" for error in found[:, 0])
            bar, steps, spent = np.median(found[:, 1:], axis=0)
            table.add(*case, errors, bar, int(steps), spent)
