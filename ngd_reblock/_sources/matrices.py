"""Rows of a stored matrix, on the device or on the host."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.sharding import NamedSharding, PartitionSpec

from ngd_reblock import _checks as checks
from ngd_reblock._machine.devices import Devices


def matrix_source(A: Any, b: Any) -> "DeviceMatrix | HostMatrix":
    """The rows of A x ≈ b. An `np.memmap` or a SciPy sparse matrix stays on the host.

    Args:
        A: an array, a nested list, an `np.memmap` or a SciPy CSR matrix.
        b: a vector with one entry for each row.

    Returns:
        A source for `solve` or `Kaczmarz`.

    Examples:
        >>> rb.sources.matrix(A, b).size
        12
    """
    on_host = isinstance(A, np.memmap) or scipy.sparse.issparse(A)
    A, b = A if on_host else _numbers("A", A), _numbers("b", b)
    if len(A.shape) != 2 or 0 in A.shape:
        raise ValueError(f"A must be a matrix with rows and columns, but has shape {A.shape}.")
    if b.shape not in ((A.shape[0],), (A.shape[0], 1)):
        raise ValueError(
            f"b must have one entry for each of A's {A.shape[0]} rows, but has shape {b.shape}. "
            "For several right-hand sides, use jax.vmap."
        )
    checks.precision("A or b", (A, b))
    if not on_host:
        return DeviceMatrix(jnp.asarray(A), jnp.asarray(b))
    if scipy.sparse.issparse(A) and A.format != "csr":
        raise ValueError(
            f"A is in {A.format.upper()} format, whose rows cannot be read cheaply. Pass A.tocsr()."
        )
    return HostMatrix(A, np.asarray(b))


def _numbers(name: str, value: Any) -> Any:
    if isinstance(value, jax.Array):
        return value
    try:
        array = np.ma.asarray(value) if _has_masks(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but has dtype {array.dtype}.")
    array = checks.native(name, array)
    return array if isinstance(value, np.ndarray) else jnp.asarray(array)


def _has_masks(value: Any) -> bool:
    parts = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(part, np.ma.MaskedArray) for part in parts)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DeviceMatrix:
    A: jax.Array
    b: jax.Array

    @property
    def size(self) -> int:
        return self.A.shape[0]

    def rows(self, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        devices = Devices.holding(self.A)
        if not devices.axes:
            return self.A[index], self.b[index]
        # The block is divided by columns, so that each device does a share of the Gram matrix.
        whole = NamedSharding(devices.mesh, PartitionSpec())
        if devices.is_explicit:
            return self.A.at[index].get(out_sharding=whole), self.b.at[index].get(
                out_sharding=whole
            )
        by_columns = NamedSharding(devices.mesh, PartitionSpec(None, devices.axes))
        return jax.lax.with_sharding_constraint((self.A[index], self.b[index]), (by_columns, whole))


@dataclass(frozen=True, eq=False)
class HostMatrix:
    A: Any
    b: np.ndarray
    on_host = True

    @property
    def size(self) -> int:
        return self.A.shape[0]

    def rows(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        index = np.asarray(index)
        block = self.A[index]
        block = block.toarray() if scipy.sparse.issparse(block) else block
        return checks.native("A", block), self.b[index]
