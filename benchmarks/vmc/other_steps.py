"""A step of `fit_state` against `Infidelity_SR`, and one of `evolve` against `TDVP`.

The peers take one step after each of ours. All have one chain for each sample, and discard nothing.
"""

import contextlib
from functools import partial
from unittest import mock

import jax
import netket as nk
import netket.experimental as nkx
import numpy as np
import optax

from benchmarks import harness
from benchmarks.vmc.cases import quietly
from benchmarks.vmc.large import at_netkets_best
from benchmarks.vmc.problems import Normalised
from examples.vmc.networks import Transformer
from examples.vmc.varbench import square_lattice
from ngd_reblock._run.loop import Loop
from ngd_reblock.netket import evolve, fit_state

DT, EVOLVE_SHIFT, EVOLVE_RTOL = 1e-3, 1e-6, 1e-3  # The last two are the defaults of `evolve`.


def dense(samples):
    hilbert = nk.hilbert.Spin(0.5, 20)
    H = nk.operator.Ising(hilbert, nk.graph.Chain(20), h=1.0)
    return H, nk.sampler.MetropolisLocal(hilbert, n_chains=samples), Normalised(132, 2)


def transformer(samples):
    H, graph = square_lattice(6, 0.5, True)
    sampler = nk.sampler.MetropolisExchange(H.hilbert, graph=graph, d_max=2, n_chains=samples)
    return H, sampler, Transformer(layers=2, width=36, heads=6)


def state_of(H, sampler, model, *, is_peers=False, noise=0.0):
    options = dict(n_samples=sampler.n_chains, n_discard_per_chain=0, seed=0)
    state = nk.vqs.MCState(sampler, model, **options)
    random = optax.tree.random_like(jax.random.key(1), state.parameters)
    state.parameters = optax.tree.add_scale(state.parameters, noise, random)
    if is_peers:
        at_netkets_best(H, state)
    return state


def fitting(H, make):
    def peer(**options):
        target, state = make(is_peers=True, noise=0.01), make(is_peers=True)
        settings = dict(diag_shift=1e-4, variational_state=state, use_ntk=True, **options)
        driver = nk.driver.Infidelity_SR(target, optax.sgd(0.05), **settings)
        return lambda: (driver.run(1, show_progress=False), state.parameters)[1]

    peers = {
        "Infidelity_SR, on the fly": peer(on_the_fly=True, chunk_size_bwd=128),
        "Infidelity_SR, dense kernel": peer(on_the_fly=False, chunk_size_bwd=32),
    }
    return partial(fit_state, make(noise=0.01), make(), 100, progress=False), peers


def evolving(H, make):
    def peer(qgt):
        state = make(is_peers=True)
        solver = partial(jax.scipy.sparse.linalg.cg, tol=EVOLVE_RTOL)
        driver = nkx.TDVP(H, state, nkx.dynamics.Heun(DT), qgt=qgt, linear_solver=solver)
        return lambda: (driver.run(DT, show_progress=False), state.parameters)[1]

    qgts = nk.optimizer.qgt
    peers = {
        "TDVP, on the fly": peer(qgts.QGTOnTheFly(diag_shift=EVOLVE_SHIFT)),
        "TDVP, dense Jacobian": peer(qgts.QGTJacobianDense(diag_shift=EVOLVE_SHIFT)),
    }
    return partial(evolve, H, make(), 1.0, dt=DT, progress=False), peers


def in_turns(ours, peers, rounds):
    """The median seconds of a step, after one that compiles. A peer far behind drops out."""
    times, own, commit = {name: [] for name in peers}, [], Loop.commit

    def and_the_peers(loop, state, **options):
        commit(loop, state, **options)
        own.append(state.history[-1, 3 if ours.func is evolve else -1])
        best = min(min(found, default=np.inf) for found in times.values())
        for name, step in peers.items():
            if min(times[name], default=0) < 1.5 * best:
                times[name].append(harness.less_compiling(step)[0])
        if len(own) > rounds:
            raise StopIteration

    with mock.patch.object(Loop, "commit", and_the_peers), contextlib.suppress(StopIteration):
        ours()
    return np.median(np.diff(own)), {name: np.median(x[1:] or x) for name, x in times.items()}


if __name__ == "__main__":
    problems = {f.__name__: f for f in (dense, transformer)}
    options = harness.start(__doc__, problems, rounds=3)
    columns = ("Network", "Parameters", "Peer", "Its step, s", "Ours, s", "Speed-up")
    table = harness.Table(options, "vmc_other_steps", *columns)
    for label in options.only if options.full else options.only[:1]:
        H, *parts = problems[label](1024 if options.full else 128)
        make = partial(state_of, H, *parts)
        for contest in (fitting, evolving):
            with quietly():
                contenders = contest(H, make)
            own, others = in_turns(*contenders, options.rounds)
            for name, seconds in others.items():
                table.add(label, make().n_parameters, name, seconds, own, seconds / own)
