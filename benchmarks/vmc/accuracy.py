"""`ground_state` against full sums: its error, its `excess` and its error bars.

`--release` names a checkout of another version of this package, whose errors are given too.
"""

import importlib
import warnings
from functools import cache, partial

import flax.linen as nn
import netket as nk
import numpy as np

from benchmarks import harness
from benchmarks.vmc.cases import import_release
from benchmarks.vmc.problems import PROBLEMS, SAMPLES, Readout, build
from examples.vmc.networks import Dense
from examples.vmc.report import summed_energy


def train(H, state, steps, **settings):
    with warnings.catch_warnings(action="ignore"):
        package = importlib.import_module("ngd_reblock.netket")
        return package.ground_state(H, state, steps, progress=False, **settings)


@cache
def exact(name):
    return nk.exact.lanczos_ed(build(name, 0)[0])[0]


@cache
def use(release):
    import_release(release)


def run(name, seed, steps, release=None, settings=None):
    """The relative error, `excess` over the true excess, and whether the status is `OK`."""
    if release:
        use(release)
    H, state = build(name, seed)
    result = train(H, state, steps, **settings or {})
    excess = summed_energy(state, H) - exact(name)
    return excess / abs(exact(name)), getattr(result, "excess", np.nan) / excess, result.status == 0


def errors(options, names, release=None):
    steps = 300 if options.full else 20
    jobs = [(name, seed, steps, release) for name in names for seed in harness.seeds(options)]
    with harness.workers(options) as pool:
        return np.reshape(pool.starmap(run, jobs, chunksize=1), (len(names), -1, 3))


def compare(options, names):
    ours = errors(options, names)
    theirs = errors(options, names, options.release) if options.release else np.nan * ours
    columns = ("Problem", "Error", "Other release", "excess / true excess", "OK")
    table = harness.Table(options, "vmc_accuracy", *columns)
    for name, own, other in zip(names, ours, theirs):
        cells = [f"{np.median(x[:, 0]):.1e} ({x[:, 0].max():.1e})" for x in (own, other)]
        table.add(name, *cells, ", ".join(f"{x:.2f}" for x in own[:, 1]), int(own[:, 2].sum()))
    ratios = np.median(ours[..., 0], axis=1) / np.median(theirs[..., 0], axis=1)
    mean = np.exp(np.log(ratios).mean())
    print(f"Our error over the other release's, in the geometric mean: {mean:.2f}")


class WithPhase(nn.Module):
    @nn.compact
    def __call__(self, x):
        for _ in range(2):
            x = nn.gelu(Dense(32)(x.astype(float)))
        x = Readout(2)(x)
        return x[..., 0] + 1j * x[..., 1]


def ring(seed):
    hilbert = nk.hilbert.Spin(0.5, 10)
    H, sampler = (
        nk.operator.Ising(hilbert, nk.graph.Chain(10), h=1.0),
        nk.sampler.MetropolisLocal(hilbert),
    )
    state = nk.vqs.MCState(sampler, nk.models.RBM(alpha=1), n_samples=SAMPLES, seed=seed)
    return [H], state, 100


def mott(seed):
    H, state = build("mott", seed)
    return [H], state, 300


def scan(seed):
    """A scan in J2 that crosses a level at 0.5, with each point started from the last."""
    chain, hilbert = nk.graph.Chain(12, max_neighbor_order=2), nk.hilbert.Spin(0.5, 12, total_sz=0)
    couplings = [[1.0, j2] for j2 in (0.2, 0.2, 0.2, 0.3, 0.4, 0.5, 0.6)]
    points = [
        nk.operator.Heisenberg(hilbert, chain, J=J, sign_rule=[True, False]) for J in couplings
    ]
    sampler = nk.sampler.MetropolisExchange(hilbert, graph=chain)
    return points, nk.vqs.MCState(sampler, WithPhase(), n_samples=SAMPLES, seed=seed), 100


def bars_from_the_full_sum(make, seed):
    hamiltonians, state, steps = make(seed)
    for H in hamiltonians:
        result = train(H, state, steps)
    return abs(result.energy - summed_energy(state, H)) / result.error


def error_bars(options):
    runs = options.runs if options.full else 1
    columns = ("Problem", "Runs", "Within one bar", "Within two", "Farthest, in bars")
    table = harness.Table(options, "vmc_error_bars", *columns)
    with harness.workers(options) as pool:
        for make in (scan, ring, mott):
            found = np.array(pool.starmap(bars_from_the_full_sum, [(make, s) for s in range(runs)]))
            table.add(make.__name__, runs, np.sum(found <= 1), np.sum(found <= 2), found.max())


def cost_of_excess(options):
    """Its work is one more set of local energies in each final batch, and the jackknife."""
    # Imported here, since a worker may be about to import another release.
    from ngd_reblock.netket._sampling import batches, excess

    def clocked(function, applies=lambda *_: True):
        def call(*arguments):
            if not applies(*arguments):
                return function(*arguments)
            seconds, _, found = harness.less_compiling(lambda: function(*arguments))
            spent.append(seconds)
            return found

        return call

    reader, spent = batches.BatchReader, []
    excess.sampled = clocked(excess.sampled)
    reader.connections = clocked(reader.connections, lambda *arguments: len(arguments) == 4)
    table = harness.Table(options, "vmc_excess_cost", "Problem", "The run, s", "The excess's share")
    for name in ("heisenberg", "hubbard") if options.full else ("heisenberg",):
        spent.clear()
        whole = harness.less_compiling(
            partial(train, *build(name, 0), 300 if options.full else 20)
        )[0]
        table.add(name, whole, sum(spent) / whole)


if __name__ == "__main__":
    options = harness.start(__doc__, (*PROBLEMS, "bars", "cost"), release="", runs=20)
    if names := [name for name in options.only if name in PROBLEMS]:
        compare(options, names if options.full else names[:1])
    if "bars" in options.only:
        error_bars(options)
    if "cost" in options.only:
        cost_of_excess(options)
