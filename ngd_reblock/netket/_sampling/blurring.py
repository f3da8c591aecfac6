"""Blurred samples, after Wan, Wiersema and Zhang (PRX 16, 031059).

Samples of |ψ|² miss the configurations where ψ is too small, which is where its error is. So some
samples are replaced by a configuration that H connects them to. Each connection has the same chance
p, and H is Hermitian, so a sample y with d(y) connections x has the weight

    w(y) = 1 / (1 − p·d(y) + p·Σ_x |ψ(x) / ψ(y)|²)

Its local energy needs the same ratios, so the network is evaluated no more often.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np

from ngd_reblock._machine import profile
from ngd_reblock._machine.compiling import sized_jit
from ngd_reblock._vmc.batch import Batch
from ngd_reblock.netket._sampling import connections
from ngd_reblock.netket._sampling.connections import Connections

SHARE = 0.3  # Enough to reach the rare configurations, while most samples stay where the weight is.


class Blur(NamedTuple):
    share: float  # Of the samples, on average.
    seed: tuple[int, ...]  # It includes the step, so a resumed run blurs as the whole one would.


def blurring_operator(vstate: Any, operator: Any) -> Any:
    """The Hamiltonian as a JAX operator, or None if it cannot blur this state's samples."""
    if not connections.is_netkets(vstate, operator, nk.operator.DiscreteOperator):
        return None
    if vstate.sampler.machine_pow != 2 or not operator.is_hermitian:
        return None
    if isinstance(operator, nk.operator.DiscreteJaxOperator):
        return operator
    try:
        return operator.to_jax_operator()
    except (AttributeError, NotImplementedError):
        return None


def moved(operator: Any, samples: jax.Array, blur: Blur) -> tuple[jax.Array, jax.Array, np.ndarray]:
    """The blurred samples, the chance p, and an unused uniform random number for each sample."""
    *used, spare = np.random.default_rng(blur.seed).random((3, *samples.shape[:-1]))
    random, share = jax.device_put((used, blur.share))
    return *sized_jit(_moved, samples.size)(operator, samples, random, share), spare


@jax.jit
def weights(found: Connections, chance: jax.Array) -> jax.Array:
    return 1 / (1 + chance * (found.squares - found.number))


@partial(jax.jit, static_argnums=1)
def without_nodes(batch: Batch, precision: str | None) -> Batch:
    """Where a weight is at rounding level, ψ and its derivative have lost half of their digits."""
    assert batch.weights is not None
    is_node = batch.weights < jnp.finfo(precision or batch.weights.dtype).eps
    return batch._replace(weights=jnp.where(is_node, 0, batch.weights))


def _moved(operator: Any, samples: jax.Array, random: list, share: jax.Array) -> tuple:
    def any_neighbour(operator: Any, samples: jax.Array, picks: jax.Array) -> tuple:
        connected, _, moves = connections.listed(operator, samples)
        return connected[connections.picked(moves.astype(float), picks)], moves.sum(1)

    group = connections.group_size(operator, profile.current().evaluations)
    points = (samples, random[0])
    neighbours, numbers = connections.map_samples(any_neighbour, points, operator, group)
    # A sample with the most connections must still have a chance to stay, which bounds the weights.
    most = (1 + share) / 2 / max(operator.max_conn_size, 1)
    chance = jnp.minimum(share / jnp.maximum(numbers.astype(float).mean(), 1), most)
    is_moved = random[1] < chance * numbers
    return jnp.where(is_moved[..., None], neighbours, samples), chance
