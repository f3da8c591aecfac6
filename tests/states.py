"""Small variational states that cover what NetKet's SR serves, and that SR to compare with."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import optax
import pytest
from flax import nnx
from netket.optimizer.qgt import QGTJacobianDense

from benchmarks.vmc.wavefunctions import MLP, ConvNet, Transformer
from tests.helpers import flat

CHAIN = nk.graph.Chain(6)
SPINS = nk.hilbert.Spin(0.5, 6)
ISING = nk.operator.Ising(SPINS, CHAIN, h=1.0)
WIDE = jax.nn.initializers.normal(0.2)
SGD = optax.sgd(0.01)
WARNINGS = pytest.mark.filterwarnings(
    "error:ngd_reblock could not read",
    "ignore::UserWarning:netket",
    "ignore::netket.errors.InsufficientSamplesForSRWarning",
)


def netket_sr(state, gradient, diag_shift=1e-3, mode="real"):
    qgt = QGTJacobianDense(state, diag_shift=diag_shift, mode=mode)
    return qgt.solve(nk.optimizer.solver.cholesky, gradient)[0]


def dense_sr(**options):
    return nk.optimizer.SR(QGTJacobianDense, nk.optimizer.solver.cholesky, **options)


def vmc(operator, state, preconditioner):
    return nk.driver.VMC(operator, SGD, variational_state=state, preconditioner=preconditioner)


def movement(driver, steps=1, **options):
    before = flat(driver.state.parameters)
    driver.run(steps, show_progress=False, **options)
    return flat(driver.state.parameters) - before


class Layers(nn.Module):
    """Two layers with the given dtypes, and a last operation on their sum."""

    dtypes: tuple
    last: object = jnp.asarray

    @nn.compact
    def __call__(self, x):
        for dtype in self.dtypes:
            x = jnp.tanh(nn.Dense(10, param_dtype=dtype, kernel_init=WIDE)(x) / 2)
        return self.last(x.sum(-1))


class WithBuffer(nn.Module):
    @nn.compact
    def __call__(self, x):
        offset = self.variable("constants", "offset", lambda: jnp.linspace(0, 1, 6))
        return MLP(10)(x + offset.value)


class Normalised(nn.Module):
    @nn.compact
    def __call__(self, x):
        is_training = self.is_mutable_collection("batch_stats")
        x = nn.Dense(3, use_bias=False, param_dtype=float)(x)
        return jnp.tanh(nn.BatchNorm(not is_training, param_dtype=float)(x) + 0.3).sum(-1) / 2


class NnxModel(nnx.Module):
    def __init__(self):
        self.layer = nnx.Linear(6, 12, param_dtype=float, rngs=nnx.Rngs(0))
        self.gain = nnx.Variable(jnp.array(0.5))

    def __call__(self, x):
        return self.gain[...] * jnp.log(jnp.cosh(self.layer(x))).sum(-1)


class Backflow(nn.Module):
    """Three spinless fermions on six sites, with a sign but no phase."""

    @nn.compact
    def __call__(self, n):
        orbitals = self.param("orbitals", jax.nn.initializers.normal(1.0), (6, 3), float)
        shift = nn.Dense(18, param_dtype=float)(jnp.tanh(nn.Dense(8, param_dtype=float)(n)))
        occupied = jnp.argsort(-n, axis=-1)[..., :3, None]
        matrix = jnp.take_along_axis(orbitals + shift.reshape(*n.shape, 3), occupied, axis=-2)
        return nk.jax.logdet_cmplx(matrix)


def spins(model=None, n_samples=48, n_chains=8, **options):
    sampler = nk.sampler.MetropolisLocal(SPINS, n_chains=n_chains)
    model = MLP(10) if model is None else model
    return ISING, nk.vqs.MCState(sampler, model, n_samples=n_samples, seed=0, **options)


def full_sum(model=None, **options):
    return ISING, nk.vqs.FullSumState(SPINS, model or MLP(10), seed=0, **options)


def normalised():
    return spins(Normalised(), mutable="batch_stats")


def frozen():
    state = nk.vqs.freeze_parameters(spins()[1], lambda path, _: "Dense_0" in path)
    return ISING, state


def autoregressive():
    model = nk.models.ARNNDense(SPINS, layers=2, features=3)
    return ISING, nk.vqs.MCState(nk.sampler.ARDirectSampler(SPINS), model, n_samples=48, seed=0)


def fermions(make_model):
    hilbert = nk.hilbert.SpinOrbitalFermions(6, n_fermions=3)
    hops = [((a, 1), (b, 0)) for i, j in CHAIN.edges() for a, b in ((i, j), (j, i))]
    H = nk.operator.FermionOperator2nd(hilbert, hops, [-1.0] * len(hops))
    sampler = nk.sampler.MetropolisFermionHop(hilbert, graph=CHAIN, n_chains=8)
    return H, nk.vqs.MCState(sampler, make_model(hilbert), n_samples=48, seed=0)


def hubbard():
    hilbert = nk.hilbert.SpinOrbitalFermions(3, s=1 / 2, n_fermions_per_spin=(1, 1))
    H = nk.operator.FermiHubbardJax(hilbert, graph=nk.graph.Chain(3), t=1.0, U=4.0)
    return H, nk.vqs.MCState(nk.sampler.ExactSampler(hilbert), MLP(10), n_samples=48, seed=0)


def applied():
    """The operator that is applied has arrays, which go into `model_state`."""
    operator = nk.operator.PauliStrings(SPINS, ["IIIIII", "XIIIII"], [1.0, 0.5])
    return ISING, nk.vqs.apply_operator(operator, spins(rbm())[1], seed=2)


def bosons():
    hilbert = nk.hilbert.Fock(n_max=2, N=6, n_particles=4)
    H = nk.operator.BoseHubbard(hilbert, CHAIN, U=2.0)
    return H, nk.vqs.MCState(nk.sampler.ExactSampler(hilbert), MLP(10), n_samples=48, seed=0)


def particles():
    from examples.vmc.harmonic_trap import trap

    H = trap(particles=2)
    sampler = nk.sampler.MetropolisGaussian(H.hilbert, sigma=0.3, n_chains=8, sweep_size=2)
    return H, nk.vqs.MCState(sampler, MLP(10), n_samples=48, seed=0)


def rbm(**options):
    return nk.models.RBM(alpha=2, kernel_init=WIDE, **options)


# Each case: how to make it, ReBlocK's options, and the mode that it should infer.
CASES = {
    "MLP": (spins, {}, "real"),
    "RBM, holomorphic": (lambda: spins(rbm(param_dtype=complex)), {}, "holomorphic"),
    "RBM, complex mode": (
        lambda: spins(rbm(param_dtype=complex)),
        {"holomorphic": False},
        "complex",
    ),
    "modulus and phase": (
        lambda: spins(nk.models.RBMModPhase(kernel_init=WIDE, alpha=2)),
        {},
        "complex",
    ),
    "not holomorphic": (
        lambda: spins(Layers((complex,) * 2, lambda z: z + z.real**2)),
        {},
        "complex",
    ),
    "complex weights, real output": (lambda: spins(Layers((complex,) * 2, jnp.real)), {}, "real"),
    "mixed weights, chunked": (
        lambda: spins(Layers((float, complex)), chunk_size=16),
        {"chunk_size_bwd": 7},
        "complex",
    ),
    "RBMSymm": (lambda: spins(nk.models.RBMSymm(CHAIN.translation_group(), alpha=2)), {}, "real"),
    "Jastrow": (lambda: spins(nk.models.Jastrow()), {}, "holomorphic"),
    "GCNN": (lambda: spins(nk.models.GCNN(CHAIN, layers=2, features=2, mode="fft")), {}, "complex"),
    "convolutions": (lambda: spins(ConvNet(3)), {}, "real"),
    "autoregressive": (autoregressive, {}, "real"),
    "transformer": (lambda: spins(Transformer(patch=2, width=16, layers=1)), {}, "real"),
    "Slater": (lambda: fermions(nk.models.Slater2nd), {"mode": "real"}, "real"),
    "backflow": (lambda: fermions(lambda _: Backflow()), {"mode": "real"}, "real"),
    "Hubbard": (hubbard, {}, "real"),
    "applied operator": (applied, {"mode": "real"}, "real"),
    "bosons": (bosons, {}, "real"),
    "continuous space": (particles, {}, "real"),
    "nnx": (lambda: spins(NnxModel()), {}, "real"),
    "model_state": (lambda: spins(WithBuffer()), {}, "real"),
    "frozen": (frozen, {}, "real"),
    "full sum": (full_sum, {}, "real"),
    "full sum, complex, chunked": (
        lambda: full_sum(Layers((float, complex)), chunk_size=16),
        {},
        "complex",
    ),
}
