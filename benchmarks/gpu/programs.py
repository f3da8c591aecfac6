"""The parts of a training step, ours and the peers', as functions that can be compiled alone."""

import copy
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from unittest import mock

import jax
import jax.numpy as jnp
import netket as nk
import optax
from jax.flatten_util import ravel_pytree
from netket._src.ngd import sr_srt_common

import ngd_reblock as rb
from benchmarks.gpu import card
from benchmarks.gpu.census import Census
from benchmarks.vmc.cases import quietly
from examples.vmc.varbench import square_lattice
from ngd_reblock._machine import profile
from ngd_reblock._pinn import advance
from ngd_reblock._solvers import plan
from ngd_reblock._solvers.problem import Accuracy, Settings
from ngd_reblock._tracing.rewriting import multiplications
from ngd_reblock._vmc.batch import Batch
from ngd_reblock._vmc.control import RateControl
from ngd_reblock._vmc.direction import Hyperparameters
from ngd_reblock.netket._sampling import precision
from ngd_reblock.netket._sampling.batches import BatchReader
from ngd_reblock.netket._sampling.connections import local_energies
from ngd_reblock.netket._wavefunction import Wavefunction

SHIFT = 1e-4
_JACOBIAN_BYTES = 2**32  # Plain minSR differentiates as many samples at once as fill this.


@dataclass(frozen=True)
class Program:
    """`function(shared, divided)`, with `divided` split among the devices."""

    function: Callable
    shared: object
    divided: object
    # The flops of the model's evaluations on one device, where those decide a loop's length.
    evaluation_flops: float = 0

    def count(self):
        """The program compiled, with its census and its plan."""
        options, cheapest = [], plan.cheapest
        noting = mock.patch.object(
            plan, "cheapest", lambda problem: options.append(cheapest(problem)) or options[-1]
        )
        with noting, quietly():
            compiled = card.compile_for_card(self.function, self.shared, self.divided)
        return Counted(self, compiled, Census(compiled.text), options[-1] if options else None)


@dataclass(frozen=True)
class Counted:
    program: Program
    compiled: card.Compiled
    census: Census
    option: object  # What our plan chose.

    @property
    def launches(self):
        """With each loop of unknown length counted once."""
        return round(self.census.total()["launches"])

    @property
    def launches_in_an_iteration(self):
        turns = [x.turn["launches"] for x in self.census.loops() if x.scope == "iteration"]
        return round(max(turns, default=0))

    def typical(self, iterations=None):
        """The totals of a run with no retry. By default it iterates as the plan expects."""
        iterations = iterations or (self.option.iterations if self.option else 0)
        known = dict(iteration=iterations, refinement=min(iterations, 1), higher_shift=0)
        if not self.program.evaluation_flops:
            return self.census.total(
                lambda loop: known.get(loop.scope.removeprefix("vmap(").removesuffix(")"), 1)
            )
        never, once = (
            sum(self.census.total(lambda loop, n=n: n)[kind] for kind in ("float64", "float32"))
            for n in (0, 1)
        )
        turns = (self.program.evaluation_flops - never) / (once - never)
        return self.census.total(lambda loop: turns)


class Lattice:
    """A network on the J1-J2 model, with a chain for each sample and a full sweep in each step."""

    def __init__(self, model, samples):
        H, graph = square_lattice(model.side, 0.5, False)
        sampler = nk.sampler.MetropolisExchange(H.hilbert, graph=graph, d_max=2, n_chains=samples)
        options = dict(n_samples=samples, n_discard_per_chain=0, seed=0)
        self.H, self.state = H.to_jax_operator(), nk.vqs.MCState(sampler, model, **options)
        self.variables, self.chains = self.state.variables, self.state.sampler_state
        self.samples = jax.ShapeDtypeStruct((samples, 1, graph.n_nodes), sampler.dtype)
        self.energies = jax.ShapeDtypeStruct((samples, 1), complex)
        self.log_psi = BatchReader(self.state, self.H).log_psi
        self.mode = Wavefunction.of(self.log_psi, self.state, None, None).mode

    def _twin(self, variables, chunk_size=None):
        twin = copy.copy(self.state)
        twin.variables, twin.chunk_size = variables, chunk_size
        return twin

    def sampling(self, is_ours):
        """NetKet's own sampler. Ours gives it the model in float32."""

        # This check of NetKet's cannot be traced on several devices.
        @mock.patch("netket.sampler.base._warn_if_samples_are_not_sharded", mock.Mock())
        def sample(shared, by_chain):
            state = self._twin(shared[0])
            state._sampler, state.sampler_state = shared[1], shared[2].replace(**by_chain)
            if is_ours:
                return precision.sampled(precision.SingleLogPsi(self.log_psi), state)[0]
            arguments = (state.model, state.variables)
            chains = state.sampler.reset(*arguments, state.sampler_state)
            return state.sampler.sample(*arguments, state=chains, chain_length=1)[0]

        by_chain = {
            name: getattr(self.chains, name) for name in ("σ", "log_prob", "n_accepted_proc")
        }
        return Program(sample, (self.variables, self.state.sampler, self.chains), by_chain)

    def local_energies(self, is_ours):
        """Both skip the connections that do not contribute, which are taken to be half."""

        def ours(shared, samples):
            single = precision.SingleLogPsi(self.log_psi)
            return local_energies(single, profile.GPU.evaluations, shared[1], shared[0], samples)

        def netkets(shared, samples):
            state = self._twin(shared[0], profile.GPU.evaluations)
            state._samples = samples
            nk.config.netket_experimental_packed_kernel = True
            return state.local_estimators(shared[1]).data

        one = jax.ShapeDtypeStruct((1, self.samples.shape[-1]), self.samples.dtype)
        flops = 2 * multiplications(lambda x: self.log_psi(self.variables, x), one)
        flops *= len(self.chains.σ) / jax.device_count() * (1 + self.H.max_conn_size / 2)
        return Program(ours if is_ours else netkets, (self.variables, self.H), self.samples, flops)

    def float32_check(self):
        """The few local energies that a step takes in float64 too."""

        def check(shared, samples):
            few = precision.first_samples(samples)
            return local_energies(self.log_psi, profile.GPU.evaluations, shared[1], shared[0], few)

        return Program(check, (self.variables, self.H), self.samples)

    def solve(self, **settings):
        """`VMC_ReBlocK`'s, with the automatic rate."""
        settings = Settings(accuracy=Accuracy.ROUGH, **settings)

        def solve(shared, divided):
            variables, previous, hyper, control, decay = shared
            given = dict(previous=previous, hyper=hyper, control=control, decay=decay)
            batch = Batch(divided[0], None, divided[1])
            return Wavefunction(self.log_psi, self.mode)._step(settings, variables, batch, **given)

        hyper = Hyperparameters(None, 0.8, math.inf)
        shared = (self.variables, self.variables["params"], hyper, RateControl.first(), 1.0)
        return Program(solve, shared, (self.samples, self.energies))

    def sr(self, **settings):
        tx = rb.sr(**settings)

        def solve(shared, divided):
            samples, energies = (x[:, 0] for x in divided)
            given = dict(samples=samples, local_energies=energies)
            return tx.update(None, *shared, log_psi=self._one_sample, **given)

        params = self.variables["params"]
        return Program(solve, (tx.init(params), params), (self.samples, self.energies))

    def vmc_sr(self, **options):
        """`VMC_SR`'s solve, for given samples and local energies."""
        with quietly():
            settings = dict(diag_shift=SHIFT, momentum=0.8, use_ntk=True, **options)
            driver = nk.driver.VMC_SR(
                self.H, optax.sgd(0.01), variational_state=self._twin(self.variables), **settings
            )

        # Under one more jit, its inner jit cannot be given the shapes that NetKet passes to it.
        inner = inspect.unwrap(sr_srt_common._compute_srt_update)

        @mock.patch.object(sr_srt_common, "_compute_srt_update", inner)
        def solve(shared, divided):
            own = copy.copy(driver)
            variables, own._old_updates = shared
            own._mcmc_convergence_diagnostics_ema_window = 1  # No running statistics.
            own._variational_state = state = self._twin(variables)
            state._samples, state.local_estimators = divided[0], lambda H: divided[1]
            return own.compute_loss_and_update()[1]

        return Program(solve, (self.variables, driver._old_updates), (self.samples, self.energies))

    def minsr(self):
        """The Jacobian written out, and a Cholesky factorisation of its Gram matrix."""

        def solve(params, divided):
            def rows_of(sample):
                def as_reals(params):
                    value = self._one_sample(params, sample)
                    return jnp.stack([value.real, value.imag])

                return jax.vmap(lambda row: ravel_pytree(row)[0])(jax.jacrev(as_reals)(params))

            samples, energies = (x[:, 0] for x in divided)
            at_once = 2 ** int(math.log2(_JACOBIAN_BYTES / (16 * self.state.n_parameters)))
            if at_once * jax.device_count() >= len(samples):
                rows = jax.vmap(rows_of)(samples)
            else:
                rows = jax.lax.map(rows_of, samples, batch_size=at_once)
            rows = jax.lax.collapse(rows - rows.mean(0), 0, 2) / math.sqrt(len(samples))
            forces = 2 * (energies - energies.mean()) / math.sqrt(len(samples))
            kernel = rows @ rows.T + SHIFT * jnp.eye(len(rows))
            rhs = jnp.stack([forces.real, forces.imag], axis=1).ravel()
            return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(kernel), rhs) @ rows

        return Program(solve, self.variables["params"], (self.samples, self.energies))

    def _one_sample(self, params, sample):
        return self.log_psi({"params": params}, sample[None])[0]


def fit_step(widths, count, **settings):
    """`fit`'s step on Poisson's equation in a square: new points, and the update."""
    shapes = list(zip(widths, widths[1:]))
    params = [jnp.zeros(shape) for pair in shapes for shape in (pair, pair[1:])]

    def u(params, x):
        for weight, bias in zip(params[:-2:2], params[1:-2:2]):
            x = jnp.tanh(x @ weight + bias)
        return (x @ params[-2] + params[-1])[0]

    def draw(key):
        inside, angles = jnp.split(jax.random.uniform(key, (count + count // 8, 2)), [count])
        return dict(edge=angles.at[:, 0].apply(jnp.round), equation=inside)

    terms = dict(
        edge=lambda params, _, x: u(params, x),
        equation=lambda params, _, x: jnp.trace(jax.hessian(u, 1)(params, x)) - jnp.cos(x).prod(),
    )
    settings = dict(weights="auto", warn=False) | settings
    values, structure = jax.tree.flatten(settings)
    static = (structure, tuple(values), None, range(len(params)), ())
    functions, key = advance.Functions(terms, None, draw, {}), jax.random.key(0)

    def step(shared, batch):
        return advance._take_step(static, functions, *shared[:2], batch, shared[2], None)

    shared = (params, rb.reblock(**settings).init(params), key)
    return Program(step, shared, jax.eval_shape(draw, key))
