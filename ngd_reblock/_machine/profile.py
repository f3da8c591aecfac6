"""Every choice that differs between a CPU and a GPU. No other file asks for the back end."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import jax


@dataclass(frozen=True)
class Profile:
    """A CPU wants its temporaries in the cache. A GPU wants few, large operations."""

    wide: bool  # Whether small steps are done side by side, and not in a loop.
    patches: bool  # Whether every convolution becomes a matrix product. A GPU has cuDNN.
    polynomials: bool  # Whether float32 sines and arctangents are ours. A GPU's own are fast.
    chunk_bytes: int  # Working memory for a chunk of points.
    tile_rows: int  # The edge of a tile of the Gram matrix.
    tile_entries: int  # The most intermediate numbers for one tile.
    evaluations: int  # The most configurations on which a wavefunction is evaluated at a time.
    largest_factorisation: int  # Rows. Memory sets a limit of its own.
    # With a Jacobian of fewer entries, XLA's full optimisation takes longer than it saves in a run.
    least_to_optimise: int
    # A smaller model gains too little from float32 to pay for its checks and its compiling.
    least_for_float32: int = 2**17  # Multiplications for one sample.
    # The plan's costs, in flops of a large product. They were measured on CPUs only.
    cholesky: float = 5 / 3  # Times the size cubed: it runs at about a fifth of a product's rate.
    writing: float = 30  # For each entry of a row that is written out and sketched.
    iteration: float = 12  # For each multiplication of a product: there are two, and narrow.
    rounding: float = 4e9  # What float32 rows must save to repay their compiling: about 0.1 s.


CPU = Profile(
    wide=False,
    patches=True,
    polynomials=True,
    chunk_bytes=2**23,
    tile_rows=512,
    tile_entries=2**21,
    evaluations=512,
    largest_factorisation=12_000,
    least_to_optimise=2**19,
)
GPU = Profile(
    wide=True,
    patches=False,
    polynomials=False,
    chunk_bytes=2**31,
    tile_rows=4096,
    tile_entries=2**26,
    evaluations=16_384,
    largest_factorisation=46_000,  # Its entries can still be counted in 32 bits.
    least_to_optimise=0,
)

_selected: list[Profile] = []


def current() -> Profile:
    return _selected[-1] if _selected else CPU if jax.default_backend() == "cpu" else GPU


@contextmanager
def selected(profile: Profile) -> Iterator[None]:
    """Take another machine's code paths, as tests do."""
    _selected.append(profile)
    jax.clear_caches()  # A compiled program keeps the profile that it was traced under.
    try:
        yield
    finally:
        _selected.pop()
        jax.clear_caches()
