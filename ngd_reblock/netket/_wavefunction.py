"""A variational state's log ψ as a pure function, and the kind of rows that it gives."""

import copy
import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import optax
from flax import nnx

from ngd_reblock import _checks as checks
from ngd_reblock import _trees as trees
from ngd_reblock._machine import lapack, profile
from ngd_reblock._machine.compiling import sized_jit
from ngd_reblock._rows.vectors import unpack
from ngd_reblock._solvers.problem import Settings
from ngd_reblock._tracing.rewriting import with_patches, working_bytes
from ngd_reblock._trees import Tree
from ngd_reblock._vmc.batch import MODES, Batch
from ngd_reblock._vmc.control import RateControl
from ngd_reblock._vmc.direction import Direction
from ngd_reblock._vmc.step import sr_step

_PROBE_SAMPLES = 8
_FUNCTION = type(nk.utils.wrap_afun(abs))  # The model of a state that was made from `apply_fun`.


class LogPsi:
    """`log_psi(variables, samples)`, for linen, nnx and plain functions alike."""

    def __init__(self, vstate: Any) -> None:
        self._template = copy.copy(vstate)
        self._key = _model_key(vstate) or id(self)

    @cached_property
    def size(self) -> int:
        """The parameters, or for a model that shares them, the numbers that one sample needs."""
        state = self._template
        one = jax.ShapeDtypeStruct(
            (1, state.hilbert.size), getattr(getattr(state, "sampler", None), "dtype", float)
        )
        needed = working_bytes(partial(self, state.variables), one) // 8
        return max(state.n_parameters, needed)

    def for_evaluation(self, variables: Tree) -> Callable[[jax.Array], jax.Array]:
        """The fastest function of many samples."""
        return with_patches(partial(self, variables))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LogPsi) and self._key == other._key

    def __call__(self, variables: Tree, samples: jax.Array) -> jax.Array:
        # `log_value` is the one public way to evaluate every kind of state.
        state = copy.copy(self._template)
        state.variables = variables
        with profile.full_products():
            return state.log_value(samples)


def _model_key(vstate: Any) -> tuple | None:
    """What lets states of equal models share compiled code, as in a scan over couplings."""
    if type(vstate) not in (nk.vqs.MCState, nk.vqs.MCMixedState, nk.vqs.FullSumState):
        return None
    model = vstate.model
    if isinstance(model, nnx.Module):
        model = nnx.graphdef(model)
    elif isinstance(model, nn.Module):
        model = model if model.scope is None else model.unbind()[0]
    elif not isinstance(model, _FUNCTION):
        model = weakref.ref(vstate)  # Nothing public tells such models apart, but a state has one.
    return type(vstate), model


def place_parameters(vstate: Any) -> None:
    """Put parameters that were loaded from a file on NetKet's mesh.

    A step leaves them there, so its programs would otherwise be compiled again for the second step.
    """

    def is_placed(leaf: Any) -> bool:
        return isinstance(getattr(leaf, "sharding", None), jax.NamedSharding)

    parameters = getattr(vstate, "parameters", None)
    if jax.sharding.get_abstract_mesh().empty or all(map(is_placed, jax.tree.leaves(parameters))):
        return
    vstate.parameters = jax.tree.map(
        lambda leaf: leaf if is_placed(leaf) else jax.device_put(leaf, jax.P()), parameters
    )


def same_arrays(first: Tree, second: Tree) -> bool:
    """Whether the leaves are the same objects. JAX arrays never change, so no value is read."""
    return jax.tree.map(id, first) == jax.tree.map(id, second)


@dataclass(frozen=True)
class Wavefunction:
    log_psi: LogPsi
    mode: str

    @classmethod
    def of(
        cls, log_psi: LogPsi, vstate: Any, mode: str | None, holomorphic: bool | None
    ) -> "Wavefunction":
        check_mode(mode, holomorphic)
        return cls(log_psi, _choose_mode(log_psi, vstate, mode, holomorphic))

    def at_one_sample(self, variables: Tree) -> Callable[[Tree, jax.Array], jax.Array]:
        return lambda params, sample: self.log_psi({**variables, "params": params}, sample[None])

    def step(
        self, settings: Settings, variables: Tree, batch: Batch, **keywords: Any
    ) -> tuple[Direction, RateControl | None]:
        """`sr_step` as one program, on samples that may lie chain by chain."""
        entries = self.log_psi.size * math.prod(batch.samples.shape[:-1])
        compiled = sized_jit(Wavefunction._step, entries, static=2)
        return compiled(self, settings, variables, batch, **keywords)

    def _step(
        self, settings: Settings, variables: Tree, batch: Batch, **keywords: Any
    ) -> tuple[Direction, RateControl | None]:
        log_psi, params = self.at_one_sample(variables), variables["params"]
        found, control = sr_step(log_psi, self.mode, settings, params, flat(batch), **keywords)
        update, warm_start = (unpack(x, params) for x in (found.update, found.warm_start))
        return replace(found, update=update, warm_start=warm_start), control


def flat(batch: Batch) -> Batch:
    """From samples that may lie chain by chain."""
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, batch.samples.ndim - 1), batch)


def check_mode(mode: str | None, holomorphic: bool | None) -> None:
    checks.choice("mode", mode, MODES)
    if None not in (mode, holomorphic) and holomorphic != (mode == "holomorphic"):
        raise ValueError(f"mode={mode!r} contradicts holomorphic={holomorphic}. Give only one.")


def random_samples(vstate: Any, count: int = _PROBE_SAMPLES) -> jax.Array:
    """Not the state's own samples, since drawing those would move its chains."""
    dtype = vstate.sampler.dtype if hasattr(vstate, "sampler") else None
    return vstate.hilbert.random_state(jax.random.key(0), count, dtype=dtype)


def can_carry_a_phase(log_psi: LogPsi, vstate: Any) -> bool:
    """Whether the phase of ψ depends on the parameters."""
    variables, samples = vstate.variables, random_samples(vstate)
    if not jnp.iscomplexobj(jax.eval_shape(log_psi, variables, samples)):
        return False
    phase, _, tolerance = jax.device_get(_probe(log_psi, variables, samples))
    return not phase <= tolerance


def _choose_mode(log_psi: LogPsi, vstate: Any, mode: str | None, holomorphic: bool | None) -> str:
    mode = "holomorphic" if holomorphic else mode
    if mode == "complex":
        return mode
    variables = vstate.variables
    samples = partial(random_samples, vstate)
    complex_output = jnp.iscomplexobj(jax.eval_shape(log_psi, variables, jax.eval_shape(samples)))
    all_complex = all(map(jnp.iscomplexobj, jax.tree.leaves(vstate.parameters)))
    if mode == "holomorphic" and not (complex_output and all_complex):
        raise ValueError(
            "holomorphic=True needs complex parameters throughout and a complex log ψ. "
            "Leave `holomorphic` and `mode` out, and the right mode is inferred."
        )
    if not complex_output:
        return "real"
    if mode is None and (holomorphic is False or not all_complex):
        return "complex"

    phase, defect, tolerance = jax.device_get(_probe(log_psi, variables, samples()))
    if mode == "real" and phase > tolerance:
        raise ValueError(
            "mode='real' is for a wavefunction with a fixed sign or phase, but this one's phase "
            "depends on its parameters. Leave `mode` out, or use mode='complex'."
        )
    if mode == "holomorphic" and defect > tolerance:
        raise ValueError(
            "holomorphic=True, but log ψ fails the Cauchy-Riemann equations. "
            "Leave `holomorphic` and `mode` out, or use mode='complex'."
        )
    return mode or ("holomorphic" if defect <= tolerance else "complex")


@partial(jax.jit, static_argnums=0)
def _probe(log_psi: LogPsi, variables: Tree, samples: jax.Array) -> tuple[jax.Array, ...]:
    """The relative sizes of the phase's gradient and of the Cauchy-Riemann defect."""
    # Away from the initial weights, where a model may be real or holomorphic by accident.
    noise = optax.tree.random_like(jax.random.key(0), variables["params"])
    params = trees.add_scaled(variables["params"], 0.03, noise)

    def gradients(params: Tree) -> tuple:
        value, pullback = jax.vjp(lambda p: log_psi({**variables, "params": p}, samples), params)
        mix = jnp.linspace(1, 2, len(value)).astype(value.dtype)
        return pullback(mix) + pullback(1j * mix)

    modulus, phase = lapack.in_place(gradients)(params)
    defect = jax.tree.map(lambda a, b: 1j * a - b, modulus, phase)
    size = trees.norm((modulus, phase))
    eps = max(jnp.finfo(leaf.dtype).eps for leaf in jax.tree.leaves(params))
    return trees.norm(phase) / size, trees.norm(defect) / size, jnp.sqrt(eps)
