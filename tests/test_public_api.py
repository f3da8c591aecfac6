"""A program written against any release keeps working.

`public_api.json` has, for each release, the entries of `public_api(own_only=True)` that the release
added or changed. Add to it, and never write it anew: that would hide the breaks that it is to find.
"""

import enum
import importlib
import inspect
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import netket as nk
import pytest

import ngd_reblock as rb
import ngd_reblock.netket

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
UNPACKED = ("Solution", "StepInfo", "LeafReport", "Bounds", "info")  # Tuples that may not grow.


def public_objects():
    """What the modules export, and the types that users only receive."""
    modules = [rb, rb.sources, rb.samplers, rb.theory, rb.checkpoint, ngd_reblock.netket]
    if Path(rb.__file__).with_name("deepxde").exists():
        modules.append(importlib.import_module("ngd_reblock.deepxde"))
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    w, points = jnp.ones(2), jnp.ones((3, 2))
    solver = rb.Kaczmarz(rb.sources.matrix(points, points[:, 0]), block_size=2)
    state, info = jax.eval_shape(lambda: solver.step(solver.init(jax.random.key(0))))
    block = jax.eval_shape(lambda w: rb.linearize(jnp.dot, w, points), w)
    received = {"State": state, "StepInfo": info, "block": block, "LeafReport": block.leaves[0]}
    received["optax state"] = rb.reblock().init(w)
    hilbert = nk.hilbert.Spin(0.5, 2)
    H, vstate = nk.operator.spin.sigmax(hilbert, 0), nk.vqs.FullSumState(hilbert, nk.models.RBM())
    preconditioner = ngd_reblock.netket.ReBlocK()
    preconditioner(vstate, vstate.expect_and_grad(H)[1])
    received |= {"plan": preconditioner.plan, "info": preconditioner.info}
    if hasattr(rb, "sr"):
        received |= {"sr state": (state := rb.sr().init(w)), "control": state.control}
    return found, {name: type(value) for name, value in received.items()}


def parameters(function):
    return [
        " ".join([p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])])
        for p in inspect.signature(function).parameters.values()
    ]


def members(cls, own_only):
    bases = [b for b in cls.__mro__[:-1] if not own_only or b.__module__.startswith("ngd_reblock")]
    names = {n for base in bases for n in [*vars(base), *inspect.get_annotations(base)]}
    return sorted(name for name in names if not name.startswith("_") or name == "__call__")


def public_api(own_only=False):
    """`own_only` leaves out the members that classes inherit from other packages."""
    exported, received = public_objects()
    api = {}
    for name, value in (exported | received).items():
        api[name] = {}
        is_class = inspect.isclass(value)
        if is_class and issubclass(value, enum.Enum):
            api |= {f"{name}.{member.name}": {"value": member.value} for member in value}
            continue
        if is_class and hasattr(value, "_fields"):
            api[name]["fields"] = list(value._fields)
        elif inspect.isfunction(value):
            api[name]["parameters"] = parameters(value)
        elif is_class and name in exported and inspect.isfunction(value.__init__):
            api[name]["parameters"] = parameters(value.__init__)[1:]
        # The control's methods are for the step itself. Users only read its fields.
        for member in members(value, own_only) if is_class and name != "control" else ():
            method = getattr(value, member, None)
            is_method = inspect.isfunction(method)
            api[f"{name}.{member}"] = {"parameters": parameters(method)[1:]} if is_method else {}
    return api


def accepts_every_old_call(old, new):
    old, new = ([text.split(" ", 2) for text in side] for side in (old, new))
    now = {name: (place, kind, default) for place, (name, kind, *default) in enumerate(new)}
    for place, (name, kind, *default) in enumerate(old):
        if name not in now:
            return False
        new_place, new_kind, new_default = now.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD") or default not in ([], new_default):
            return False
        if kind in POSITIONAL and new_place != place:
            return False
    return all(default or kind.startswith("VAR") for _, kind, default in now.values())


def keeps(name, old, new):
    fields = new.get("fields", [])
    if not name.endswith(UNPACKED):
        fields = fields[: len(old.get("fields", []))]
    return (
        fields == old.get("fields", [])
        and new.get("value") == old.get("value")
        and accepts_every_old_call(old.get("parameters", []), new.get("parameters", []))
    )


@pytest.mark.parametrize("release", ["005b127", "0798972", "3fe046d"])
def test_every_released_name_signature_and_field_is_kept(release):
    released = json.loads(Path(__file__).with_name("public_api.json").read_text())[release]
    now = public_api()
    assert [name for name in released if name not in now] == []
    assert {n: (old, now[n]) for n, old in released.items() if not keeps(n, old, now[n])} == {}


@pytest.mark.parametrize(
    ("new", "is_compatible"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0: None, True),
        (lambda a=0, b=1, c=2: None, True),
        (lambda a, b=1, *, c=3: None, False),
        (lambda a, b, *, c=2: None, False),
        (lambda a, d=0, b=1, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda x, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=2, e: None, False),
    ],
)
def test_the_comparison_tells_additions_from_breaks(new, is_compatible):
    old = parameters(lambda a, b=1, *, c=2: None)
    assert accepts_every_old_call(old, parameters(new)) == is_compatible
