"""What a solver asks of a sampler."""

from typing import Any, Protocol

import jax

from ngd_reblock import _checks as checks
from ngd_reblock._samplers.kdpp import KDPP, PooledKDPP
from ngd_reblock._samplers.uniform import Uniform

_BY_NAME = {"uniform": Uniform, "kdpp": KDPP, "pooled_kdpp": PooledKDPP}


class Sampler(Protocol):
    """Chooses rows.

    A sampler may also have `prepare(source, count, reg)`. It is called once, may check its
    arguments or precompute, and returns the sampler to draw from.
    """

    def draw(self, key: jax.Array, source: Any, count: int, /) -> Any:
        """An argument for `source.rows` that selects `count` rows. JAX must be able to trace it."""


def resolve(sampler: Any) -> Any:
    if isinstance(sampler, str) and sampler in _BY_NAME:
        return _BY_NAME[sampler]()
    if isinstance(sampler, type) or not (hasattr(sampler, "draw") or hasattr(sampler, "prepare")):
        raise ValueError(
            f"sampler must be one of {list(_BY_NAME)} or an object with draw(key, source, count), "
            f"but is {sampler!r}."
        )
    return sampler


def for_stream(sampler: Any, stream_steps: int | None) -> Any:
    """The sampler of an adapter, which streams rows only if it has `stream_steps`."""
    checks.count("stream_steps", stream_steps, optional=True)
    if stream_steps is None and sampler != "uniform":
        raise ValueError("sampler chooses streamed rows, so it needs stream_steps.")
    return resolve(sampler)


def prepare(sampler: Any, source: Any, count: int, reg: Any) -> Sampler:
    sampler = resolve(sampler)
    return sampler.prepare(source, count, reg) if hasattr(sampler, "prepare") else sampler
