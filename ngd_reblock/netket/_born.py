"""Fresh blocks from the Born density, drawn by a state's own Markov chains."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ngd_reblock import _trees as trees
from ngd_reblock._kaczmarz.lstsq import solve_streamed
from ngd_reblock._rows.rows import centre
from ngd_reblock._solvers.problem import Plan
from ngd_reblock._tracing.columns import Columns
from ngd_reblock._tracing.linearize import JacobianBlock, jacobian_block
from ngd_reblock._tracing.traced import RowSettings
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import Batch, LocalEnergies, born_term
from ngd_reblock._vmc.direction import Direction, Hyperparameters, accept
from ngd_reblock.netket._cached import plain
from ngd_reblock.netket._sampling.batches import BatchReader, has_local_energies
from ngd_reblock.netket._wavefunction import Wavefunction


class BornRows:
    """A source of the centred rows ∂ log ψ, with the right-hand side 2(E_loc − E)."""

    size = None
    on_host = True

    def __init__(
        self, reader: BatchReader, wavefunction: Wavefunction, settings: RowSettings
    ) -> None:
        if not has_local_energies(reader.operator) or not hasattr(reader.vstate, "sampler"):
            raise ValueError(
                "Streamed rows need an MCState and the Hamiltonian, whose local energies are "
                "their right-hand side. Otherwise, and for Squared, leave stream_steps out."
            )
        self._reader, self._wavefunction = reader, wavefunction
        self._settings = RowSettings(
            settings.chunk_size, settings.dense, wavefunction.mode == "holomorphic"
        )
        self._is_thermal = False
        self.energies: list[jax.Array] | None = None  # Given a list, each block adds to it.

    @property
    def unknowns(self) -> Tree:
        return jax.eval_shape(lambda: self._reader.vstate.parameters)

    def draw(self, key: jax.Array, count: int) -> Batch:
        """The chains have their own random state, so `key` is not used."""
        if count < 2:
            raise ValueError("block_size must be at least 2, since each block is centred.")
        vstate = self._reader.vstate
        length = math.ceil(count / vstate.sampler.n_chains)
        vstate.sample(chain_length=length, n_discard_per_chain=0 if self._is_thermal else None)
        self._is_thermal = True
        batch = self._reader.read()
        # Left in place, this small block would serve the state's next expectation value.
        vstate.reset()
        if self.energies is not None and batch.energies is not None:
            self.energies.append(batch.energies)
        return _first(batch, count)

    def rows(self, batch: Batch) -> JacobianBlock:
        return _rows(self._wavefunction, self._settings, self._reader.vstate.variables, batch)


@partial(jax.jit, static_argnums=1)
def _first(batch: Batch, count: int) -> Batch:
    """`count` samples, spread over as many chains as possible."""
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:])[:count], batch)


@partial(jax.jit, static_argnums=(0, 1))
def _rows(
    wavefunction: Wavefunction, settings: RowSettings, variables: Tree, batch: Batch
) -> JacobianBlock:
    params = variables["params"]
    columns = Columns.of(params)
    term = born_term(
        wavefunction.at_one_sample(variables),
        wavefunction.mode,
        batch.samples,
        LocalEnergies.of(batch),
    )
    # Centring k rows on their own mean leaves (k − 1)/k of their covariance: Bessel's correction.
    terms, weight = [columns.bind(term, params)], 1 - 1 / term.size
    return jacobian_block(terms, columns.select(params), columns, settings, centre, weight)


def streamed_direction(
    source: BornRows,
    previous: Tree,
    hyper: Hyperparameters,
    *,
    seeds: tuple[int, int],
    block_size: int,
    steps: int,
    sampler: Any,
) -> tuple[Direction, jax.Array]:
    """The direction, and every local energy that was drawn, chain by chain."""
    source.energies = []
    key, x0 = _start(jax.device_put(np.array(seeds, np.uint32)), hyper.momentum, previous)
    x, info = solve_streamed(source, key, x0, hyper.diag_shift, block_size, steps, sampler)
    direction = replace(
        accept(x, info, previous, hyper), plan=Plan("streamed", block_size, steps, None)
    )
    return direction, jnp.concatenate(source.energies, axis=1)


@jax.jit
def _start(seeds: jax.Array, momentum: jax.Array, previous: Tree) -> tuple[jax.Array, Tree]:
    return jax.random.fold_in(jax.random.key(seeds[0]), seeds[1]), trees.scale(momentum, previous)


def born_source(
    vstate: Any, operator: Any, *, mode: str | None = None, holomorphic: bool | None = None
) -> BornRows:
    """A source for `ngd_reblock.solve` whose least-squares solution is the natural gradient.

    Each block advances the state's Markov chains, and is centred on its own mean.

    Args:
        vstate: an `MCState`.
        operator: the Hamiltonian.
        mode: as in `ReBlocK`.
        holomorphic: as in `ReBlocK`.

    Returns:
        A source whose solution has the structure of the state's parameters.

    Examples:
        >>> found = rb.solve(born_source(vstate, H), key=jax.random.key(0), block_size=16, steps=4)
        >>> jax.tree.structure(found.x) == jax.tree.structure(vstate.parameters)
        True
    """
    reader = BatchReader(vstate, plain(operator))
    wavefunction = Wavefunction.of(reader.log_psi, vstate, mode, holomorphic)
    return BornRows(reader, wavefunction, RowSettings(vstate.chunk_size))
