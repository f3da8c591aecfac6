"""The first automatic rate, from trials of the first step on its own samples.

A step that changes log ψ by g changes the local energies by about (H − E) g. So the Rayleigh
quotient Δ = ⟨g, change⟩ / ‖g‖² is the energy of what the step adds to the state. A rate above
1 / (2Δ) overshoots, which spoils a state that is already good. We take half of that, since a trial
cannot see the harm beyond its samples. Each trial is aimed at the change that the last one made, so
Δ rises towards the highest that steps can excite.

Δ must not take in the network's curvature, nor its noise away from the samples. A lower rate cures
neither: the automatic shift falls with the rate, so the parameters would move as far. A central
difference leaves out the curvature, and the noise does not correlate with g.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock import _trees as trees
from ngd_reblock._machine.compiling import sized_jit
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import Batch, LocalEnergies
from ngd_reblock._vmc.control import RateControl, overlap
from ngd_reblock.netket._retries import Found
from ngd_reblock.netket._wavefunction import flat

Solve = Callable[[Batch, RateControl], Found]

# The first trial has a high shift and so a smooth direction. The others are power iterations.
_TRIALS = 3


def with_first_rate(
    solve: Solve,
    energies_at: Callable[[Tree, Batch], jax.Array],
    variables: Tree,
    batch: Batch,
    control: RateControl,
    first: Found,
) -> Found:
    """`first` is `solve(batch, control)`. It stands where its own rate is gentle enough."""
    assert first.control is not None
    found, own_rate = first, first.control.rate
    for trials_left in reversed(range(_TRIALS)):
        direction = found.direction
        assert found.control is not None and direction.images is not None
        ends = sized_jit(_half_steps, 0)(variables["params"], direction.update)
        before, after = (energies_at({**variables, "params": end}, batch) for end in ends)
        trial = (before, after, direction.images[1], found.control)
        change, rate = sized_jit(_judged, 0)(batch, *trial, own_rate)
        if trials_left:
            found = solve(batch._replace(energies=change), control._replace(rate=rate))
    is_too_high = np.less(*jax.device_get((rate, own_rate)))
    return solve(batch, control._replace(rate=rate)) if is_too_high else first


def _half_steps(params: Tree, update: Tree) -> tuple[Tree, Tree]:
    return trees.add_scaled(params, 0.5, update), trees.add_scaled(params, -0.5, update)


def _judged(
    batch: Batch,
    before: jax.Array,
    after: jax.Array,
    image: jax.Array,
    taken: RateControl,
    own_rate: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The change of the local energies, scaled to their own spread, and the rate that it allows."""
    assert batch.energies is not None
    change = after - before
    own, changed = (
        LocalEnergies.of(flat(batch._replace(energies=values)))
        for values in (batch.energies, change)
    )
    # `overlap` doubles the energies, and g is the image scaled to the step's length.
    excited = jnp.abs(overlap(image, changed)) * trees.norm(image) / (2 * taken.length)
    is_known = (excited > 0) & jnp.isfinite(excited)
    rate = jnp.where(is_known, jnp.minimum(1 / (4 * excited), own_rate), taken.rate)
    change *= jnp.sqrt(own.variance / changed.variance)
    return jnp.where(is_known, change, batch.energies), rate.astype(taken.rate.dtype)
