"""Jaxprs as values: compared by what they compute, and rebuilt with other equations."""

import zlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "policy"}


class ProgramKey:
    """`value` is equal for jaxprs that compute the same from their constants and arguments.

    Derivative rules are Python, which only runs when it is needed. `has_rules` says that there
    are some, and the key does not cover them.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.has_rules = False
        self._numbers: dict[Any, int] = {}
        self._programs: list[Hashable] = []
        self._program(jaxpr)
        self.value = tuple(self._programs)

    def _program(self, jaxpr: Any) -> int:
        if jaxpr in self._numbers:
            return self._numbers[jaxpr]
        names: dict[Any, int] = {}

        def atoms(listed: list) -> tuple:
            return tuple(
                (contents(atom.val), atom.aval)
                if isinstance(atom, core.Literal)
                else (names.setdefault(atom, len(names)), atom.aval)
                for atom in listed
            )

        inputs = atoms([*jaxpr.constvars, *jaxpr.invars])
        equations = tuple(
            (eqn.primitive, atoms(eqn.invars), atoms(eqn.outvars), self._parameters(eqn.params))
            for eqn in jaxpr.eqns
        )
        self._programs.append((inputs, equations, atoms(jaxpr.outvars)))
        return self._numbers.setdefault(jaxpr, len(self._programs))

    def _parameters(self, params: dict[str, Any]) -> tuple:
        self.has_rules |= not _RULES.isdisjoint(params)
        return tuple((name, self._value(x)) for name, x in params.items() if name not in _RULES)

    def _value(self, value: Any) -> Hashable:
        if isinstance(value, core.ClosedJaxpr):
            return self._program(value.jaxpr), tuple(map(contents, value.consts))
        if isinstance(value, core.Jaxpr):
            return self._program(value)
        if isinstance(value, tuple | list):
            return tuple(map(self._value, value))
        try:
            hash(value)
        except TypeError:
            return _Same(value)
        kind: Any = type(value)
        return kind, value


def contents(array: Any) -> Hashable:
    """A JAX array cannot change, so its identity will do. NumPy's can."""
    if isinstance(array, jax.Array | jax.Ref):
        return _Same(array)
    array = np.asarray(array)
    data = array.tobytes()
    return array.shape, array.dtype, data if len(data) <= 1024 else zlib.crc32(data)


class _Same:
    """Compares by identity, and keeps the object alive so that its `id` is not used again."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def rebuilt(value: Any, fields: Callable[[Any], dict[str, Any]]) -> Any:
    """An equation's parameter, with `fields(jaxpr)` replaced in each jaxpr that it holds."""
    if isinstance(value, tuple):
        parts = [rebuilt(part, fields) for part in value]
        is_same = all(new is old for new, old in zip(parts, value))
        return value if is_same else getattr(value, "_make", tuple)(parts)
    if isinstance(value, core.Jaxpr):
        # In later releases the two classes are one.
        kept: Any = dict(consts=value.consts) if isinstance(value, core.ClosedJaxpr) else {}
        return value.replace(**changes, **kept) if (changes := fields(value)) else value
    if isinstance(value, core.ClosedJaxpr):
        inner = rebuilt(value.jaxpr, fields)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    return value
