"""Local energies from only those connected configurations that contribute.

NetKet pads every sample's connections to the most there can be, and evaluates log ψ on all of
them. Padding and the diagonal need no evaluation.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np

from ngd_reblock import _trees as trees
from ngd_reblock._machine import cores
from ngd_reblock._machine.chunks import chunk_for, map_chunks
from ngd_reblock._machine.compiling import is_small, sized_jit
from ngd_reblock._machine.devices import Devices
from ngd_reblock._tracing.rewriting import working_bytes
from ngd_reblock._trees import Tree

LogPsi = Any  # A `LogPsi` or a `SingleLogPsi`, which are hashable.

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


class Connections(NamedTuple):
    """Sums over the x' that H connects to each sample x, with t = H(x, x') ψ(x') / ψ(x)."""

    energy: jax.Array  # The local energy.
    diagonal: jax.Array  # H(x, x).
    number: jax.Array  # How many x' there are.
    squares: jax.Array  # Σ |ψ(x') / ψ(x)|².
    hopping: jax.Array  # Σ |t|.
    neighbour: jax.Array  # One x', picked in proportion to |t|.
    phase: jax.Array  # Its t / |t|.


def local_energies(
    log_psi: LogPsi,
    chunk_size: int,
    operator: Any,
    variables: Tree,
    samples: jax.Array,
    picks: jax.Array | None = None,
    kernel: Callable | None = None,
) -> Any:
    """One energy for each of `samples`, with log ψ evaluated at most `chunk_size` at a time.

    Given `picks`, a uniform random number for each sample, it gives their `Connections`. A
    `kernel` takes the place of `_of_group`, for samples that hold several configurations.
    """
    count, shared = math.prod(samples.shape[:-1]), (operator, variables)
    entries = count * log_psi.size
    compiled, threads = sized_jit(_energies, entries, static=3), 1
    static = (kernel or _of_group, log_psi, chunk_size)
    if not is_small(entries):
        threads = min(cores.useful_threads((samples, shared)), count // _FEWEST_FOR_A_THREAD)
    if threads <= 1:
        return compiled(*static, shared, (samples, picks))
    pieces = _split((samples, picks), threads)
    return _join(cores.call_on_each(compiled, static, shared, pieces), samples.shape[:-1])


def listed(operator: Any, samples: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The padded connections, their matrix elements, and which of them lead somewhere else."""
    connected, elements = operator.get_conn_padded(samples)
    moves = (elements != 0) & jnp.any(connected != samples[:, None], axis=-1)
    return connected.astype(samples.dtype), elements, moves


def picked(shares: jax.Array, picks: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The index of one entry in each row, in proportion to its share."""
    ends = jnp.cumsum(shares, axis=1)
    is_past = (shares > 0) & (ends >= picks[:, None] * ends[:, -1:])
    return jnp.arange(len(ends)), jnp.argmax(is_past, axis=1)


def map_samples(function: Callable, points: tuple, shared: Tree, group: int) -> Tree:
    """`function(shared, *points)` on flat groups of each device's own samples."""

    def on_device(own: tuple, shared: Tree) -> Tree:
        found = map_chunks(lambda chunk: function(shared, *chunk), _flat(own), group)
        return _shaped(found, own[0].shape[:-1])

    return Devices.holding(points).run(on_device, points, shared, keep=True)


def group_size(operator: Any, chunk_size: int) -> int:
    return max(1, _CHUNKS_IN_A_GROUP * chunk_size // (operator.max_conn_size + 1))


def _flat(points: tuple) -> tuple:
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, points[0].ndim - 1), points)


def _shaped(found: Tree, shape: tuple[int, ...]) -> Tree:
    return jax.tree.map(lambda x: x[: math.prod(shape)].reshape(*shape, *x.shape[1:]), found)


@partial(jax.jit, static_argnums=1)
def _split(points: tuple, count: int) -> list[tuple]:
    size = math.prod(points[0].shape[:-1])
    index = np.minimum(np.arange(size + -size % count), size - 1).reshape(count, -1)
    return [jax.tree.map(lambda x, own=own: x[own], _flat(points)) for own in index]


@partial(jax.jit, static_argnums=1)
def _join(pieces: list, shape: tuple[int, ...]) -> Tree:
    return _shaped(jax.tree.map(lambda *x: jnp.concatenate(x), *pieces), shape)


def _energies(kernel: Callable, log_psi: LogPsi, most: int, shared: tuple, points: tuple) -> Any:
    (operator, variables), samples = shared, points[0]
    sites = operator.hilbert.size
    chunk_size = model_chunk(log_psi, variables, samples[..., :sites], most)
    group = -(-group_size(operator, chunk_size) * sites // samples.shape[-1])
    return map_samples(partial(kernel, log_psi, chunk_size), points, shared, group)


def model_chunk(log_psi: LogPsi, variables: Tree, samples: jax.Array, most: int) -> int:
    """How many configurations to evaluate at a time."""
    one = jax.ShapeDtypeStruct((1, samples.shape[-1]), samples.dtype)
    weights = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(variables["params"]))
    return chunk_for(working_bytes(partial(log_psi, variables), one), weights, most)


def connected_logs(
    function: Callable, chunk_size: int, samples: jax.Array, connected: jax.Array, moves: jax.Array
) -> jax.Array:
    """log ψ of each sample, and after it that of its connections. The latter hold where `moves`."""
    needed = jnp.pad(moves, [(0, 0), (1, 0)], constant_values=True)
    inputs = jnp.concatenate([samples[:, None], connected], axis=1).reshape(needed.size, -1)
    logs = _where_needed(function, inputs, needed.reshape(-1), min(chunk_size, needed.size))
    return logs.reshape(*needed.shape, -1)


def _of_group(
    log_psi: LogPsi, chunk_size: int, shared: tuple, samples: jax.Array, picks: jax.Array | None
) -> Any:
    operator, variables = shared
    connected, elements, moves = listed(operator, samples)
    function = log_psi.for_evaluation(variables)
    logs = connected_logs(function, chunk_size, samples, connected, moves)[..., 0]
    if picks is None:
        return jnp.sum(elements * jnp.exp(jnp.where(moves, logs[:, 1:] - logs[:, :1], 0)), axis=1)

    # A blurred sample may lie on a node. A floor under |ψ| gives the limit, with no overflow.
    logs = logs.astype(jnp.result_type(logs, float))
    needed = jnp.pad(moves, [(0, 0), (1, 0)], constant_values=True)
    highest = jnp.max(jnp.where(needed, logs.real, -jnp.inf), axis=1, keepdims=True)
    floor = jnp.nan_to_num(highest - math.log(jnp.finfo(float).max) / 4, neginf=0)
    own = jnp.where(logs[:, :1].real < floor, floor, logs[:, :1])
    ratios = jnp.where(moves, jnp.exp(logs[:, 1:] - own), 0)
    hops, diagonal = elements * ratios, jnp.sum(jnp.where(moves, 0, elements), axis=1)
    index = picked(sizes := jnp.abs(hops), picks)
    sums = (moves.sum(1), jnp.sum((ratios * ratios.conj()).real, axis=1), sizes.sum(1))
    return Connections(
        diagonal + hops.sum(1), diagonal.real, *sums, connected[index], jnp.sign(hops[index])
    )


def _where_needed(function: Any, inputs: jax.Array, needed: jax.Array, chunk: int) -> jax.Array:
    """`function(inputs)` where `needed`, and arbitrary elsewhere, in as few chunks as will do.

    `nk.jax.apply_packed` does the same, but is experimental, and was 4% to 14% slower on a CPU.
    """
    place = jnp.cumsum(needed, dtype=jnp.int32) - 1
    room = len(inputs) + -len(inputs) % chunk
    numbers = jnp.arange(len(inputs), dtype=jnp.int32)
    queue = jnp.zeros(room, jnp.int32).at[jnp.where(needed, place, room)].set(numbers, mode="drop")
    queue = queue.reshape(-1, chunk)
    evaluate = jax.jit(lambda index: function(inputs[index]).reshape(chunk, -1))
    one_chunk = evaluate.eval_shape(queue[0])
    results = jax.lax.fori_loop(
        0,
        place[-1] // chunk + 1,
        lambda turn, results: results.at[turn].set(evaluate(queue[turn])),
        jnp.zeros((len(queue), *one_chunk.shape), one_chunk.dtype),
    )
    return results.reshape(room, -1)[place]
