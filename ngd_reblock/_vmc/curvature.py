"""The error that the network's curvature leaves in a step.

A step is solved for as if ψ were linear in the parameters. The rows cannot show how far that is
from true, so the network is evaluated at the step's end.
"""

from functools import partial

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._machine.chunks import chunk_for, map_chunks
from ngd_reblock._machine.devices import Devices
from ngd_reblock._tracing.rewriting import with_patches, working_bytes
from ngd_reblock._tracing.terms import Term, divisible
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import LogPsi


def step_error(
    log_psi: LogPsi,
    samples: Tree,
    weights: jax.Array,
    ends: tuple[Tree, Tree],
    predicted: jax.Array,
    chunk_size: int | None,
) -> jax.Array:
    """‖√w (ψ_after / ψ_before − 1) − predicted‖, where the ratio is scaled to a mean of one."""
    before, after = _logs(Term(log_psi, samples, weights), ends, chunk_size).T
    change = (after - before).astype(jnp.result_type(before, float))
    ratios = jnp.where(weights > 0, jnp.exp(change - change[weights.argmax()]), 0)
    found = jnp.sqrt(weights) * (ratios / jnp.sum(weights * ratios) - 1)
    return trees.norm(found - predicted[: len(weights)])


def _logs(term: Term, ends: tuple[Tree, Tree], chunk_size: int | None) -> jax.Array:
    """log ψ as (sample, end), on every device."""
    devices = Devices.holding(term.points)

    def on_device(samples: Tree, ends: tuple[Tree, Tree]) -> jax.Array:
        def values(params: Tree, samples: Tree) -> jax.Array:
            return jax.vmap(partial(term.function, params))(samples).reshape(-1)

        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape[1:]), x.dtype), samples)
        parameter_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(ends[0]))
        size = chunk_for(working_bytes(partial(values, ends[0]), one), parameter_bytes, chunk_size)
        # A loop over the two ends compiles the network once.
        stacked = jax.tree.map(lambda *pair: jnp.stack(pair), *ends)
        logs = jax.lax.map(
            lambda params: map_chunks(with_patches(partial(values, params)), samples, size), stacked
        )
        return devices.gather(logs.T)

    return devices.run(on_device, divisible(term, devices).points, ends)[: term.size]
