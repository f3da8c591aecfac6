"""A step of a research-size network on the 6×6 J1-J2 model, split into its parts.

Every contender has its own process, and starts from the same trained parameters and chains.
`--release` names a checkout of another version of this package, whose driver then races too.
`--alone` leaves NetKet's drivers out.
"""

import contextlib
import math
import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import cache, partial

import jax
import netket as nk
import numpy as np
import optax

from benchmarks import harness
from benchmarks.vmc.cases import (
    GPU_JACOBIAN_CHUNK,
    RELEASE,
    error_function,
    fill_a_gpu,
    import_release,
    load_parameters,
    on_cpu,
    our_driver,
    quietly,
    tune_netkets_energies,
)
from examples.vmc.networks import ResNet, Transformer
from examples.vmc.transformer import j1j2
from ngd_reblock import _trees as trees
from ngd_reblock._tracing.rewriting import multiplications
from ngd_reblock.netket import ReBlocK, cached

SETTINGS = dict(diag_shift=1e-4, momentum=0.9)
RATE = 0.004
HEAD_START = 10  # Steps of training first, since passes are easiest at random weights.
LONG_STEP = 60  # Seconds. Such a step is taken once, and its compiling is subtracted.
SECONDS_EACH = 15
PEERS = {
    "VMC_SR, on the fly": dict(on_the_fly=True, chunk_size_bwd=128),
    "VMC_SR, dense kernel": dict(on_the_fly=False, chunk_size_bwd=32),
    # On a CPU this is by far the fastest way to write out the Jacobian of a convolution.
    "VMC_SR, dense kernel, one at a time": dict(on_the_fly=False, chunk_size_bwd=1),
}
FLY, KERNEL, ONE_BY_ONE = PEERS
# NetKet's conjugate gradients, at our default tolerance.
ITERATIVE = {
    "SR with CG, on the fly": nk.optimizer.qgt.QGTOnTheFly,
    "SR with CG, dense Jacobian": partial(nk.optimizer.qgt.QGTJacobianDense, chunk_size=32),
}
DRIVER, PRECONDITIONER = "VMC_ReBlocK", "VMC + ReBlocK"
SINGLE = ", all in float32"  # After a peer's name: with JAX's 64-bit mode off.
PARTS = ("Sampling", "Local energies", "Solve")


@dataclass(frozen=True)
class Case:
    model: object
    samples: int
    contenders: tuple


CASES = {
    "transformer": Case(Transformer(), 1024, (FLY, FLY + SINGLE, RELEASE, DRIVER)),
    "resnet": Case(ResNet(), 1024, (ONE_BY_ONE, ONE_BY_ONE + SINGLE, RELEASE, DRIVER)),
    "small_batch": Case(Transformer(), 256, (FLY, KERNEL, RELEASE, DRIVER)),
    "iterative": Case(Transformer(), 1024, (*ITERATIVE, DRIVER)),
    "narrow": Case(ResNet(6, 4, 16), 1024, (ONE_BY_ONE, RELEASE, DRIVER)),
    "4096": Case(Transformer(), 4096, (FLY, RELEASE, DRIVER)),
    "16384": Case(Transformer(), 16384, (DRIVER,)),
}
QUICK = Case(Transformer(4, 2, 48, 4), 128, (FLY, FLY + SINGLE, RELEASE, DRIVER, PRECONDITIONER))


def at_netkets_best(H, state):
    if not on_cpu():
        tune_netkets_energies(H, state)
        return
    nk.config.netket_experimental_packed_kernel = True  # It nearly halves NetKet's evaluations.
    # The fastest chunks from 16 up, which stay in the cache.
    state.chunk_size = 64 if isinstance(state.model, ResNet) else 128
    if state.sampler.n_chains > state.chunk_size:
        state.sampler = state.sampler.replace(chunk_size=state.chunk_size)


def mode_of(peer, state):
    chunk = {} if on_cpu() else dict(chunk_size_bwd=min(GPU_JACOBIAN_CHUNK, state.n_samples))
    return dict(use_ntk=True) | PEERS[peer] | chunk


def make_driver(name, model, samples, seed=0, sign_rule=False, rate=RATE, **changes):
    H, state = j1j2(model, samples, seed, sign_rule=sign_rule)
    fill_a_gpu(state)
    arguments = dict(optimizer=optax.sgd(rate), variational_state=state)
    if name in (DRIVER, RELEASE):
        return our_driver()(H, **arguments, **SETTINGS | changes)
    if name == PRECONDITIONER:
        return nk.driver.VMC(cached(H), **arguments, preconditioner=ReBlocK(H, **SETTINGS))
    at_netkets_best(H, state)
    with quietly():
        if name in ITERATIVE:
            solver = partial(jax.scipy.sparse.linalg.cg, tol=1e-2)
            sr = nk.optimizer.SR(ITERATIVE[name], solver, diag_shift=SETTINGS["diag_shift"])
            return nk.driver.VMC(H, **arguments, preconditioner=sr)
        return nk.driver.VMC_SR(H, **arguments, **mode_of(name, state), **SETTINGS | changes)


def train(model):
    driver = make_driver(DRIVER, model, 256)
    driver.run(HEAD_START, show_progress=False)
    return jax.device_get((driver.state.parameters, driver.state.sampler_state.σ))


driver, spent = None, Counter()


def clock(owner, method, part):
    """Add a method's seconds to `spent[part]`, less those of other parts within it."""
    original = getattr(owner, method)

    def clocked(*arguments, **options):
        before = spent.total()
        seconds, _, result = harness.less_compiling(lambda: original(*arguments, **options))
        spent[part] += seconds - (spent.total() - before)
        return result

    setattr(owner, method, clocked)


def set_up(name, case, start, release):
    global driver
    harness.limit_memory()
    if name == RELEASE:
        import_release(release)
    if name.endswith(SINGLE):
        jax.config.update("jax_enable_x64", False)
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
    driver = make_driver(name.removesuffix(SINGLE), case.model, case.samples)
    state, (parameters, chains) = driver.state, start
    load_parameters(state, parameters)
    own = state.sampler_state.σ
    state.sampler_state = state.sampler_state.replace(σ=0 * own + chains[: len(own)])
    for method in ("reset", "sample"):
        clock(type(state.sampler), method, "Sampling")
    clock(nk.vqs.MCState, "local_estimators", "Local energies")
    for module in ("_sampling.batches", "_sampling.precision", "_energies", "_precision"):
        found = sys.modules.get(f"ngd_reblock.netket.{module}")
        if hasattr(found, "local_energies"):
            clock(found, "local_energies", "Local energies")


def step():
    """The seconds of each part, and those of compiling."""
    spent.clear()
    driver.reset_step()
    whole, compiling, (_, update) = harness.less_compiling(driver.compute_loss_and_update)
    driver.update_parameters(update)
    return spent["Sampling"], spent["Local energies"], whole - spent.total(), compiling


def describe():
    if not hasattr(getattr(driver, "preconditioner", None), "plan"):
        return harness.peak_memory(), ""
    plan, info = driver.preconditioner.plan, driver.preconditioner.info
    solve = f"{plan.route}, {plan.rows}, {plan.width} columns, {plan.gigabytes} GB"
    return harness.peak_memory(), f"{solve}; {info.passes} passes to {info.residual:.1e}"


def measure(case, names, start, release):
    """Each one's parts of a step, compile time, peak memory and plan. Short steps take turns."""
    with contextlib.ExitStack() as stack:
        processes = {name: stack.enter_context(harness.new_process()) for name in names}
        jobs = [
            p.apply_async(set_up, (name, case, start, release)) for name, p in processes.items()
        ]
        for job in jobs:
            job.get()
        steppers = {name: partial(process.apply, step) for name, process in processes.items()}
        first = harness.take_turns(steppers, 1)
        short = {name: steppers[name] for name, (one,) in first.items() if sum(one[:3]) < LONG_STEP}
        later = first | harness.take_turns(short, 2, 10, SECONDS_EACH * len(short))
        if recompiled := [name for name in short if later[name][-1][3] > 1]:
            raise RuntimeError(
                f"{recompiled} still compiled when warm, which the times would hide."
            )
        return {
            name: (np.median(later[name], 0)[:3], one[3], *processes[name].apply(describe))
            for name, (one,) in first.items()
        }


def floor(case, chains):
    """The seconds that the local energies' products need at this machine's best float32 rate."""
    H, state = j1j2(case.model, len(chains))
    connected, elements = H.get_conn_padded(chains)
    moves = (elements != 0) & (connected != chains[:, None]).any(-1)
    each = multiplications(partial(case.model.apply, state.variables), chains[:1])
    matrix = jax.numpy.ones((2048, 2048), "float32")
    rate = len(matrix) ** 3 / harness.steady(lambda: trees.matmul(matrix, matrix))
    return case.samples * (1 + float(moves.sum(1).mean())) * each / rate, 2e-9 * rate


@cache
def start_for(model):
    with harness.new_process() as process:
        return process.apply(train, (model,))


def compare(options, label, case):
    names = [name for name in case.contenders if options.release or name != RELEASE]
    names = [name for name in names if not (options.alone and name.startswith(("VMC_SR", "SR")))]
    found = measure(case, names, start_for(case.model), options.release)
    best = min(
        (found[name][0].sum() for name in found if name in PEERS | ITERATIVE), default=math.nan
    )
    columns = ("Step, s", *PARTS, "Speed-up", "Peak GB", "Compiling, s", "Plan")
    table = harness.Table(options, f"vmc_large_{label}", "Driver", *columns)
    for name in names:
        if name not in found:
            table.add(name, "out of memory", *[""] * 7)
            continue
        parts, compiling, memory, plan = found[name]
        table.add(name, parts.sum(), *parts, best / parts.sum(), memory, compiling, plan)
    seconds, gigaflops = floor(case, start_for(case.model)[1])
    print(f"The floor is {seconds:.3g} s, at {gigaflops:.0f} GFLOP/s.")


def final_errors(options):
    """A smaller transformer on the 4×4 lattice, where the error is a full sum."""
    model, samples, steps = QUICK.model, 512, 100 if options.full else 3
    settings = dict(sign_rule=True, rate=0.01, momentum=0.5)  # These get far in so few steps.
    error = error_function(j1j2(model, samples)[0])
    table = harness.Table(
        options, "vmc_large_errors", "Solve", "Route", f"Error after {steps} steps"
    )
    # One block is SPRING to rounding, as the tests show.
    for label, changes in {"Exact SPRING": dict(block_size=samples), "Defaults": {}}.items():
        errors = []
        for seed in harness.seeds(options):
            driver = make_driver(DRIVER, model, samples, seed, **settings, **changes)
            driver.run(steps, show_progress=False)
            errors.append(f"{error(driver.state):.3g}")
        table.add(label, driver.preconditioner.plan.route, ", ".join(errors))


if __name__ == "__main__":
    options = harness.start(__doc__, (*CASES, "errors"), release="", alone=False)
    for label in options.only:
        if label == "errors":
            final_errors(options)
        elif options.full or label == options.only[0]:
            compare(options, label, CASES[label] if options.full else QUICK)
