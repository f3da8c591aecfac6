"""The samples of a variational state, with their weights and local energies."""

import copy
import math
import warnings
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np

from ngd_reblock import _trees as trees
from ngd_reblock._machine import lapack, profile
from ngd_reblock._storage import leaves
from ngd_reblock._vmc.batch import Batch, LocalEnergies
from ngd_reblock.netket._sampling import blurring
from ngd_reblock.netket._sampling.blurring import Blur
from ngd_reblock.netket._sampling.connections import (
    Connections,
    can_skip_connections,
    is_netkets,
    local_energies,
)
from ngd_reblock.netket._wavefunction import LogPsi


def has_local_energies(operator: Any) -> bool:
    """`Squared` and the observables that are not operators have gradients of their own."""
    return isinstance(operator, nk.operator.AbstractOperator) and not isinstance(
        operator, nk.operator.Squared
    )


def has_usual_gradient(operator: Any) -> bool:
    """Whether `expect_and_grad` gives the covariance of the local energies with ∂ log ψ."""
    kinds = nk.operator.DiscreteOperator | nk.operator.ContinuousOperator
    return has_local_energies(operator) and isinstance(operator, kinds) and operator.is_hermitian


def evaluation_chunk(vstate: Any) -> int:
    best = profile.current().evaluations
    return min(vstate.chunk_size or best, best)


class BatchReader:
    """Reads batches from one state. For a full sum it keeps the basis and the sparse operator."""

    def __init__(self, vstate: Any, operator: Any, log_psi: LogPsi | None = None) -> None:
        if not isinstance(vstate, nk.vqs.MCState | nk.vqs.FullSumState):
            raise TypeError(
                f"ReBlocK needs an MCState or a FullSumState, not a {type(vstate).__name__}. "
                "For other states use nk.optimizer.SR."
            )
        if operator is not None and operator.hilbert != vstate.hilbert:
            raise ValueError(
                f"The operator acts on {operator.hilbert}, but the state on {vstate.hilbert}. "
                "Pass the Hamiltonian that the driver minimises, or no operator."
            )
        self.vstate, self.operator = vstate, operator
        self.log_psi = log_psi or LogPsi(vstate)
        self._basis = self._entries = None
        if isinstance(vstate, nk.vqs.FullSumState):
            self._basis = vstate.hilbert.all_states()
            if has_local_energies(operator):
                matrix = operator.to_sparse().tocoo()
                self._entries = jax.device_put((matrix.row, matrix.col, matrix.data))

    @cached_property
    def blurring_operator(self) -> Any:
        return blurring.blurring_operator(self.vstate, self.operator)

    @nk.utils.timing.timed
    @profile.full_products()
    def read(self, *, with_energies: bool = True, blur: Blur | None = None) -> Batch:
        vstate = self.vstate
        if self._basis is not None:
            entries = self._entries if with_energies else None
            return _full_sum(self._basis, vstate.to_array(), entries)
        if blur is not None:
            return self.blurred(self.log_psi, vstate.samples, blur)[0]
        if not with_energies:
            return Batch(vstate.samples, None, None)
        if not self._has_kernel:
            return Batch(vstate.samples, None, vstate.local_estimators(self.operator).data)
        return Batch(vstate.samples, None, self.energies_at(vstate.variables, vstate.samples))

    def blurred(self, log_psi: Any, samples: jax.Array, blur: Blur) -> tuple[Batch, Connections]:
        samples, chance, picks = blurring.moved(self.blurring_operator, samples, blur)
        found = self.connections(log_psi, self.vstate.variables, samples, picks)
        return Batch(samples, blurring.weights(found, chance), found.energy), found

    def connections(
        self, log_psi: Any, variables: Any, samples: Any, picks: Any = None
    ) -> Connections:
        picks = jax.device_put(np.zeros(samples.shape[:-1]) if picks is None else picks)
        shared = (evaluation_chunk(self.vstate), self.blurring_operator, variables)
        return local_energies(log_psi, *shared, samples, picks)

    @profile.full_products()
    def energies_at(self, variables: Any, samples: jax.Array) -> jax.Array:
        """The local energies of given samples, as (chain, sample), under other variables."""
        vstate, operator, size = self.vstate, self.operator, self.vstate.chunk_size
        if can_skip_connections(vstate, operator):
            chunk_size = evaluation_chunk(vstate)
            return local_energies(self.log_psi, chunk_size, operator, variables, samples)
        twin = copy.copy(vstate)
        if self._has_kernel:
            # NetKet's kernel in our program, since in its own a determinant's Laplacian can hang.
            _, shared = nk.vqs.get_local_kernel_arguments(twin, operator)
            kernel = nk.vqs.get_local_kernel(vstate, operator, size)
            return _by_kernel(kernel, self.log_psi, size, variables, samples, shared)
        twin.variables = variables
        if self._basis is not None:
            return _full_sum(self._basis, twin.to_array(), self._entries).energies  # type: ignore
        _fix_samples(twin, samples)
        return twin.local_estimators(operator).data.reshape(samples.shape[:-1])

    @property
    def _has_kernel(self) -> bool:
        is_continuous = is_netkets(self.vstate, self.operator, nk.operator.ContinuousOperator)
        return is_continuous or can_skip_connections(self.vstate, self.operator)


def place_chains(vstate: Any, positions: Any) -> None:
    """Repeated or cut to fit."""
    placed = leaves.restored(leaves.to_host(positions), None, vstate.sampler_state.σ)
    vstate.sampler_state = vstate.sampler_state.replace(σ=placed)
    vstate.reset()


def _fix_samples(vstate: Any, samples: jax.Array) -> None:
    """Chains that never move are the public way to give a state its samples."""
    count, most = math.prod(samples.shape[:-1]), vstate.chunk_size
    size = most and math.gcd(most, count // jax.device_count())  # NetKet wants whole chunks.
    options = dict(n_chains=count, sweep_size=1, chunk_size=size, dtype=vstate.sampler.dtype)
    rule, vstate.chunk_size = nk.sampler.rules.FixedRule(), None
    with warnings.catch_warnings(action="ignore"):  # NetKet says that it rounds n_samples.
        vstate.sampler = nk.sampler.MetropolisSampler(vstate.hilbert, rule, **options)
        vstate.chain_length, vstate.n_discard_per_chain, vstate.chunk_size = 1, 0, size
    place_chains(vstate, samples)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _by_kernel(
    kernel: Any, log_psi: LogPsi, size: int | None, variables: Any, samples: jax.Array, shared: Any
) -> jax.Array:
    estimate = partial(kernel, log_psi, **({} if size is None else {"chunk_size": size}))
    flat = samples.reshape(-1, samples.shape[-1])
    return lapack.in_place(estimate)(variables, flat, shared).reshape(samples.shape[:-1])


@jax.jit
def statistics(energies: jax.Array, weights: jax.Array | None) -> Any:
    if weights is None:
        return nk.stats.statistics(energies)
    weighted = LocalEnergies(jnp.where(weights == 0, 0, energies), weights / weights.sum())
    mean, variance = weighted.mean, weighted.variance
    if energies.ndim == 1:  # A full sum. Samples lie chain by chain.
        return nk.stats.Stats(mean=mean, error_of_mean=0.0, variance=variance)
    # To first order a weighted mean has the error and the correlations of these values' plain one.
    shares = weighted.weights * weights.size * (weighted.values - mean)
    return nk.stats.statistics(shares).replace(mean=mean, variance=variance)


@jax.jit
def _full_sum(basis: jax.Array, psi: jax.Array, entries: tuple | None) -> Batch:
    weights = jnp.abs(psi) ** 2
    if entries is None:
        return Batch(basis, weights, None)
    rows, columns, values = entries
    image = jax.ops.segment_sum(values * psi[columns], rows, len(psi))
    return Batch(basis, weights, trees.ratio(image, psi))
