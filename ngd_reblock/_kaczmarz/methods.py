"""The preconditioners M of the step x + A_Sᴴ M (b_S − A_S x): ReBlocK, RBK and minibatch SGD."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from ngd_reblock import _checks as checks
from ngd_reblock import _trees as trees
from ngd_reblock._machine import memory
from ngd_reblock._rows.basis import Basis
from ngd_reblock._rows.cholesky import factorise
from ngd_reblock._rows.step import Block
from ngd_reblock._rows.vectors import flatten
from ngd_reblock._tracing.linearize import in_small_basis, total_weight
from ngd_reblock._trees import Tree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Linear:
    """A preconditioner that is a number or a matrix."""

    value: jax.Array
    raised = False

    def solve(self, misfit: jax.Array) -> jax.Array:
        return trees.matmul(self.value, misfit) if self.value.ndim else self.value * misfit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Orthonormal:
    """A block with A_Sᴴ = QR whose `rmatvec` applies Q, so that A_S⁺ = Q (Rᴴ)⁺ needs no Gram."""

    block: Block
    q: jax.Array
    basis: Basis  # That of Q's columns.
    structure: Any = field(metadata=dict(static=True))

    @property
    def residual(self) -> jax.Array:
        return self.block.residual

    def matvec(self, x: Tree) -> jax.Array:
        return self.block.matvec(x)

    def rmatvec(self, y: jax.Array) -> Tree:
        return self.structure.unflatten(self.basis.vector(trees.matmul(self.q, y)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Method:
    name: str = field(metadata=dict(static=True))
    block_size: int = field(metadata=dict(static=True))
    reg: Any
    step_size: Any

    @classmethod
    def checked(cls, name: str, block_size: int, reg: Any, step_size: Any) -> "Method":
        checks.choice("method", name, ("reblock", "rbk", "sgd"))
        checks.count("block_size", block_size)
        checks.number("reg", reg)
        checks.number("step_size", step_size, positive=True, optional=True)
        if (name == "sgd") != (step_size is not None):
            raise ValueError("step_size must be given for method='sgd', and for no other method.")
        memory.fits(f"block_size={block_size:,}", 8 * block_size**2 * (name != "sgd"), "Lower it.")
        reg = 0.0 if name == "rbk" else reg
        return cls(name, int(block_size), _as_float(reg), _as_float(step_size))

    def prepare(self, block: Any) -> tuple[Any, Any]:
        """The block to step with and its M: all the work that does not depend on x."""
        weight = total_weight(block, self.block_size)
        if self.name == "sgd":
            return block, _Linear(jnp.asarray(self.step_size / weight, block.residual.real.dtype))
        if self.name == "rbk":
            return _pseudoinverse(block)
        return block, factorise(block.gram(), self.reg * weight)


def _as_float(value: Any) -> Any:
    return float(value) if isinstance(value, int) else value


def _pseudoinverse(block: Any) -> tuple[_Orthonormal, _Linear]:
    rhs = block.residual
    specs, structure = jax.tree.flatten(jax.eval_shape(block.rmatvec, rhs))
    basis = Basis(
        (None,) * len(specs), tuple(jax.ShapeDtypeStruct(s.shape, s.dtype) for s in specs)
    )
    if small := in_small_basis(block):
        adjoint, basis = small[0].T, small[1]
    elif hasattr(block, "to_dense"):
        adjoint = block.to_dense().conj().T
    else:
        adjoint = jax.vmap(
            lambda unit: flatten(jax.tree.leaves(block.rmatvec(unit)), rhs.dtype), out_axes=1
        )(jnp.eye(len(rhs), dtype=rhs.dtype))
    q, r = jnp.linalg.qr(adjoint)
    # LAPACK's least-squares cut-off. In float32 it must not grow to swallow real singular values.
    eps = float(jnp.finfo(rhs.dtype).eps)
    longest = max(*adjoint.shape, sum(spec.size for spec in specs))
    with jax.default_matmul_precision("highest"):
        inverse = jnp.linalg.pinv(r.conj().T, rtol=min(eps * longest, eps**0.7))
    return _Orthonormal(block, q, basis, structure), _Linear(inverse)
