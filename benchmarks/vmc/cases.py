"""The VMC problems and the drivers that are compared on them."""

import contextlib
import copy
import importlib
import inspect
import io
import itertools
import os
import sys
import warnings
from dataclasses import dataclass
from functools import partial

import jax
import netket as nk
import numpy as np
import optax

from benchmarks import harness
from benchmarks.vmc.wavefunctions import MLP, ConvNet, Transformer
from examples.vmc.heisenberg import chain
from ngd_reblock.netket import ReBlocK

# Local energies are faster in chunks on a CPU, so every contender gets them.
CHUNK_SIZE = 2048
GPU_JACOBIAN_CHUNK = 2048
OURS = ("VMC_ReBlocK", "VMC + ReBlocK")
RELEASE = "VMC_ReBlocK, other release"
VMC_SR_MODES = {
    "VMC_SR, dense kernel": dict(use_ntk=True, on_the_fly=False),
    "VMC_SR, on the fly": dict(use_ntk=True, on_the_fly=True, chunk_size_bwd=CHUNK_SIZE),
    "VMC_SR, on the fly, chunked": dict(use_ntk=True, on_the_fly=True, chunk_size_bwd=256),
    "VMC_SR, QGT": dict(use_ntk=False, on_the_fly=False),
}
SR_MODES = ("VMC + SR, Cholesky", "VMC + SR, CG")


@dataclass(frozen=True)
class Case:
    sites: int
    model: object
    samples: int
    target: float | None = None  # A relative energy error.
    learning_rate: float = 0.01
    diag_shift: float = 1e-4
    momentum: float | None = 0.9
    jacobian_chunk: int = 32  # For peers that write the Jacobian out.
    shares_weights: bool = False

    def build(self, seed):
        chunk_size = min(CHUNK_SIZE, self.samples)
        return chain(self.sites, self.model, self.samples, seed, chunk_size=chunk_size)

    def peers(self):
        """Every mode, but a factored S matrix only where it is near the kernel's size or below."""
        ratio = self.build(0)[1].n_parameters / self.samples
        direct = ("VMC_SR, QGT", "VMC + SR, Cholesky")
        if ratio < 0.2:
            return (*direct, "VMC + SR, CG")
        return tuple(m for m in (*VMC_SR_MODES, *SR_MODES) if ratio < 2.1 or m not in direct)


GCNN = partial(nk.models.GCNN, nk.graph.Chain(16), layers=2, complex_output=False)
SHARED = dict(samples=4096, target=1e-3, shares_weights=True)
CASES = {
    "mlp32": Case(32, MLP(256), 2048),
    "small": Case(20, nk.models.RBM(alpha=1), 4096, diag_shift=0.1),
    "small_gcnn": Case(16, GCNN(features=8), 4096, shares_weights=True),
    "mlp18": Case(18, MLP(64), 2048, target=2e-5),
    "rbm": Case(18, nk.models.RBM(alpha=12), 2048, target=1e-3),
    "cnn": Case(16, ConvNet(20), jacobian_chunk=1, **SHARED),
    "gcnn": Case(16, GCNN(features=12), **SHARED),
    "transformer": Case(16, Transformer(patch=4, width=24, layers=1), **SHARED),
    "quick": Case(10, MLP(32), 256, target=1e-2),
}
CHUNKED, KERNEL, QGT = "VMC_SR, on the fly, chunked", "VMC_SR, dense kernel", "VMC_SR, QGT"
# The winner of the search over all modes on a CPU, and then `VMC_SR`'s best if that is another.
FAVOURITES = {
    "mlp32": (CHUNKED,),
    "small": ("VMC + SR, Cholesky", QGT),
    "small_gcnn": ("VMC + SR, Cholesky", QGT),
    "mlp18": (CHUNKED,),
    "rbm": (CHUNKED,),
    "cnn": ("VMC + SR, CG", KERNEL),
    "gcnn": (KERNEL,),
    "transformer": (KERNEL,),
    "quick": (KERNEL,),
}


@contextlib.contextmanager
def quietly():
    """NetKet's constructors print advice on modes, which these benchmarks choose by timing."""
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        yield


def import_release(folder):
    """From now on, this process has the package of another checkout."""
    folder = os.path.abspath(folder)
    for name in [name for name in sys.modules if name.split(".")[0] == "ngd_reblock"]:
        del sys.modules[name]
    sys.path.insert(0, folder)
    if not inspect.getfile(our_driver()).startswith(folder):
        raise FileNotFoundError(f"{folder} has no ngd_reblock.")


def our_driver():
    return importlib.import_module("ngd_reblock.netket").VMC_ReBlocK


def on_cpu():
    return jax.default_backend() == "cpu"


def fill_a_gpu(state):
    """A GPU wants few, large operations: a chain for each sample, and no chunks."""
    if not on_cpu():
        state.sampler, state.chunk_size = state.sampler.replace(n_chains=state.n_samples), None


def tune_netkets_energies(H, state):
    """Its packed kernel skips padded connections at a cost, and small chunks stay in the cache."""

    def energies(is_packed, chunk_size):
        nk.config.netket_experimental_packed_kernel, twin.chunk_size = is_packed, chunk_size
        return twin.local_estimators(H).data

    twin = copy.copy(state)
    if on_cpu():
        twin.n_samples = min(twin.n_samples, 1024)
    sizes = {128, min(512, state.chunk_size), state.chunk_size} if on_cpu() else {2**14, 2**16}
    ways = list(itertools.product((False, True), sizes))
    times = harness.side_by_side([partial(energies, *way) for way in ways], 3)
    nk.config.netket_experimental_packed_kernel, state.chunk_size = ways[np.argmin(times)]


def make_driver(name, case, seed=0, **changes):
    H, state = case.build(seed)
    fill_a_gpu(state)
    optimizer = optax.sgd(case.learning_rate)
    settings = dict(diag_shift=case.diag_shift, momentum=case.momentum) | changes
    if name in ("VMC_ReBlocK", RELEASE):
        return our_driver()(H, optimizer, variational_state=state, **settings)
    tune_netkets_energies(H, state)
    with quietly():
        if name in VMC_SR_MODES:
            mode = dict(chunk_size_bwd=case.jacobian_chunk) | VMC_SR_MODES[name]
            # NetKet refuses a chunk that is larger than the batch.
            wanted = mode["chunk_size_bwd"] if on_cpu() else GPU_JACOBIAN_CHUNK
            mode["chunk_size_bwd"] = min(wanted, case.samples)
            return nk.driver.VMC_SR(H, optimizer, variational_state=state, **mode, **settings)
        preconditioner = (
            netket_sr(name, case)
            if name in SR_MODES
            else ReBlocK(H, chunk_size_bwd=CHUNK_SIZE, **settings)
        )
        return nk.driver.VMC(H, optimizer, variational_state=state, preconditioner=preconditioner)


def netket_sr(name, case):
    qgt = partial(nk.optimizer.qgt.QGTJacobianDense, chunk_size=case.jacobian_chunk)
    if "Cholesky" in name:
        return nk.optimizer.SR(qgt, nk.optimizer.solver.cholesky, diag_shift=case.diag_shift)
    # A product through the network is cheaper than one with its rows, unless it shares weights.
    qgt = qgt if case.shares_weights else nk.optimizer.qgt.QGTOnTheFly
    return nk.optimizer.SR(qgt, diag_shift=case.diag_shift, solver_restart=True)


def load_parameters(state, parameters):
    """Added to zeros, so that they lie on the devices as the state's own did."""
    state.parameters = jax.tree.map(lambda old, new: 0 * old + new, state.parameters, parameters)


def error_function(H):
    matrix, basis, exact = H.to_sparse(), H.hilbert.all_states(), nk.exact.lanczos_ed(H)[0]

    def error(state):
        logs = np.asarray(state.log_value(basis))
        psi = np.exp(logs - logs.real.max())
        return 1 - (np.vdot(psi, matrix @ psi) / np.vdot(psi, psi)).real / exact

    return error


def time_step(driver, callbacks=()):
    def step():
        driver.run(1, callback=list(callbacks), show_progress=False)
        return driver.state.parameters

    return harness.clock(step)


def step_less_compiling(driver, callbacks=()):
    return harness.less_compiling(lambda: time_step(driver, callbacks))[0]
