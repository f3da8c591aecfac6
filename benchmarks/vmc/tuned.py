"""Settings for the VarBench examples that were found by search, as peers for the automatic ones."""

from typing import NamedTuple

import optax

from ngd_reblock.netket import VMC_ReBlocK


class Tuned(NamedTuple):
    learning_rate: optax.ScalarOrSchedule
    settings: dict
    steps: int

    def driver(self, problem, state):
        settings = self.settings | dict(variational_state=state, mode=problem.mode)
        return VMC_ReBlocK(problem.hamiltonian, optax.sgd(self.learning_rate), **settings)


TUNED = {
    "ising": Tuned(
        optax.linear_schedule(0.018, 0.001, 350, transition_begin=450),
        dict(diag_shift=optax.exponential_decay(1e-3, 60, 0.1, end_value=1e-6), momentum=0.9),
        800,
    ),
    "j1j2": Tuned(0.01, dict(diag_shift=1e-4, momentum=0.9), 80),
    "heisenberg_6x6": Tuned(0.006, dict(diag_shift=1e-4, momentum=0.8), 150),
    "j1j2_6x6": Tuned(0.006, dict(diag_shift=1e-3, momentum=0.8), 220),
}
