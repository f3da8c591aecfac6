"""What the held solve asks of a mass: the matrix of a route, which serves any shift."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from ngd_reblock import _trees as trees
from ngd_reblock._machine.devices import Devices
from ngd_reblock._rows.cholesky import factorise
from ngd_reblock._rows.rows import Rows
from ngd_reblock._rows.stored import StoredPart


class Factor(NamedTuple):
    """Solves with the matrix + shift·I, perhaps roughly. `raised` is for a shift not asked for."""

    solve: Callable[[jax.Array], jax.Array]
    shift: jax.Array
    raised: Any = False


class Mass(Protocol):
    @property
    def trace(self) -> jax.Array:
        """Σ‖row‖², or an estimate of it."""

    def factorise(self, shift: jax.Array) -> Factor: ...


@dataclass(frozen=True)
class Exact:
    matrix: jax.Array
    devices: Devices

    @classmethod
    def over_rows(cls, rows: Rows[StoredPart]) -> "Exact":
        return cls(rows.gram(), rows.devices)

    @classmethod
    def over_columns(cls, rows: Rows[StoredPart]) -> "Exact":
        """The Gauss-Newton matrix, from dense rows."""
        own = [part.dense.reshape(part.residual.size, -1) for part in rows.parts]
        return cls(rows.devices.sum(sum(trees.matmul(a.conj().T, a) for a in own)), rows.devices)

    @property
    def trace(self) -> jax.Array:
        return jnp.diagonal(self.matrix).real.sum()

    def factorise(self, shift: jax.Array) -> Factor:
        found = factorise(self.matrix, shift, self.devices)
        return Factor(found.solve, found.shift, found.raised)
