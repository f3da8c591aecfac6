"""The learning rate and the shift that set themselves.

SR is an explicit step in imaginary time, so its best rate lies just under a limit that H sets.
With fresh rows A and their right-hand side b, and the last direction x,

    ρ = Re⟨A x, b⟩ / ‖A x‖²

is positive if the last step was too short, and about −rate × curvature once only noise is left.
Every rule here compares numbers that have no units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock import _trees as trees
from ngd_reblock._vmc.batch import LocalEnergies

MOMENTUM = 0.8  # With more, small batches go unstable. With none, errors are many times larger.
CLIP = 20.0  # Clipping biases the gradient, so it only takes what no healthy tail holds.

_LONGEST = 0.5  # A step's Fubini-Study length. Beyond it the rows say little of the new state.
_FIRST = 0.3 * _LONGEST
_SURGE = 4.0  # A step's length over the last one's. More than this is an outlier's doing.
_ROUNDING = 1e-3  # A step's error below this may be float32's rounding of log ψ.
_TARGET = -0.15  # For ρ: a slight overshoot. At twice this, a large network can go unstable.
_GAIN, _BOUNDS = 0.2, (-1.0, 0.5)  # So one noisy ρ moves the rate by −18% to +11%.
_SHIFTS = (1e-8, 0.1)  # Clear of rounding, and below the leading eigenvalues of S.
# By Cantelli's inequality, no distribution has more than a tenth this far above its mean.
_CEILING, _RUINED_SHARE = 3.0, 0.25
_RETREAT = (2.0, 10.0)  # What the rate is divided by after an undone step.


class RateControl(NamedTuple):
    """What the control remembers. All zeros is its start. A new field needs a new format.

    Attributes:
        rate: the learning rate, before the decay and before a long step is shortened.
        diag_shift: the last step's shift.
        undone: steps that were taken back so far.
        step_size: the last update, in units of the warm start. Zero if there is none to undo.
        length: its Fubini-Study length.
        shortened: whether that was cut.
        ceiling: a local energy that the state before it hardly ever reached.
        least_shift: the shift that the network's curvature asks of the next step.
    """

    rate: jax.Array
    diag_shift: jax.Array
    undone: jax.Array
    step_size: jax.Array
    length: jax.Array
    shortened: jax.Array
    ceiling: jax.Array
    least_shift: jax.Array

    @classmethod
    def first(cls) -> "RateControl":
        dtypes = dict(undone=jnp.int32, shortened=bool)
        return cls._make(jnp.zeros((), dtypes.get(name, float)) for name in cls._fields)

    def shift_for(self, energies: LocalEnergies, is_discrete: jax.Array) -> jax.Array:
        """The squared length of an unshifted step, as in Levenberg and Marquardt's method.

        It falls with the variance, and keeps the change of the parameters below about a half.
        A hard problem's variance stays high, so the shift stops at a typical configuration's
        share of the batch, which is enough to damp the directions that only one of them shows.
        Not so in a continuum, where rows have no bound near a node.
        """
        squared = (2 * self.rate) ** 2 * energies.variance
        wanted = jnp.where(self.rate > 0, squared, jnp.inf)
        most = jnp.where(is_discrete, energies.typical_share, jnp.inf)
        return jnp.clip(jnp.maximum(jnp.minimum(wanted, most), self.least_shift), *_SHIFTS)

    def is_ruined(self, energies: LocalEnergies, has_answer: jax.Array) -> jax.Array:
        above = jnp.sum(energies.weights * (energies.values.real > self.ceiling))
        return (self.step_size > 0) & (~has_answer | (above > _RUINED_SHARE))

    def retreat(self, overlap: jax.Array) -> "RateControl":
        """After an undone step. It overshot by a factor of about 1 − ρ."""
        factor = jnp.clip(jnp.nan_to_num(1 - overlap), *_RETREAT)
        zero = jnp.zeros_like(self.rate)
        return self._replace(
            rate=self.rate / factor, undone=self.undone + 1, step_size=zero, length=zero
        )

    def advance(
        self, overlap: jax.Array, speed: jax.Array, energies: LocalEnergies, decay: jax.Array
    ) -> tuple["RateControl", jax.Array]:
        """After a step whose direction has ‖A x‖ = `speed`. Also the share of it that is kept."""
        change = jnp.clip(overlap - _TARGET, *_BOUNDS)
        # A step that was cut, or decayed, says nothing in favour of a higher rate.
        change = jnp.where(self.shortened, jnp.minimum(change, 0), change)
        change = jnp.where((self.step_size > 0) & (decay == 1), change, 0)
        rate = self.rate * jnp.exp(_GAIN * change)
        rate = jnp.where(rate > 0, rate, trees.ratio(_FIRST, speed))
        longest = jnp.where(self.length > 0, jnp.minimum(_SURGE * self.length, _LONGEST), _LONGEST)
        wanted = rate * decay * speed
        share = jnp.where(wanted > longest, longest / wanted, 1)
        ceiling = energies.mean.real + _CEILING * jnp.sqrt(energies.variance)
        new = dict(rate=rate, step_size=rate * decay, length=share * wanted, ceiling=ceiling)
        return self._replace(**new, shortened=share < 1), share

    def straighten(self, error: jax.Array, sets_shift: bool) -> tuple["RateControl", jax.Array]:
        """After a step that missed its prediction by `error`. Also the share of it that is kept.

        The error should not exceed the step itself. Their ratio goes as the step's length, and
        at worst as 1 / shift. Under the automatic shift a shorter step is no cure: the rate would
        fall and the shift with it, so the parameters would move as far as before, for less gain.
        """
        # With no limit, noise in log ψ could shrink the steps faster than they may grow again.
        ratio = jnp.fmin(error / (self.length + _ROUNDING), _SURGE)
        if sets_shift:
            return self._replace(least_shift=ratio * self.diag_shift), jnp.ones_like(ratio)
        share, shortened = 1 / jnp.maximum(ratio, 1), self.shortened | (ratio > 1)
        return self._replace(length=share * self.length, shortened=shortened), share


@jax.jit
def first_control(params: trees.Tree) -> RateControl:
    """On the parameters' devices, so that the second step does not compile again."""
    return trees.where(jnp.isnan(trees.norm(params)), RateControl.first(), RateControl.first())


def overlap(image: jax.Array, energies: LocalEnergies) -> jax.Array:
    """ρ, from A x. The energies are unclipped, or clipping would hide a growing instability."""
    count = len(energies.values)
    return trees.ratio(
        trees.vdot(image[:count], jnp.sqrt(energies.weights) * energies.targets).real,
        trees.norm(image) ** 2,
    )


def decay_at(count: Any, steps: int | None) -> Any:
    """1 in the first half of a run, and then down a line. Past the end it keeps its last value."""
    if steps is None:
        return 1.0
    xp = jnp if isinstance(count, jax.Array) else np
    return xp.minimum(2 * xp.maximum(steps - count, 1) / steps, 1)
