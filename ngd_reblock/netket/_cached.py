"""An operator that leaves its local energies for the preconditioner, by NetKet's dispatch."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import netket as nk

from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import Batch
from ngd_reblock.netket._connections import can_skip_connections
from ngd_reblock.netket._energies import (
    BatchReader,
    has_local_energies,
    has_usual_gradient,
    statistics,
)
from ngd_reblock.netket._gradient import energy_gradient
from ngd_reblock.netket._wavefunction import same_arrays


def cached(operator: Any) -> Any:
    """Wrap the Hamiltonian of an `nk.driver.VMC`, so that `ReBlocK` reuses its local energies.

    Values and gradients are those of `operator`. The energies are reused only along with the very
    gradient that was made from them, so they cannot be stale.
    """
    if not isinstance(operator, nk.operator.AbstractOperator):
        raise TypeError(f"cached needs a NetKet operator, not {operator!r}.")
    return operator if isinstance(operator, CachedOperator) else CachedOperator(operator)


def plain(operator: Any) -> Any:
    """The operator less any `cached` round it, and collected unless that changes its gradient."""
    operator = operator.parent if isinstance(operator, CachedOperator) else operator
    return operator.collect() if has_local_energies(operator) else operator


class CachedOperator(nk.operator.AbstractOperator):
    def __init__(self, parent: Any) -> None:
        super().__init__(parent.hilbert)
        self.parent = parent
        self._reader: BatchReader | None = None

    @property
    def dtype(self) -> Any:
        return self.parent.dtype

    @property
    def is_hermitian(self) -> bool:
        return self.parent.is_hermitian

    def collect(self) -> Any:
        collected = self.parent.collect()
        return self if collected is self.parent else cached(collected)

    def reader(self, vstate: Any) -> BatchReader:
        if self._reader is None or self._reader.vstate is not vstate:
            self._reader = BatchReader(vstate, self.parent)
        return self._reader

    def __getattr__(self, name: str) -> Any:
        """`to_sparse`, `get_conn_padded` and the like are the parent's."""
        if name.startswith("_") or name == "parent":
            raise AttributeError(name)
        return getattr(self.parent, name)

    def __repr__(self) -> str:
        return f"cached({self.parent})"


class Evaluation(NamedTuple):
    operator: Any
    variables: Tree
    batch: Batch
    gradient: Tree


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
    reader = operator.reader(vstate)
    batch = reader.read()
    gradient = energy_gradient(reader, batch)
    # The caller gets containers of its own, so that an edit of them shows.
    _latest[vstate] = Evaluation(
        parent, vstate.variables, batch, jax.tree.map(lambda g: g, gradient)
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
        return statistics(operator.reader(vstate).read().energies, None)
    return nk.vqs.expect(vstate, operator.parent, *chunk_size)


@nk.vqs.local_estimators.dispatch(precedence=10)
def _local_estimators(vstate: nk.vqs.MCState, operator: CachedOperator, chunk_size: Any) -> Any:
    if can_skip_connections(vstate, operator.parent):
        return nk.stats.LocalEstimators(operator.reader(vstate).read().energies)
    return nk.vqs.local_estimators(vstate, operator.parent, chunk_size)


@nk.vqs.get_local_kernel.dispatch(precedence=10)
def _kernel(vstate: nk.vqs.MCState, operator: CachedOperator, *chunk_size: Any) -> Any:
    return nk.vqs.get_local_kernel(vstate, operator.parent, *chunk_size)


@nk.vqs.get_local_kernel_arguments.dispatch(precedence=10)
def _kernel_arguments(vstate: nk.vqs.MCState, operator: CachedOperator) -> Any:
    return nk.vqs.get_local_kernel_arguments(vstate, operator.parent)
