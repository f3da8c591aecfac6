"""Find a ground state, print its error against an exact energy, and plot its convergence."""

import netket as nk
import numpy as np

from examples import common
from ngd_reblock.netket import ground_state


def run_and_report(name, hamiltonian, state, exact, options, **settings):
    result = ground_state(hamiltonian, state, steps=options.steps, **settings)
    print(result)
    is_small = isinstance(state.hilbert, nk.hilbert.DiscreteHilbert) and state.hilbert.size <= 20
    energy = summed_energy(state, hamiltonian) if is_small else result.energy
    report(name, result.history["energy"], energy, exact, options)


def summed_energy(state, hamiltonian):
    psi = np.asarray(state.to_array())
    return np.vdot(psi, hamiltonian.to_sparse() @ psi).real


def report(name, energies, energy, exact, options):
    import matplotlib.pyplot as plt  # Here, so that the problems can be imported without it.

    print(f"Energy          {energy:.8f}")
    print(f"Exact           {exact:.8f}")
    print(f"Relative error  {abs(energy / exact - 1):.2e}")

    figure, axis = plt.subplots()
    axis.semilogy(np.abs(energies / exact - 1))
    axis.set(title=name, xlabel="step", ylabel="relative error of the sampled energy")
    common.save_figure(figure, options, name)
