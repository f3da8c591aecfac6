"""What `excited_states`, `fit_state` and `evolve` hand to the run loop."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ngd_reblock._run.loop import Job
from ngd_reblock._run.probe import SHRINK, Probe
from ngd_reblock._storage.leaves import to_host
from ngd_reblock._trees import Tree
from ngd_reblock.netket import _checkpoint as checkpoints
from ngd_reblock.netket._sampling.walkers import Walkers

_PROBED_SAMPLES = 64


class Snapshot(NamedTuple):
    variables: Tree
    chains: tuple  # The sampler state of each set of walkers, or None for a full sum.
    carried: dict[str, Any]  # What else one step hands to the next.
    history: np.ndarray
    samples: Any  # The latest, on which the problem is probed.


class SampledJob(Job[Snapshot]):
    leeway = checkpoints.LEEWAY.with_extra("['history']", "['probed']")._replace(
        retyped=lambda path: path == "['probed']" or checkpoints.LEEWAY.retyped(path)
    )

    def __init__(self, walkers: Sequence[Walkers]) -> None:
        self.walkers = walkers

    def local_values(self, contents: dict[str, Any], variables: Tree, samples: Any) -> np.ndarray:
        """Numbers that depend on the problem, at samples with the axes (chain, 1, site)."""
        raise NotImplementedError

    def chains(self) -> tuple:
        return tuple(getattr(own.state, "sampler_state", None) for own in self.walkers)

    def place(self, chains: tuple) -> None:
        for own, sampler_state in zip(self.walkers, chains):
            if sampler_state is not None:
                own.state.sampler_state = sampler_state
                own.state.reset()

    def contents(self, state: Snapshot) -> dict[str, Any]:
        *parts, history, samples = state
        # A checkpoint leaves empty arrays out, so the start of a run needs placeholders.
        history = history if len(history) else np.zeros((1, 1))
        samples = np.zeros((1, 1)) if samples is None else to_host(samples)
        probed = samples.reshape(-1, samples.shape[-1])[:_PROBED_SAMPLES]
        return dict(zip(Snapshot._fields, parts)) | {"history": history, "probed": probed}

    def restored(self, contents: dict[str, Any]) -> Snapshot:
        return Snapshot._make(contents[name] for name in (*Snapshot._fields[:-1], "probed"))

    def probe(self, contents: dict[str, Any]) -> Probe:
        variables, probed = contents["variables"], contents["probed"]
        shrunk = jax.tree.map(lambda leaf: SHRINK * leaf, variables["params"])
        shape = (len(probed) + -len(probed) % jax.device_count(), 1, probed.shape[1])
        found = self.local_values(
            contents, variables | {"params": shrunk}, np.resize(probed, shape)
        )
        found = np.nan_to_num(found[: len(probed)].ravel(), nan=0, posinf=0, neginf=0)
        deviations = np.abs(found - np.median(found.real))
        sizes = np.tile(deviations + np.median(deviations), 2)
        return Probe.of(np.concatenate([found.real, found.imag])[None], sizes, shrunk)
