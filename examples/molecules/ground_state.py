"""The ground state of an atom or a molecule by `rb.sr`, in plain JAX with no NetKet."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm.auto import trange

import ngd_reblock as rb
from examples import common
from examples.molecules.wavefunction import MOLECULES

jax.config.update("jax_enable_x64", True)
WALKERS = 256


def sampler(molecule):
    """A function that moves the walkers, and gives their local energies."""

    def sample(params, walkers, key):
        walkers = molecule.move(params, walkers, key, proposals=3 * len(molecule.homes))
        # A few walkers at a time keep the Laplacian's arrays in a CPU's cache.
        energies = jax.lax.map(lambda x: molecule.local_energy(params, x), walkers, batch_size=32)
        return walkers, energies

    return jax.jit(sample)


def start(molecule, seed):
    one, two, three, key = jax.random.split(jax.random.key(seed), 4)
    params = molecule.init(one)
    return params, molecule.move(params, molecule.walkers(two, WALKERS), three, 300), key


def stepper(molecule, tx):
    @jax.jit
    def step(params, state, walkers, energies):
        updates, state = tx.update(
            None, state, params, log_psi=molecule.log_psi, samples=walkers, local_energies=energies
        )
        return optax.apply_updates(params, updates), state

    return step


def measure(sample, params, walkers, key, batches):
    """The energy from fresh samples, and its error bar from the scatter of independent walkers."""
    found = []
    for own in jax.random.split(key, 20 + batches):
        walkers, energies = sample(params, walkers, own)
        found.append(energies)
    means = np.mean(found[20:], axis=0)
    return means.mean(), means.std(ddof=1) / len(means) ** 0.5


if __name__ == "__main__":
    parser = common.parser(__doc__, steps=1500)
    parser.add_argument("--molecule", choices=MOLECULES, default="Li")
    options = common.start(parser)
    molecule, tx = MOLECULES[options.molecule], rb.sr(steps=options.steps)
    sample, step = sampler(molecule), stepper(molecule, tx)
    params, walkers, key = start(molecule, options.seed)
    state, history = tx.init(params), []
    for number in trange(options.steps):
        walkers, energies = sample(params, walkers, jax.random.fold_in(key, number))
        params, state = step(params, state, walkers, energies)
        history.append(float(state.energy))

    last_key = jax.random.fold_in(key, options.steps)
    energy, bar = measure(sample, params, walkers, last_key, options.steps // 3 + 1)
    print(f"Energy {energy:.5f} ± {bar:.5f} Ha, error {energy - molecule.exact:.2e} Ha")
    figure, axis = plt.subplots()
    axis.semilogy(jnp.abs(jnp.array(history) - molecule.exact))
    axis.set(title=options.molecule, xlabel="step", ylabel="error of the sampled energy, Ha")
    common.save_figure(figure, options, "molecule")
