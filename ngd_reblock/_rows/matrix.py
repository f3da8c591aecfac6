"""What a source gives as a block: a plain matrix, or an object of the user's own."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from ngd_reblock._machine.compiling import Frozen
from ngd_reblock._rows.step import Block
from ngd_reblock._trees import matmul


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MatrixBlock:
    matrix: jax.Array
    residual: jax.Array

    def gram(self) -> jax.Array:
        return matmul(self.matrix, self.matrix.conj().T)

    def matvec(self, x: jax.Array) -> jax.Array:
        return matmul(self.matrix, x)

    def rmatvec(self, y: jax.Array) -> jax.Array:
        return matmul(y.conj(), self.matrix).conj()

    def to_dense(self) -> jax.Array:
        return self.matrix


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedBlock:
    """A user's block with its methods traced, so that it can pass into and out of `jax.jit`."""

    residual: jax.Array
    methods: dict[str, Frozen]

    @classmethod
    def of(cls, block: Any) -> "TracedBlock":
        y = jax.eval_shape(lambda: block.matvec(block.rmatvec(block.residual)) + block.residual)
        methods = {"rmatvec": Frozen.of(block.rmatvec, y)}
        methods["matvec"] = Frozen.of(block.matvec, methods["rmatvec"].shapes)
        for name in filter(lambda name: hasattr(block, name), ("gram", "to_dense")):
            with suppress(NotImplementedError):  # Not every method of solving needs these.
                methods[name] = Frozen.of(getattr(block, name))
        return cls(jnp.asarray(block.residual, y.dtype), methods)

    def __getattr__(self, name: str) -> Frozen:
        if name == "methods" or name not in self.methods:
            raise AttributeError(f"The source's block has no {name}().")
        return self.methods[name]


def working_dtype(*dtypes: Any) -> Any:
    """The common floating-point type. Integers alone give the default float."""
    return jnp.result_type(jnp.result_type(*dtypes, float), jnp.float32)


def as_block(rows: Any) -> Block:
    """What a source's `rows` returned, as a block."""
    if hasattr(rows, "rmatvec"):
        return rows if type(rows).__module__.startswith("ngd_reblock.") else TracedBlock.of(rows)
    if not isinstance(rows, tuple | list) or len(rows) != 2:
        raise TypeError(f"source.rows must return (A_S, b_S) or a block, not {type(rows)}.")
    matrix, rhs = map(jnp.asarray, rows)
    if matrix.ndim != 2 or matrix.size == 0 or rhs.shape not in ((len(matrix),), (len(matrix), 1)):
        raise ValueError(
            "source.rows must return A_S of shape (k, n) and b_S of shape (k,), "
            f"but the shapes are {matrix.shape} and {rhs.shape}."
        )
    dtype = working_dtype(matrix.dtype, rhs.dtype)
    return MatrixBlock(matrix.astype(dtype), rhs.reshape(-1).astype(dtype))
