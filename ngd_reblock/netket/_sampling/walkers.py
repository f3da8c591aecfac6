"""A twin of a state with one lasting walker for each sample."""

import copy
import math
import warnings
from typing import Any

import netket as nk

from ngd_reblock.netket._sampling.batches import place_chains
from ngd_reblock.netket._wavefunction import place_parameters

# A step changes the state little, so its walkers need only keep up with it. But walkers that hardly
# move hide a step's overshoot from the automatic rate. A local energy evaluates the network on the
# Hamiltonian's connections, so proposals are cheap as long as they are a fraction of those.
_SWEEP_DIVISOR, _FEWEST_PROPOSALS = 4, 8
_SETTLING_SWEEPS = 8


def is_metropolis(sampler: Any) -> bool:
    """Whether it is one of NetKet's Metropolis samplers that are written in JAX."""
    is_numpy = isinstance(sampler, nk.sampler.MetropolisSamplerNumpy)
    return isinstance(sampler, nk.sampler.MetropolisSampler) and not is_numpy


class Walkers:
    """`state` is trained, and `vstate` keeps its settings.

    A sampler of another kind, or one that is to reset its chains, is used as it is. With no
    `hamiltonian` the walkers make whole sweeps. `count` takes the place of the state's `n_samples`.
    """

    def __init__(self, vstate: Any, hamiltonian: Any, count: int | None = None) -> None:
        place_parameters(vstate)
        self.vstate, self.state = vstate, copy.copy(vstate)
        self.calls_in_a_sweep = 1
        sampler: Any = getattr(vstate, "sampler", None)
        self.are_lasting = is_metropolis(sampler) and not sampler.reset_chains
        if not self.are_lasting:
            if count is not None:
                self.state.chain_length = math.ceil(count / sampler.n_chains)
            return
        sweep = sampler.sweep_size
        work = max(sweep, _most_connections(hamiltonian))
        short = min(sweep, max(_FEWEST_PROPOSALS, math.ceil(work / _SWEEP_DIVISOR)))
        short = sweep if hamiltonian is None else short
        self.calls_in_a_sweep = math.ceil(sweep / short)
        chunk_size = min(filter(None, (sampler.chunk_size, vstate.chunk_size)), default=None)
        # While `reset_chains` is on, NetKet does not compile a draw of first positions.
        own = sampler.replace(
            n_chains=count or vstate.n_samples,
            sweep_size=short,
            chunk_size=chunk_size,
            reset_chains=True,
        )
        with warnings.catch_warnings(action="ignore"):  # NetKet says that it rounds n_samples.
            self.state.sampler = own
        object.__setattr__(own, "reset_chains", False)
        self.state.chain_length, self.state.n_discard_per_chain = 1, 0
        place_chains(self.state, vstate.sampler_state.σ)  # The user may have placed them.

    @property
    def settling_sweeps(self) -> int:
        return max(_SETTLING_SWEEPS, self.vstate.n_discard_per_chain) if self.are_lasting else 0

    def settle(self) -> None:
        self.sweep(self.settling_sweeps)

    def sweep(self, count: int) -> None:
        """Whole sweeps of the user's sampler."""
        for _ in range(count * self.calls_in_a_sweep):
            self.state.sample()

    def hand_back(self) -> None:
        """The user's chains get walkers that suit the trained state."""
        self.vstate.variables = self.state.variables
        if self.are_lasting:
            place_chains(self.vstate, self.state.sampler_state.σ)
        elif hasattr(self.state, "sampler_state"):
            self.vstate.sampler_state = self.state.sampler_state


def _most_connections(hamiltonian: Any) -> int:
    try:
        return hamiltonian.max_conn_size
    except (AttributeError, NotImplementedError):  # As in continuous space.
        return 0
