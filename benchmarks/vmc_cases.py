"""The VMC problems and the drivers that are compared on them."""

import contextlib
import io
import warnings
from dataclasses import dataclass

import netket as nk
import optax

from benchmarks import harness
from benchmarks.wavefunctions import MLP, ConvNet, Transformer
from examples.vmc.heisenberg import chain
from ngd_reblock.netket import ReBlocK, VMC_ReBlocK

# Local energies are faster in chunks on a CPU, so every contender gets them.
CHUNK_SIZE = 2048
OURS = ("VMC_ReBlocK", "VMC + ReBlocK")
KERNEL_MODES = ("VMC_SR, dense kernel", "VMC_SR, on the fly", "VMC_SR, on the fly, chunked")


@dataclass(frozen=True)
class Case:
    sites: int
    model: object
    samples: int
    learning_rate: float = 0.01
    diag_shift: float = 1e-4
    momentum: float = 0.9

    def build(self, seed):
        return chain(self.sites, self.model, self.samples, seed, chunk_size=CHUNK_SIZE)


CASES = {
    "mlp32": Case(32, MLP(256), 2048),
    "mlp18": Case(18, MLP(64), 2048),
    "rbm": Case(18, nk.models.RBM(alpha=12), 2048, learning_rate=0.003, diag_shift=1e-3),
    "small": Case(20, nk.models.RBM(alpha=1), 4096, diag_shift=0.1),
    "cnn": Case(16, ConvNet(16), 4096),
    "gcnn": Case(
        16, nk.models.GCNN(nk.graph.Chain(16), layers=2, features=8, complex_output=False), 4096
    ),
    "transformer": Case(16, Transformer(patch=4, width=24, layers=1), 4096, learning_rate=0.005),
    "quick": Case(10, MLP(32), 256),
}


def make_driver(name, case, seed=0, **changes):
    H, state = case.build(seed)
    optimizer = optax.sgd(case.learning_rate)
    settings = dict(diag_shift=case.diag_shift, momentum=case.momentum) | changes
    if name == "VMC_ReBlocK":
        return H, VMC_ReBlocK(H, optimizer, variational_state=state, **settings)
    if name == "VMC + ReBlocK":
        return H, nk.driver.VMC(
            H, optimizer, variational_state=state, preconditioner=ReBlocK(H, **settings)
        )
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        if name == "VMC + SR":
            qgt, cholesky = nk.optimizer.qgt.QGTJacobianDense, nk.optimizer.solver.cholesky
            sr = nk.optimizer.SR(qgt, cholesky, diag_shift=case.diag_shift)
            return H, nk.driver.VMC(H, optimizer, variational_state=state, preconditioner=sr)
        modes = dict(use_ntk=name in KERNEL_MODES, on_the_fly="on the fly" in name)
        modes["chunk_size_bwd"] = 256 if "chunked" in name else None
        return H, nk.driver.VMC_SR(H, optimizer, variational_state=state, **modes, **settings)


def time_step(driver):
    def step():
        driver.run(1, show_progress=False)
        return driver.state.parameters

    return harness.clock(step)
