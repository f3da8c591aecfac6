"""A floor under the damping, set by points that the last step had not seen.

The line search judges a step on the points that it was fitted to. Between them a network can hide
a thin front, or fit noise. Either shows as a jump in the next batch's loss.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees

_HIGHEST = 1.0
_MEMORY, _MEMORY_OF_MEAN = 0.8, 0.9
_WIDEST = 100.0  # The mean loss over the typical one, so that one outlier is soon forgotten.
_DECAY, _RISE = 0.97, 30.0
_JUMP = 20.0  # A loss over the typical one. Lesser jumps are usual while features are learnt.
_GRAVE = 1e-3  # Of the highest loss. A jump to less can raise the floor only in proportion.
_LONG_CALM, _DECAY_IN_A_CALM = 15, 0.7  # A loss that only falls needs no guard.
_PROGRESS = 0.8  # A smaller fall of the typical loss could be chance.
_LONG_STALL, _RISE_IN_A_STALL = 50, 1.1  # Steps that gain nothing are fitting each batch's noise.


class Floor(NamedTuple):
    """The least damping over the mean ‖r‖², and what sets it. A loss of zero is no loss yet.

    The damping follows the mean, and not one batch's loss. Otherwise batches that miss a front
    would take the boldest steps and sharpen it, and those that find it could not mend it.
    """

    multiple: jax.Array
    mean: jax.Array  # The loss's running mean, which rare large values raise.
    typical: jax.Array  # Its running geometric mean, which they hardly do.
    highest: jax.Array  # The highest typical loss.
    mark: jax.Array  # The typical loss when it last made progress.
    stall: jax.Array  # Steps since then.
    calm: jax.Array  # Steps since the loss last rose.

    @classmethod
    def first(cls, dtype: jnp.dtype) -> "Floor":
        """No floor until a jump calls for one, since it would slow easy problems down."""
        return cls(*(jnp.zeros((), dtype) for _ in cls._fields))

    def after(self, loss: jax.Array, last_loss: jax.Array, wanted: jax.Array) -> "Floor":
        """Learn from a new batch's loss. `wanted` is the multiple that the line search asks for."""
        typical = running_geometric_mean(self.typical, loss, _MEMORY)
        mean = jnp.where(self.mean > 0, loss + _MEMORY_OF_MEAN * (self.mean - loss), loss)
        mean = jnp.minimum(mean, _WIDEST * typical)
        highest = jnp.maximum(self.highest, typical)
        progressed = (self.mark == 0) | (typical < _PROGRESS * self.mark)
        mark, stall = trees.where(progressed, (typical, 0), (self.mark, self.stall + 1))
        calm = jnp.where(loss <= last_loss, self.calm + 1, 0)

        crept = jnp.minimum(_RISE_IN_A_STALL * jnp.maximum(self.multiple, wanted), _HIGHEST)
        usual = jnp.where(stall > _LONG_STALL, crept, _DECAY * self.multiple)
        usual = jnp.where(calm > _LONG_CALM, _DECAY_IN_A_CALM * self.multiple, usual)
        most = _HIGHEST * jnp.minimum(trees.ratio(loss, _GRAVE * highest), 1)
        raised = jnp.minimum(_RISE * jnp.maximum(self.multiple, wanted), most)
        jumped = trees.ratio(loss, self.typical) > _JUMP
        multiple = jnp.where(jumped, jnp.maximum(raised, usual), usual)
        return Floor(multiple, mean, typical, highest, mark, stall, calm)


def running_geometric_mean(old: jax.Array, new: jax.Array, memory: float) -> jax.Array:
    """An `old` of zero is no value yet."""
    return jnp.where(old > 0, old**memory * new ** (1 - memory), new)
