"""Whether walkers stay in the Hilbert space and can cross it, and the mean energy over it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np

from ngd_reblock._storage.leaves import to_host
from ngd_reblock.netket._sampling.walkers import Walkers, is_metropolis

_RANDOM_STATES = 4096
_CHANGES_FOR_A_SITE = 64  # So that a rare kind of move shows too.
_PRIMES = (2, 3)  # A conserved sum shows modulo any prime, and a parity or a clock's charge so.


def lie_in(hilbert: Any, samples: np.ndarray | None) -> bool:
    """Whether all samples are states of the Hilbert space, with its constraint."""
    if samples is None or not isinstance(hilbert, nk.hilbert.HomogeneousHilbert):
        return True
    indices = to_host(hilbert.states_to_local_indices(samples))
    if indices.min() < 0 or int(indices.max()) >= hilbert.local_size:
        return False
    return not hilbert.constrained or bool(np.all(to_host(hilbert.constraint(samples))))


def can_cross(walkers: Walkers, visited: np.ndarray) -> bool:
    """False if the sampler's moves conserve a sum over sites that the Hilbert space leaves free.

    `visited` has the axes (chain, sample, site).
    """
    state = walkers.state
    hilbert, sampler = state.hilbert, state.sampler
    if not is_metropolis(sampler) or not isinstance(hilbert, nk.hilbert.HomogeneousHilbert):
        return True

    def changes(chains: Any) -> np.ndarray:
        indices = to_host(hilbert.states_to_local_indices(chains)).astype(int)
        found = np.diff(indices, axis=1).reshape(-1, hilbert.size)
        return found[found.any(axis=1)][: _CHANGES_FOR_A_SITE * hilbert.size]

    free = np.eye(hilbert.size, dtype=int)
    if hilbert.constrained:
        if (states := _random_states(hilbert)) is None:
            return True
        free = changes(states[None, :64])
    if walkers.are_lasting and _span(changes(visited), free):
        return True
    # A peaked state also keeps its walkers from moving, so ask the rule with a constant ψ.
    # All its moves are then accepted, so their number in a sweep must be no multiple of a prime.
    sweep = 1 + math.prod(_PRIMES) * math.ceil(hilbert.size / math.prod(_PRIMES))
    lasting = sampler.replace(reset_chains=False, sweep_size=sweep)
    length = hilbert.size * (1 + math.ceil(_CHANGES_FOR_A_SITE / sampler.n_chains))
    try:
        # Without a reset, each proposal would be compared with the trained ψ where its walker is.
        start = lasting.reset(_constant, {}, state.sampler_state)
        chains = lasting.sample(_constant, {}, state=start, chain_length=length)[0]
    except (KeyError, AttributeError, TypeError):  # A rule that reads the model cannot be asked.
        return True
    return _span(changes(chains), free)


def mean_energy(hamiltonian: Any) -> float:
    """E∞ = Tr H / dim, from random states. NaN where it is infinite or they cannot be drawn."""
    hilbert = hamiltonian.hilbert
    if not isinstance(hamiltonian, nk.operator.DiscreteOperator):
        return math.nan
    states: Any
    if isinstance(hilbert, nk.hilbert.Spin):  # VarBench's trace is over every magnetisation.
        shape = (_RANDOM_STATES, hilbert.size)
        states = np.random.default_rng(0).choice(np.asarray(hilbert.local_states), shape)
    elif (states := _random_states(hilbert)) is None:
        return math.nan
    diagonal = []
    for chunk in np.split(states, 16):
        connected, elements = map(np.asarray, hamiltonian.get_conn_padded(chunk))
        diagonal.append(np.sum(elements.real * (connected == chunk[:, None]).all(-1), axis=1))
    return float(np.mean(diagonal))


def _random_states(hilbert: Any) -> np.ndarray | None:
    try:
        return to_host(hilbert.random_state(jax.random.key(0), _RANDOM_STATES))
    except NotImplementedError:
        return None


def _constant(variables: Any, samples: jax.Array) -> jax.Array:
    return jnp.zeros(samples.shape[:-1])


def _span(vectors: np.ndarray, wanted: np.ndarray) -> bool:
    """Whether each wanted row is a sum of the vectors, by Gaussian elimination modulo a prime."""
    for prime in _PRIMES:
        rows = (np.vstack([vectors, wanted]) % prime).astype(np.int8)
        for column in range(rows.shape[1]):
            if len(changed := np.flatnonzero(rows[:, column])):
                if changed[0] >= len(vectors):
                    return False
                pivot = rows[changed[0]]  # Modulo 2 or 3, each entry is its own inverse.
                rows[changed] = (
                    rows[changed] - np.outer(rows[changed, column] * pivot[column], pivot)
                ) % prime
    return True
