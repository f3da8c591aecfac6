"""An operator that leaves its local energies for the preconditioner, by NetKet's dispatch."""

import operator as operators
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import netket as nk

from ngd_reblock import _checks as checks
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import Batch
from ngd_reblock.netket._gradient import energy_gradient
from ngd_reblock.netket._sampling.batches import (
    BatchReader,
    has_local_energies,
    has_usual_gradient,
    statistics,
)
from ngd_reblock.netket._sampling.connections import can_skip_connections
from ngd_reblock.netket._sampling.precision import MixedReader
from ngd_reblock.netket._wavefunction import same_arrays


def cached(operator: Any, *, mixed_precision: bool | None = None) -> Any:
    """Wrap the Hamiltonian of an `nk.driver.VMC`, so that `ReBlocK` reuses its local energies.

    It stands for `operator` wherever that can go. The energies are reused only along with the very
    gradient that was made from them, so they cannot be stale.

    Args:
        operator: a NetKet operator.
        mixed_precision: whether the local energies behind a gradient come from the model in
            float32, with a check. None does so for a large model. `expect` never does.

    Returns:
        An operator with the same matrix elements.

    Examples:
        >>> options = dict(variational_state=vstate, preconditioner=ReBlocK())
        >>> _ = nk.driver.VMC(cached(H), optax.sgd(0.01), **options).run(2, show_progress=False)
    """
    if not isinstance(operator, nk.operator.AbstractOperator):
        raise TypeError(f"cached needs a NetKet operator, not {operator!r}.")
    checks.choice("mixed_precision", mixed_precision, (None, True, False))
    operator = _unwrapped(operator)
    if isinstance(operator, nk.operator.DiscreteJaxOperator):
        return _CachedJax(operator, mixed_precision)
    if isinstance(operator, nk.operator.DiscreteOperator):
        return _CachedDiscrete(operator, mixed_precision)
    return CachedOperator(operator, mixed_precision)


def _unwrapped(operator: Any) -> Any:
    return operator.parent if isinstance(operator, CachedOperator) else operator


def plain(operator: Any) -> Any:
    """The operator less any `cached` round it, and collected unless that changes its gradient."""
    operator = _unwrapped(operator)
    return operator.collect() if has_local_energies(operator) else operator


class CachedOperator(nk.operator.AbstractOperator):
    def __init__(self, parent: Any, mixed_precision: bool | None) -> None:
        super().__init__(parent.hilbert)
        self.parent, self.mixed_precision = parent, mixed_precision
        self._mixed: MixedReader | None = None

    @property
    def dtype(self) -> Any:
        return self.parent.dtype

    @property
    def is_hermitian(self) -> bool:
        return self.parent.is_hermitian

    def collect(self) -> Any:
        collected = self.parent.collect()
        return (
            self
            if collected is self.parent
            else cached(collected, mixed_precision=self.mixed_precision)
        )

    def mixed(self, vstate: Any) -> MixedReader:
        if self._mixed is None or self._mixed.reader.vstate is not vstate:
            self._mixed = MixedReader(BatchReader(vstate, self.parent), self.mixed_precision)
        return self._mixed

    def __getattr__(self, name: str) -> Any:
        """`to_sparse`, `get_conn_padded` and the like are the parent's."""
        if name.startswith("_") or name == "parent":
            raise AttributeError(name)
        return getattr(self.parent, name)

    def __repr__(self) -> str:
        return f"cached({self.parent})"


class _CachedDiscrete(CachedOperator, nk.operator.DiscreteOperator):
    """Samplers, sums and observables ask for these base classes."""

    @property
    def max_conn_size(self) -> int:
        return self.parent.max_conn_size


@jax.tree_util.register_pytree_node_class
class _CachedJax(_CachedDiscrete, nk.operator.DiscreteJaxOperator):
    def tree_flatten(self) -> tuple:
        return (self.parent,), self.mixed_precision

    @classmethod
    def tree_unflatten(cls, mixed_precision: bool | None, children: tuple) -> "_CachedJax":
        return cls(children[0], mixed_precision)


def _parents(name: str) -> Any:
    return lambda self, *arguments, **options: getattr(self.parent, name)(*arguments, **options)


def _arithmetic(operation: Any, is_reflected: bool) -> Any:
    def method(self: CachedOperator, other: Any) -> Any:
        operands = (self.parent, _unwrapped(other))
        return operation(*operands[:: -1 if is_reflected else 1])

    return method


# The base classes define these, so `__getattr__` never sees them.
for _name in ("add", "sub", "mul", "matmul", "truediv"):
    setattr(CachedOperator, f"__{_name}__", _arithmetic(getattr(operators, _name), False))
    setattr(CachedOperator, f"__r{_name}__", _arithmetic(getattr(operators, _name), True))
for _name in ("__neg__", "transpose", "conjugate"):
    setattr(CachedOperator, _name, _parents(_name))
for _name in (
    "get_conn",
    "get_conn_padded",
    "get_conn_flattened",
    "n_conn",
    "to_sparse",
    "to_dense",
):
    setattr(_CachedDiscrete, _name, _parents(_name))
_CachedDiscrete.__abstractmethods__ = _CachedJax.__abstractmethods__ = frozenset()


class Evaluation(NamedTuple):
    operator: Any
    variables: Tree
    batch: Batch
    gradient: Tree
    precision: str | None


_latest: WeakKeyDictionary[Any, Evaluation] = WeakKeyDictionary()


def evaluation_behind(vstate: Any, gradient: Tree) -> Evaluation | None:
    """What made `gradient`, if a cached operator did on the state's present samples."""
    found = _latest.get(vstate)
    is_current = found is not None and same_arrays(
        (found.gradient, found.variables, found.batch.samples),
        (gradient, vstate.variables, vstate.samples),
    )
    return found if is_current else None


# NetKet's own rules are more specific in the state or the chunk size, so these need precedence.


@nk.vqs.expect_and_grad.dispatch(precedence=10)
def _expect_and_grad(
    vstate: nk.vqs.VariationalState, operator: CachedOperator, *chunk_size: Any, **options: Any
) -> tuple[Any, Tree]:
    parent = operator.parent
    is_usual = (
        type(vstate) is nk.vqs.MCState
        and has_usual_gradient(parent)
        and type(parent).__module__.startswith("netket.")  # Others may have rules of their own.
        and options.get("mutable", False) is False
        and options.get("use_covariance") is not False
    )
    if not is_usual:
        return nk.vqs.expect_and_grad(vstate, parent, *chunk_size, **options)
    mixed = operator.mixed(vstate)
    batch = mixed.read()
    gradient = energy_gradient(mixed.reader, batch)
    # The caller gets containers of its own, so that an edit of them shows.
    _latest[vstate] = Evaluation(
        parent, vstate.variables, batch, jax.tree.map(lambda g: g, gradient), mixed.precision
    )
    return statistics(batch.energies, None), gradient


@nk.vqs.expect_and_forces.dispatch(precedence=10)
def _expect_and_forces(
    vstate: nk.vqs.VariationalState, operator: CachedOperator, *chunk_size: Any, **options: Any
) -> tuple[Any, Tree]:
    return nk.vqs.expect_and_forces(vstate, operator.parent, *chunk_size, **options)


@nk.vqs.expect.dispatch(precedence=10)
def _expect(vstate: nk.vqs.VariationalState, operator: CachedOperator, *chunk_size: Any) -> Any:
    if can_skip_connections(vstate, operator.parent):
        return statistics(operator.mixed(vstate).reader.read().energies, None)
    return nk.vqs.expect(vstate, operator.parent, *chunk_size)


@nk.vqs.local_estimators.dispatch(precedence=10)
def _local_estimators(vstate: nk.vqs.MCState, operator: CachedOperator, chunk_size: Any) -> Any:
    if can_skip_connections(vstate, operator.parent):
        return nk.stats.LocalEstimators(operator.mixed(vstate).reader.read().energies)
    return nk.vqs.local_estimators(vstate, operator.parent, chunk_size)


@nk.vqs.get_local_kernel.dispatch(precedence=10)
def _kernel(vstate: nk.vqs.MCState, operator: CachedOperator, *chunk_size: Any) -> Any:
    return nk.vqs.get_local_kernel(vstate, operator.parent, *chunk_size)


@nk.vqs.get_local_kernel_arguments.dispatch(precedence=10)
def _kernel_arguments(vstate: nk.vqs.MCState, operator: CachedOperator) -> Any:
    return nk.vqs.get_local_kernel_arguments(vstate, operator.parent)
