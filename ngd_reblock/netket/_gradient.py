"""The energy's gradient from local energies, and the check that a given one is the same."""

import math
from functools import partial

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._machine import profile
from ngd_reblock._machine.chunks import sum_chunks
from ngd_reblock._machine.devices import Devices
from ngd_reblock._tracing.rewriting import with_patches
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import Batch
from ngd_reblock.netket._sampling.batches import BatchReader, has_usual_gradient
from ngd_reblock.netket._wavefunction import LogPsi

_BACKWARD_MEMORY = 8  # A backward pass keeps every layer's values, so its chunks are smaller.
_MOST_ROUNDING = 1e-2  # TF32 products leave about a tenth of this.
_ANOTHER_LOSS = 1e-3  # A gradient that is nearer than this to NetKet's is not refused.
_NOISE = 1e-12  # The size of an eigenstate's gradient.


def energy_gradient(reader: BatchReader, batch: Batch) -> Tree:
    """2⟨∂ log ψ* (E_loc − E)⟩ over Monte Carlo samples, by one pass in chunks."""
    best = profile.current().evaluations // _BACKWARD_MEMORY
    chunk_size = min(reader.vstate.chunk_size or best, best)
    return _gradient(reader.log_psi, chunk_size, reader.vstate.variables, batch)


@partial(jax.jit, static_argnums=(0, 1))
def _gradient(log_psi: LogPsi, chunk_size: int, variables: Tree, batch: Batch) -> Tree:
    assert batch.energies is not None
    devices = Devices.holding(batch)

    def on_device(own: tuple, variables: Tree) -> Tree:
        def pull_back(samples: jax.Array, y: jax.Array) -> Tree:
            def logs(params: Tree) -> jax.Array:
                function = partial(log_psi, {**variables, "params": params})
                return with_patches(function)(samples).reshape(-1)

            value, pullback = jax.vjp(logs, variables["params"])
            return pullback(trees.cast(y.conj(), value.dtype))[0]

        samples, y = own
        flat = samples.reshape(y.size, -1)
        return devices.sum(sum_chunks(pull_back, flat, y.reshape(-1), chunk_size))

    centred = 2 * (batch.energies - batch.energies.mean()) / batch.energies.size
    return jax.tree.map(jnp.conj, devices.run(on_device, (batch.samples, centred), variables))


@jax.jit
def _gaps(expected: Tree, given: Tree) -> tuple[jax.Array, jax.Array]:
    """The relative distance and the absolute one."""
    distance = trees.norm(jax.tree.map(jnp.subtract, given, expected))
    return trees.relative_gap(expected, given), distance


class GradientCheck:
    """Refuses a gradient that is not the operator's.

    Rounding can also open a gap, so NetKet's own gradient, which is dear, has the last word.
    """

    def __init__(self) -> None:
        self._rounding = 0.0  # A gap that has proved to be harmless.

    def agrees(self, reader: BatchReader, gradient: Tree, gap: float) -> bool:
        """Whether local energies whose gradient is `gap` away can stand in for `gradient`."""
        leaves = jax.tree.leaves(reader.vstate.parameters)
        half_the_digits = math.sqrt(max(jnp.finfo(leaf.dtype).eps for leaf in leaves))
        if gap <= max(half_the_digits, self._rounding):
            return True
        _, expected = reader.vstate.expect_and_grad(reader.operator, mutable=False)
        mismatch, distance = jax.device_get(_gaps(expected, gradient))
        if mismatch > _ANOTHER_LOSS and distance > _NOISE:
            raise ValueError(
                "The gradient is not that of the operator given to ReBlocK, so the update would "
                "minimise the wrong thing. Pass the driver's own Hamiltonian, or for any other "
                "loss leave the operator out: ReBlocK(diag_shift=...)."
            )
        is_rounding = mismatch <= half_the_digits and gap < _MOST_ROUNDING
        if is_rounding:
            self._rounding = min(10 * gap, _MOST_ROUNDING)
        return is_rounding

    def before_streaming(self, reader: BatchReader, gradient: Tree) -> None:
        """Streamed rows never see the gradient, so it is checked on the state's own batch."""
        vstate = reader.vstate
        if reader.operator is None or not hasattr(vstate, "sampler"):
            return  # The stream itself refuses these.
        if vstate.mutable is not False:
            raise ValueError(
                "A mutable state's gradient is not that of its local energies, which are all that "
                "streamed rows see. Leave stream_steps out."
            )
        gap = math.inf
        if has_usual_gradient(reader.operator):
            gap = jax.device_get(_gaps(energy_gradient(reader, reader.read()), gradient)[0])
        self.agrees(reader, gradient, gap)
