"""A VMC driver that evaluates the local energies once a step."""

from typing import Any

import netket as nk
from netket.utils import struct

from ngd_reblock._trees import Tree
from ngd_reblock.netket._energies import statistics
from ngd_reblock.netket._preconditioner import ReBlocK


class VMC_ReBlocK(nk.driver.AbstractOptimizationDriver):
    """Energy minimisation by SR or SPRING: the counterpart of `nk.driver.VMC_SR`.

    It takes the same steps as `nk.driver.VMC` with `ReBlocK`, without that driver's own pass
    for the energy and its gradient. Each step logs `residual`, `passes` and `status` under
    "ReBlocK".

    Args:
        hamiltonian: the operator to minimise.
        optimizer: an optax optimiser, normally `optax.sgd`.
        variational_state: an `MCState` or a `FullSumState`.
        **settings: the keywords of `ReBlocK`.
    """

    _reblock: ReBlocK = struct.field(pytree_node=False, serialize=False)

    def __init__(
        self, hamiltonian: Any, optimizer: Any, *, variational_state: Any, **settings: Any
    ) -> None:
        if hamiltonian is None:
            raise TypeError("VMC_ReBlocK needs a Hamiltonian as its first argument.")
        super().__init__(variational_state, optimizer, minimized_quantity_name="Energy")
        self._reblock = ReBlocK(hamiltonian, **settings)

    @property
    def preconditioner(self) -> ReBlocK:
        """The `ReBlocK` inside, with its `info`, `plan` and `leaves`."""
        return self._reblock

    @property
    def energy(self) -> Any:
        """The statistics of the last step's energy."""
        return self._loss_stats

    @nk.utils.timing.timed
    def compute_loss_and_update(self) -> tuple[Any, Tree]:
        update, energies, weights = self._reblock._solve(self.state, None, self.step_count)
        return statistics(energies, weights), update

    def _log_additional_data(self, log_dict: dict) -> None:
        super()._log_additional_data(log_dict)
        if self._reblock.info is not None:
            log_dict["ReBlocK"] = self._reblock.info._asdict()

    def __repr__(self) -> str:
        return f"VMC_ReBlocK(step_count={self.step_count}, {self._reblock}, state={self.state})"
