"""Quenches of the 12-site Ising ring to its critical field, by `evolve` and by NetKet's drivers."""

import time

import flax.linen as nn
import jax.numpy as jnp
import netket as nk
import netket.experimental as nkx
import numpy as np
from scipy.sparse.linalg import expm_multiply

from benchmarks import harness
from benchmarks.vmc.cases import quietly
from ngd_reblock.netket import evolve, ground_state

SITES, SAMPLES, PEER_DT = 12, 1024, 0.005


def rbm():
    group, start = nk.graph.Chain(SITES).translation_group(), nn.initializers.normal(0.02)
    return nk.models.RBMSymm(group, alpha=4, param_dtype=complex, kernel_init=start)


class AllUp(nn.Module):
    """An RBM times a product state in which a spin that points down has the amplitude zero."""

    @nn.compact
    def __call__(self, spins):
        down = self.param("down", nn.initializers.zeros, (), complex)
        return jnp.log(jnp.where(spins > 0, 1, down)).sum(-1) + rbm()(spins)


def ours(H, state, end):
    run = evolve(H, state, end, mixed_precision=True, progress=False)
    return f"{run.error:.1e}", len(run.times) - 1


def netkets(driver, **options):
    def contender(H, state, end):
        with quietly():
            driver(H, state, nkx.dynamics.Heun(PEER_DT), **options).run(end, show_progress=False)
        return "", round(end / PEER_DT)

    return contender


STARTS = {"from_h_2": rbm, "along_x": rbm, "with_nodes": AllUp}
CONTENDERS = {
    "evolve": ours,
    "evolve, full sum": ours,
    "TDVP": netkets(nkx.TDVP, qgt=nk.optimizer.qgt.QGTJacobianDense(holomorphic=True)),
    "TDVPSchmitt": netkets(nkx.driver.TDVPSchmitt, holomorphic=True),
}


def run(start, name, end):
    hilbert, ring = nk.hilbert.Spin(0.5, SITES), nk.graph.Chain(SITES)
    H = nk.operator.Ising(hilbert, ring, h=1.0)
    sampler = nk.sampler.MetropolisLocal(hilbert, n_chains=SAMPLES)
    options = dict(n_samples=SAMPLES, n_discard_per_chain=0, seed=0)
    state = nk.vqs.MCState(sampler, STARTS[start](), **options)
    if start == "with_nodes":  # Walkers could not find the only configuration that has weight.
        chains = state.sampler_state
        state.sampler_state = chains.replace(σ=jnp.ones_like(chains.σ))
    if start == "from_h_2":
        ground_state(nk.operator.Ising(hilbert, ring, h=2.0), state, 50, progress=False)
    if name.endswith("full sum"):
        state = nk.vqs.FullSumState(hilbert, state.model, variables=state.variables)
    exact = expm_multiply(-1j * end * H.to_sparse(), np.asarray(state.to_array()))
    started = time.perf_counter()
    try:
        reported = CONTENDERS[name](H, state, end)
    except (RuntimeError, ValueError) as error:
        return type(error).__name__, "", "", ""
    infidelity = 1 - abs(np.vdot(exact, state.to_array())) ** 2
    return f"{infidelity:.1e}", *reported, time.perf_counter() - started


if __name__ == "__main__":
    options = harness.start(__doc__, STARTS)
    columns = ("Start", "Driver", "Infidelity", "Reported error", "Steps", "Seconds")
    table, end = harness.Table(options, "vmc_quench", *columns), 1.0 if options.full else 0.05
    with harness.workers(options) as pool:
        cases = [(start, name) for start in options.only for name in CONTENDERS]
        for case, job in [(case, pool.apply_async(run, (*case, end))) for case in cases]:
            table.add(*case, *job.get())
