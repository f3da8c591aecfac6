"""One step of SR from local energies, with a given rate or under the control."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import optax

from ngd_reblock import _trees as trees
from ngd_reblock._rows.vectors import pack, unpack
from ngd_reblock._solvers.problem import Settings
from ngd_reblock._status import Status, flag, has_answer
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import Batch, LocalEnergies, LogPsi, born_term
from ngd_reblock._vmc.control import RateControl, overlap
from ngd_reblock._vmc.curvature import step_error
from ngd_reblock._vmc.direction import Direction, Hyperparameters, batch_direction

UNDONE = (
    "a step ruined the state, so it was undone, and the run goes on with a lower rate. If this "
    "keeps happening, take more samples, or check the model for NaN and overflow."
)


def sr_step(
    log_psi: LogPsi,
    mode: str,
    settings: Settings,
    params: Tree,
    batch: Batch,
    previous: Tree,
    hyper: Hyperparameters,
    *,
    gradient: Tree = None,
    control: RateControl | None = None,
    decay: jax.Array | None = None,
) -> tuple[Direction, RateControl | None]:
    """The update is to be subtracted. Only with a `control` does it have the rate in it.

    It and the warm start are packed: `unpack` them with `previous`.
    """
    raw = LocalEnergies.of(batch)
    energies = raw.clipped(hyper.clip)
    sets_shift = hyper.diag_shift is None
    if control is not None and sets_shift:
        hyper = hyper._replace(diag_shift=control.shift_for(energies, batch.is_discrete))
    samples = batch.off_nodes().samples
    found = batch_direction(
        born_term(log_psi, mode, samples, energies),
        replace(settings, holomorphic=mode == "holomorphic"),
        params,
        previous,
        hyper,
        gradient,
        has_energies=batch.energies is not None,
    )
    assert found.images is not None
    if control is None:
        return replace(found, images=None), None

    assert decay is not None
    # In the complex mode a sample has two rows: the real and the imaginary part.
    before, now = (v[::2] + 1j * v[1::2] if mode == "complex" else v for v in found.images)
    rho = overlap(before, raw)
    norm_cut = trees.ratio(trees.norm(found.update), trees.norm(found.warm_start))
    taken, share = control.advance(rho, norm_cut * trees.norm(now), energies, decay)
    taken = taken._replace(step_size=norm_cut * taken.step_size, diag_shift=hyper.diag_shift)
    whole = unpack(trees.scale(taken.step_size * share, found.warm_start), previous)
    ends = (params, optax.tree.cast_like(trees.subtract(params, whole), params))
    predicted = -trees.ratio(taken.length, trees.norm(now)) * now
    error = step_error(log_psi, samples, raw.weights, ends, predicted, settings.chunk_size)
    taken, straight = taken.straighten(error, sets_shift)
    # The warm start is cut too, or an outlier would live on in the momentum.
    x = trees.scale(share * straight, found.warm_start)
    status = jnp.maximum(found.info.status, flag(~trees.all_finite(taken), Status.NONFINITE))

    previous = pack(previous)
    zeros, is_ruined = trees.zeros_like(previous), control.is_ruined(raw, has_answer(status))
    onward = (trees.scale(taken.step_size, x), x, taken)
    back = (trees.scale(-control.step_size, previous), zeros, control.retreat(rho))
    chosen = trees.where(has_answer(status), onward, (zeros, previous, control))
    update, x, new = trees.where(is_ruined, back, chosen)
    info = found.info._replace(status=jnp.maximum(status, flag(is_ruined, Status.DIVERGED)))
    new = optax.tree.cast_like(new, control)
    return replace(found, update=update, warm_start=x, info=info, images=(before, now)), new
