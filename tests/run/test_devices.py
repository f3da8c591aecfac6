"""Whole runs on several devices and processes give one device's results, and resume there."""

import json

import numpy as np
import pytest

from tests.machine.test_devices import free_port
from tests.processes import finish, start

CODE = """
import json, sys, jax
folder, *cluster = sys.argv[1:]
if cluster:
    jax.distributed.initialize("127.0.0.1:" + cluster[0], 2, int(cluster[1]))
import netket as nk
from ngd_reblock.netket import evolve, excited_states, fit_state, ground_state
from tests.states import SPINS, rbm, spins
for steps in (2, 3):
    H, state = spins(chunk_size=6, sampler_seed=0)
    options = dict(obs={"X": nk.operator.spin.sigmax(SPINS, 0)}, mixed_precision=True)
    found = ground_state(H, state, steps, checkpoint=folder, progress=False, **options)
measured = [found.energy, found.excess, found.observables["X"].mean]

def state(seed):
    sampler = nk.sampler.MetropolisLocal(SPINS, n_chains=8)
    return nk.vqs.MCState(sampler, rbm(param_dtype=complex), n_samples=48, seed=seed)

given = dict(steps=2, learning_rate=0.01, progress=False)
measured += [*excited_states(H, [state(0), state(1)], checkpoint=folder + "x", **given).energies]
measured += [fit_state(state(0), state(1), checkpoint=folder + "f", **given).infidelity]
options |= dict(dt=0.001, diag_shift=1e-3, progress=False)
run = evolve(H, state(0), 0.002, checkpoint=folder + "e", **options)
measured += [run.error, run.observables["X"][-1]]
print(json.dumps([*found.history["energy"], *measured]))
"""


@pytest.mark.cluster
def test_each_netket_run_gives_one_devices_results(tmp_path):
    port = free_port()
    outputs = finish([start(count, "-c", CODE, tmp_path / str(count)) for count in (1, 4)])
    outputs += finish([start(1, "-c", CODE, tmp_path / "both", port, rank) for rank in range(2)])
    one, *others = (json.loads(output.splitlines()[-1]) for output in outputs)
    np.testing.assert_allclose(others, [one] * 3, rtol=1e-4)
