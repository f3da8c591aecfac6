"""A VMC driver that evaluates the local energies once a step, and needs no gradient."""

import warnings
from typing import Any

import jax.numpy as jnp
import netket as nk
import optax
from netket.utils import struct

from ngd_reblock import _checks as checks
from ngd_reblock import _trees as trees
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.control import CLIP, MOMENTUM, RateControl, decay_at, first_control
from ngd_reblock.netket._cached import plain
from ngd_reblock.netket._preconditioner import ReBlocK, Steering
from ngd_reblock.netket._sampling import blurring
from ngd_reblock.netket._sampling.batches import has_local_energies
from ngd_reblock.netket._wavefunction import check_mode, place_parameters

# The step itself moves the control on, and has the rate in its update.
_AUTOMATIC = optax.GradientTransformation(
    first_control, lambda update, control, params=None: (trees.scale(-1, update), control)
)


def _setting(name: str) -> Any:
    """An attribute that `VMC_SR` has, and that here belongs to the preconditioner."""
    return property(
        lambda driver: getattr(driver.preconditioner, name),
        lambda driver, value: setattr(driver.preconditioner, name, value),
    )


class VMC_ReBlocK(nk.driver.VMC):
    """Energy minimisation by SR or SPRING: the counterpart of `nk.driver.VMC_SR`.

    With an optimizer it takes the same steps as `nk.driver.VMC` with `ReBlocK`, without that
    driver's own pass for the energy and its gradient. With none it finds the learning rate and
    the shift itself, has a momentum of 0.8, and undoes a step that ruins the state.

    Each step logs `residual`, `passes` and `status` under "ReBlocK", and keeps them in `info`.
    With no optimizer, so it does `rate`, `diag_shift` and `undone`. `diag_shift`, `momentum`,
    `max_norm`, `clip`, `steps`, `mode` and `chunk_size_bwd` can be read and set between steps.

    Args:
        hamiltonian: the operator to minimise.
        optimizer: an optax optimiser, normally `optax.sgd`. None is the automatic rate.
        variational_state: an `MCState` or a `FullSumState`.
        steps: the whole run's length, if known. The automatic rate then falls to zero over its
            second half, which takes the noise out of the result.
        clip: local energies enter the update clipped to this many mean deviations about their
            median. "auto" is 20 for the automatic rate on unblurred samples, and otherwise None.
        blur: the share of samples that are moved to a configuration that H connects them to, and
            weighted for it. None is 0.3 for the automatic rate wherever that is possible: for an
            `MCState` and one of NetKet's discrete Hermitian operators. Otherwise it is 0.
        **settings: the keywords of `ReBlocK`. `VMC_SR`'s `proj_reg`, `use_ntk` and `on_the_fly`
            do not change its answer, and are kept as attributes that have no effect.
    """

    _reblock: ReBlocK = struct.field(pytree_node=False, serialize=True)

    _pending: Any = struct.field(pytree_node=False, serialize=False)
    _is_reset: bool = struct.field(pytree_node=False, serialize=False, default=False)

    steps: int | None = struct.field(pytree_node=False, serialize=False)
    clip: Any = struct.field(pytree_node=False, serialize=False)
    blur: float = struct.field(pytree_node=False, serialize=False)
    proj_reg: Any = struct.field(pytree_node=False, serialize=False)
    use_ntk: bool | None = struct.field(pytree_node=False, serialize=False)
    on_the_fly: bool | None = struct.field(pytree_node=False, serialize=False)

    diag_shift = _setting("diag_shift")
    momentum = _setting("momentum")
    max_norm = _setting("max_norm")

    def __init__(
        self,
        hamiltonian: Any,
        optimizer: Any = None,
        *,
        variational_state: Any,
        steps: int | None = None,
        clip: float | str | None = "auto",
        blur: float | None = None,
        **settings: Any,
    ) -> None:
        if hamiltonian is None:
            raise TypeError("VMC_ReBlocK needs a Hamiltonian as its first argument.")
        if "linear_solver" in settings:
            raise TypeError(
                "VMC_ReBlocK has its own solver, so leave linear_solver out. rtol and passes set "
                "its accuracy. For another solver use nk.driver.VMC_SR."
            )
        for name in ("proj_reg", "use_ntk", "on_the_fly"):
            setattr(self, name, settings.pop(name, None))
        if isinstance(hamiltonian, nk.operator.AbstractOperator):
            collected = hamiltonian.collect()  # As in `VMC`, this multiplies a `Squared` out.
            hamiltonian = hamiltonian if collected is NotImplemented else collected
        checks.number("blur", blur, below=1, optional=True)
        if optimizer is None or blur or clip not in (None, "auto"):
            _check_has_a_batch(hamiltonian, settings)
        is_sampled = hasattr(variational_state, "sampler")
        wanted = blurring.SHARE if blur is None and optimizer is None else blur or 0.0
        can_blur = (
            wanted and blurring.blurring_operator(variational_state, plain(hamiltonian)) is not None
        )
        if blur and is_sampled and not can_blur:
            raise ValueError(
                "blur needs an MCState that samples |ψ|², and one of NetKet's discrete operators "
                "that is Hermitian. Leave it out."
            )
        self.blur = float(wanted) if can_blur else 0.0
        if clip == "auto":  # A blurred sample's large local energy comes with a small weight.
            clip = CLIP if optimizer is None and is_sampled and not self.blur else None
        checks.count("steps", steps, optional=True)
        checks.number("clip", clip, positive=True, optional=True)
        self.steps, self.clip, self._pending = steps, clip, None
        if optimizer is None:
            shift, optimizer = settings.pop("diag_shift", None), _AUTOMATIC
            settings.setdefault("momentum", MOMENTUM)
            reblock = ReBlocK(hamiltonian, **settings)
            checks.number("diag_shift", shift, optional=True, schedule=True)
            reblock.diag_shift = shift
        elif hasattr(optimizer, "init"):
            reblock = ReBlocK(hamiltonian, **settings)
        else:
            raise TypeError(
                f"optimizer must be an optax optimiser such as optax.sgd(0.01), not {optimizer!r}. "
                "Leave it out for the automatic rate."
            )
        place_parameters(variational_state)
        reblock.mode_for(variational_state)  # A state that does not suit is refused at once.
        # `VMC`'s own constructor would refuse an observable, which has no `collect`.
        nk.driver.AbstractOptimizationDriver.__init__(
            self, variational_state, optimizer, minimized_quantity_name="Energy"
        )
        self._ham, self._reblock = reblock.operator, reblock
        if variational_state.mutable is not False and has_local_energies(self._ham):
            warnings.warn(
                "VMC_ReBlocK, like VMC_SR, never updates a state's mutable collections. To have "
                "them updated, use nk.driver.VMC with preconditioner=ReBlocK(...).",
                stacklevel=3,
            )

    @property
    def preconditioner(self) -> ReBlocK:
        """The `ReBlocK` inside, with its `info`, `plan` and `leaves`."""
        return self._reblock

    @property
    def control(self) -> RateControl | None:
        """The automatic `rate` and `diag_shift`, and the number of steps `undone`. Or else None."""
        return self._optimizer_state if isinstance(self._optimizer_state, RateControl) else None

    @property
    def mode(self) -> str:
        return self._reblock.mode_for(self.state)

    @mode.setter
    def mode(self, mode: str | None) -> None:
        check_mode(mode, None)
        self._reblock.mode, self._reblock.holomorphic = mode, None

    @property
    def chunk_size_bwd(self) -> int | None:
        return self._reblock.chunk_size_bwd or self.state.chunk_size

    @chunk_size_bwd.setter
    def chunk_size_bwd(self, size: int | None) -> None:
        checks.count("chunk_size_bwd", size, optional=True)
        self._reblock.chunk_size_bwd = size

    def forget_energy(self) -> None:
        """Say that the Hamiltonian has changed, so that a higher energy undoes no step."""
        if (control := self.control) is not None:
            self._optimizer_state = control._replace(ceiling=control.ceiling + jnp.inf)

    def reset_step(self, hard: bool = False) -> None:
        super().reset_step(hard)
        self._is_reset = True

    @nk.utils.timing.timed
    def compute_loss_and_update(self) -> tuple[Any, Tree]:
        reblock = self._reblock
        if reblock.operator is not self._ham:  # Callbacks anneal NetKet's drivers by replacing it.
            self.forget_energy()
        reblock.operator, control = self._ham, self.control
        decay = None if control is None else decay_at(self.step_count, self.steps)
        self._loss_stats, update, self._pending = reblock.steered(
            self.state,
            self.step_count,
            Steering(self.clip, control, decay, self._is_reset, self.blur),
        )
        self._is_reset = False
        assert reblock.info is not None
        self.info = reblock.info._asdict()
        if (new := self._pending) is not None:
            self.info |= dict(rate=new.step_size, diag_shift=new.diag_shift, undone=new.undone)
        return self._loss_stats, update

    def update_parameters(self, dp: Tree) -> None:
        # Only now, so that a run that stops within a step has the control that it began with.
        if self._pending is not None:
            self._optimizer_state, self._pending = self._pending, None
        super().update_parameters(dp)

    def _log_additional_data(self, log_dict: dict) -> None:
        super()._log_additional_data(log_dict)
        if self.info is not None:
            log_dict["ReBlocK"] = self.info

    def __process_deserialization_state__(self, state: dict) -> dict:
        """A driver that was serialised with no warm start goes on from a cold one."""
        return {"_reblock": {"warm_start": None}, "_old_updates": None} | state

    def __repr__(self) -> str:
        return f"VMC_ReBlocK(step_count={self.step_count}, {self._reblock}, state={self.state})"


def _check_has_a_batch(hamiltonian: Any, settings: dict[str, Any]) -> None:
    is_other = hasattr(hamiltonian, "hilbert") and not has_local_energies(hamiltonian)
    if is_other or settings.get("stream_steps") is not None:
        raise ValueError(
            "The automatic rate, blur and clip need one batch of local energies, which an "
            "observable and stream_steps do not give. Pass an optimizer such as optax.sgd(0.01), "
            "and neither blur nor clip."
        )
