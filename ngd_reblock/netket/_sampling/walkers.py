"""A twin of a state with one lasting walker for each sample, and its final measurement."""

import copy
import math
import warnings
from typing import Any

import jax
import netket as nk
import numpy as np

from ngd_reblock._storage import leaves
from ngd_reblock.netket._sampling.batches import BatchReader, statistics
from ngd_reblock.netket._sampling.estimates import Estimate, Measurement, measure

# A step changes the state little, so its walkers need only keep up with it.
_SWEEP_DIVISOR, _FEWEST_PROPOSALS = 4, 8
_SETTLING_SWEEPS = 8
_STATES_FOR_THE_TRACE = 4096
_PROBED_SAMPLES = 64


class Walkers:
    """`state` is trained, and `vstate` keeps its settings. Other samplers are used as they are."""

    def __init__(self, vstate: Any) -> None:
        self.vstate, self.state = vstate, copy.copy(vstate)
        self._calls_in_a_sweep = 1
        sampler: Any = getattr(vstate, "sampler", None)
        self._are_lasting = isinstance(sampler, nk.sampler.MetropolisSampler) and not isinstance(
            sampler, nk.sampler.MetropolisSamplerNumpy
        )
        if not self._are_lasting:
            return
        sweep = sampler.sweep_size
        short = min(sweep, max(_FEWEST_PROPOSALS, math.ceil(sweep / _SWEEP_DIVISOR)))
        self._calls_in_a_sweep = math.ceil(sweep / short)
        self.state.sampler = sampler.replace(
            n_chains=vstate.n_samples, sweep_size=short, reset_chains=False
        )
        self.state.n_discard_per_chain = 0
        _place(vstate.sampler_state.σ, self.state)

    def settle(self) -> None:
        if self._are_lasting:
            self._sweep(max(_SETTLING_SWEEPS, self.vstate.n_discard_per_chain))

    def hand_back(self) -> None:
        """The user's chains get walkers that suit the trained state."""
        self.vstate.variables = self.state.variables
        if self._are_lasting:
            _place(self.state.sampler_state.σ, self.vstate)
        elif hasattr(self.state, "sampler_state"):
            self.vstate.sampler_state = self.state.sampler_state

    def measure(self, hamiltonian: Any, batches: int) -> Measurement:
        """From fresh samples, each a whole sweep of the user's after the last."""
        reader = BatchReader(self.state, hamiltonian)
        if not hasattr(self.state, "sampler"):
            batch = reader.read()
            exact = jax.device_get(statistics(batch.energies, batch.weights))
            return Measurement(Estimate.of(exact.mean.real, 0, exact.variance), False)
        self.settle()
        energies, first, has_moved = [], None, np.array(False)
        for _ in range(batches):
            self._sweep(1)
            batch = reader.read()
            energies.append(leaves.to_host(batch.energies))
            samples = leaves.to_host(batch.samples)
            first = samples[:, :1] if first is None else first
            has_moved = has_moved | (samples != first).any(axis=(1, 2))
        if self.state.sampler.is_exact:
            return measure(np.reshape(energies, (1, -1)), np.ones(1))
        return measure(np.concatenate(energies, axis=1), has_moved)

    def some(self, saved: dict[str, Any]) -> np.ndarray | None:
        """A few samples of the state that has these "variables" and "chains"."""
        if saved["chains"] is None:
            return None
        if (found := getattr(saved["chains"], "σ", None)) is None:
            twin = copy.copy(self.state)
            twin.variables, twin.sampler_state = saved["variables"], saved["chains"]
            found = twin.sample()
        return leaves.to_host(found).reshape(-1, found.shape[-1])[:_PROBED_SAMPLES]

    def energies(self, hamiltonian: Any, variables: Any, samples: np.ndarray | None) -> np.ndarray:
        """The local energies of given samples. For a full sum, the energy and its spread."""
        twin = copy.copy(self.state)
        twin.variables = variables
        if samples is None:
            batch = BatchReader(twin, hamiltonian).read()
            exact = jax.device_get(statistics(batch.energies, batch.weights))
            return exact.mean + np.array([-1, 1]) * exact.variance**0.5
        # Chains that never move are the public way to give a state its samples.
        count, rule = (
            len(samples) + -len(samples) % jax.device_count(),
            nk.sampler.rules.FixedRule(),
        )
        options = dict(n_chains=count, sweep_size=1, dtype=twin.sampler.dtype)
        twin.chunk_size, twin.chain_length, twin.n_discard_per_chain = None, 1, 0
        with warnings.catch_warnings(action="ignore"):  # NetKet says that it rounds n_samples.
            twin.sampler = nk.sampler.MetropolisSampler(twin.hilbert, rule, **options)
        twin.chain_length = 1
        _place(samples, twin)
        found = leaves.to_host(BatchReader(twin, hamiltonian).read().energies)
        return found.reshape(-1)[: len(samples)]

    def _sweep(self, count: int) -> None:
        for _ in range(count * self._calls_in_a_sweep):
            self.state.sample()


def _place(found: Any, target: Any) -> None:
    """Repeated or cut to fit. The user may have placed the chains in a sector on purpose."""
    positions = leaves.restored(leaves.to_host(found), None, target.sampler_state.σ)
    target.sampler_state = target.sampler_state.replace(σ=positions)
    target.reset()


def lie_in(hilbert: Any, samples: np.ndarray | None) -> bool:
    """Whether all samples are states of the Hilbert space, with its constraint."""
    if samples is None or not isinstance(hilbert, nk.hilbert.HomogeneousHilbert):
        return True
    indices = leaves.to_host(hilbert.states_to_local_indices(samples))
    if indices.min() < 0 or int(indices.max()) >= hilbert.local_size:
        return False
    return not hilbert.constrained or bool(np.all(leaves.to_host(hilbert.constraint(samples))))


def v_score(hamiltonian: Any, energy: Estimate) -> float:
    """N·Var / (E − E∞)² of Wu et al., arXiv:2302.04919. NaN where E∞ = Tr H / dim is infinite."""
    hilbert = hamiltonian.hilbert
    if not isinstance(hamiltonian, nk.operator.DiscreteOperator):
        return math.nan
    if isinstance(hilbert, nk.hilbert.Spin):  # VarBench's trace is over every magnetisation.
        shape = (_STATES_FOR_THE_TRACE, hilbert.size)
        states = np.random.default_rng(0).choice(np.asarray(hilbert.local_states), shape)
    else:
        try:
            states = leaves.to_host(hilbert.random_state(jax.random.key(0), _STATES_FOR_THE_TRACE))
        except NotImplementedError:
            return math.nan
    diagonal = []
    for chunk in np.split(states, 16):
        connected, elements = map(np.asarray, hamiltonian.get_conn_padded(chunk))
        diagonal.append(np.sum(elements.real * (connected == chunk[:, None]).all(-1), axis=1))
    gap = float(energy - np.mean(diagonal))
    count = getattr(hilbert, "n_fermions", None) or hilbert.size
    return count * energy.variance / gap**2 if gap else math.nan
