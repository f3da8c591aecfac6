"""The samples of a variational state, with their weights and local energies."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import netket as nk

from ngd_reblock._machine import lapack, profile
from ngd_reblock._vmc.batch import Batch
from ngd_reblock.netket._sampling.connections import (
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

    def __init__(self, vstate: Any, operator: Any) -> None:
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
        self.log_psi = LogPsi(vstate)
        self._basis = self._entries = None
        if isinstance(vstate, nk.vqs.FullSumState):
            self._basis = vstate.hilbert.all_states()
            if has_local_energies(operator):
                matrix = operator.to_sparse().tocoo()
                self._entries = jax.device_put((matrix.row, matrix.col, matrix.data))

    @nk.utils.timing.timed
    def read(self, *, with_energies: bool = True) -> Batch:
        vstate = self.vstate
        if self._basis is not None:
            entries = self._entries if with_energies else None
            return _full_sum(self._basis, vstate.to_array(), entries)
        if not with_energies:
            return Batch(vstate.samples, None, None)
        if is_netkets(vstate, self.operator, nk.operator.ContinuousOperator):
            return Batch(vstate.samples, None, self._continuous_energies())
        if not can_skip_connections(vstate, self.operator):
            return Batch(vstate.samples, None, vstate.local_estimators(self.operator).data)
        chunk_size = evaluation_chunk(vstate)
        arguments = (self.operator, vstate.variables, vstate.samples)
        return Batch(vstate.samples, None, local_energies(self.log_psi, chunk_size, *arguments))

    def _continuous_energies(self) -> jax.Array:
        """NetKet's kernel in our program, since in its own a determinant's Laplacian can hang."""
        vstate, size = self.vstate, self.vstate.chunk_size
        samples, shared = nk.vqs.get_local_kernel_arguments(vstate, self.operator)
        kernel = nk.vqs.get_local_kernel(vstate, self.operator, size)
        return _by_kernel(kernel, self.log_psi, size, vstate.variables, samples, shared)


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
    mean = jnp.sum(weights * energies)
    variance = jnp.sum(weights * jnp.abs(energies - mean) ** 2)
    return nk.stats.Stats(mean=mean, error_of_mean=0.0, variance=variance)


@jax.jit
def _full_sum(basis: jax.Array, psi: jax.Array, entries: tuple | None) -> Batch:
    weights = jnp.abs(psi) ** 2
    # At a node log ψ has no gradient. Its weight is zero, so any other state may stand in.
    is_node = weights == 0
    samples = jnp.where(is_node[:, None], basis[jnp.argmax(weights)], basis)
    if entries is None:
        return Batch(samples, weights, None)
    rows, columns, values = entries
    image = jax.ops.segment_sum(values * psi[columns], rows, len(psi))
    return Batch(samples, weights, jnp.where(is_node, 0, image / jnp.where(is_node, 1, psi)))
