"""Local energies from only those connected configurations that contribute.

NetKet pads every sample's connections to the most there can be, and evaluates log ψ on all of
them. Padding and the diagonal need no evaluation.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import netket as nk

from ngd_reblock import _trees as trees
from ngd_reblock._machine import cores
from ngd_reblock._machine.chunks import chunk_for, map_chunks
from ngd_reblock._machine.devices import Devices
from ngd_reblock._tracing.rewriting import with_patches, working_bytes
from ngd_reblock._trees import Tree

LogPsi = Callable[[Tree, jax.Array], jax.Array]  # Of the variables and many samples. Hashable.

_FEWEST_FOR_A_THREAD = 128
_CHUNKS_IN_A_GROUP = 64  # Connections are listed a group at a time, to bound their memory.


def is_netkets(vstate: Any, operator: Any, kind: type) -> bool:
    """Other packages' states and operators may have registered estimators of their own."""
    is_own = type(operator).__module__.startswith("netket.")
    return type(vstate) is nk.vqs.MCState and isinstance(operator, kind) and is_own


def can_skip_connections(vstate: Any, operator: Any) -> bool:
    """A traced call may be differentiated, and a matrix element that is zero can have a slope."""
    is_discrete = is_netkets(vstate, operator, nk.operator.DiscreteJaxOperator)
    return is_discrete and not trees.is_traced((operator, vstate.variables))


def local_energies(
    log_psi: LogPsi, chunk_size: int, operator: Any, variables: Tree, samples: jax.Array
) -> jax.Array:
    """One energy for each of `samples`, with log ψ evaluated at most `chunk_size` at a time."""
    count, shared = math.prod(samples.shape[:-1]), (operator, variables)
    threads = min(cores.useful_threads((samples, shared)), count // _FEWEST_FOR_A_THREAD)
    if threads <= 1:
        return _energies(log_psi, chunk_size, shared, samples)
    pieces = cores.call_on_each(_energies, (log_psi, chunk_size), shared, _split(samples, threads))
    return _join(pieces, samples.shape[:-1])


@partial(jax.jit, static_argnums=1)
def _split(samples: jax.Array, count: int) -> list[jax.Array]:
    flat = samples.reshape(-1, samples.shape[-1])
    return jnp.split(jnp.pad(flat, [(0, -len(flat) % count), (0, 0)], mode="edge"), count)


@partial(jax.jit, static_argnums=1)
def _join(pieces: list[jax.Array], shape: tuple[int, ...]) -> jax.Array:
    return jnp.concatenate(pieces)[: math.prod(shape)].reshape(shape)


@partial(jax.jit, static_argnums=(0, 1))
def _energies(log_psi: LogPsi, most: int, shared: tuple, samples: jax.Array) -> jax.Array:
    operator, variables = shared
    one = jax.ShapeDtypeStruct((1, samples.shape[-1]), samples.dtype)
    weights = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(variables["params"]))
    chunk_size = chunk_for(working_bytes(partial(log_psi, variables), one), weights, most)
    group = max(1, _CHUNKS_IN_A_GROUP * chunk_size // (operator.max_conn_size + 1))

    def on_device(own: jax.Array, shared: tuple) -> jax.Array:
        of_group = partial(_of_group, log_psi, chunk_size, *shared)
        return map_chunks(of_group, own.reshape(-1, own.shape[-1]), group).reshape(own.shape[:-1])

    return Devices.holding(samples).run(on_device, samples, shared, keep=True)


def _of_group(
    log_psi: LogPsi, chunk_size: int, operator: Any, variables: Tree, samples: jax.Array
) -> jax.Array:
    connected, elements = operator.get_conn_padded(samples)
    moves = (elements != 0) & jnp.any(connected != samples[:, None], axis=-1)
    candidates = jnp.concatenate([samples[:, None], connected.astype(samples.dtype)], axis=1)
    needed = jnp.pad(moves, [(0, 0), (1, 0)], constant_values=True)
    logs = _where_needed(
        with_patches(partial(log_psi, variables)),
        candidates.reshape(needed.size, -1),
        needed.reshape(-1),
        min(chunk_size, needed.size),
    ).reshape(needed.shape)
    return jnp.sum(elements * jnp.exp(jnp.where(moves, logs[:, 1:] - logs[:, :1], 0)), axis=1)


def _where_needed(function: Any, inputs: jax.Array, needed: jax.Array, chunk: int) -> jax.Array:
    """`function(inputs)` where `needed`, and arbitrary elsewhere, in as few chunks as will do.

    `nk.jax.apply_packed` does the same, but is experimental, and was 4% to 14% slower on a CPU.
    """
    place = jnp.cumsum(needed, dtype=jnp.int32) - 1
    room = len(inputs) + -len(inputs) % chunk
    numbers = jnp.arange(len(inputs), dtype=jnp.int32)
    queue = jnp.zeros(room, jnp.int32).at[jnp.where(needed, place, room)].set(numbers, mode="drop")
    queue = queue.reshape(-1, chunk)
    evaluate = jax.jit(lambda index: function(inputs[index]).reshape(chunk))
    results = jax.lax.fori_loop(
        0,
        place[-1] // chunk + 1,
        lambda turn, results: results.at[turn].set(evaluate(queue[turn])),
        jnp.zeros(queue.shape, evaluate.eval_shape(queue[0]).dtype),
    )
    return results.reshape(-1)[place]
