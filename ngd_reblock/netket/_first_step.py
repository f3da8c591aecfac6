"""The first automatic rate, from a trial of the first step on its own samples."""

from dataclasses import replace

import jax

from ngd_reblock import _trees as trees
from ngd_reblock._machine.compiling import sized_jit
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import Batch, LocalEnergies
from ngd_reblock._vmc.control import RateControl
from ngd_reblock._vmc.direction import Direction
from ngd_reblock.netket._sampling.precision import MixedReader
from ngd_reblock.netket._wavefunction import flat


def shortened(
    mixed: MixedReader, batch: Batch, direction: Direction, control: RateControl
) -> tuple[Direction, RateControl]:
    variables = mixed.reader.vstate.variables
    moved = sized_jit(trees.subtract, 0)(variables["params"], direction.update)
    after = mixed.energies_at({**variables, "params": moved}, batch)
    update, control = sized_jit(_shortened, 0)(batch, after, direction.update, control)
    return replace(direction, update=update), control


def _shortened(batch: Batch, after: jax.Array, update: Tree, control: RateControl) -> tuple:
    control, share = control.gentler(LocalEnergies.of(flat(batch)), after.reshape(-1))
    return trees.scale(share, update), control
