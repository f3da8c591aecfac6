"""Every choice that differs between a CPU and a GPU. No other file asks for the back end."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp


@dataclass(frozen=True)
class Profile:
    """A CPU wants its temporaries in the cache. A GPU wants few, large operations."""

    wide: bool  # Whether small steps are done side by side, and not in a loop.
    polynomials: bool  # Whether float32 sines and arctangents are ours. A GPU's own are fast.
    truncates: bool  # Whether float32 products keep only three digits (TF32) unless asked for more.
    chunk_bytes: int  # Working memory for a chunk of points.
    tile_rows: int  # The edge of a tile of the Gram matrix.
    tile_entries: int  # The most intermediate numbers for one tile.
    evaluations: int  # The most configurations on which a wavefunction is evaluated at a time.
    largest_factorisation: int  # Rows. Memory sets a limit of its own.
    # With a Jacobian of fewer entries, XLA's full optimisation takes longer than it saves in a run.
    least_to_optimise: int
    # For the plan's estimates of time.
    double_flops: float  # In a second of a large float64 product.
    single_flops: float  # And of a float32 one, without TF32.
    bandwidth: float  # Bytes in a second.
    launch: float  # Seconds for each kernel.
    cholesky: float  # Times the size cubed, in flops of a large product.
    writing: float  # The same for each entry of a row that is written out and sketched.
    iteration: float  # The same for each multiplication of a product with the rows. There are two.
    rounding: float  # Seconds that float32 rows must save, to repay their compiling and their risk.
    # A smaller model gains too little from float32 to pay for its checks and its compiling.
    least_for_float32: int = 2**17  # Multiplications for one sample.

    def seconds(self, flops: float, dtype: Any, moved: float = 0, kernels: float = 0) -> float:
        """An estimate for products in `dtype`, and for kernels that move so many bytes."""
        rate = self.double_flops if jnp.finfo(dtype).bits == 64 else self.single_flops
        return flops / rate + moved / self.bandwidth + kernels * self.launch


CPU = Profile(
    wide=False,
    polynomials=True,
    truncates=False,
    chunk_bytes=2**23,
    tile_rows=512,
    tile_entries=2**21,
    evaluations=512,
    largest_factorisation=12_000,
    least_to_optimise=2**19,
    # Measured on two cores. The wait for memory is in the factors, so it is not counted again.
    double_flops=4e10,
    single_flops=8e10,
    bandwidth=math.inf,
    launch=0,
    cholesky=5 / 3,
    writing=30,
    iteration=12,
    rounding=0.1,
)
GPU = Profile(
    wide=True,
    polynomials=False,
    truncates=True,
    chunk_bytes=2**31,
    tile_rows=1024,
    tile_entries=2**26,
    evaluations=16_384,
    largest_factorisation=46_000,  # Its entries can still be counted in 32 bits.
    least_to_optimise=0,
    # Seven tenths of an H100's published peaks.
    double_flops=47e12,
    single_flops=47e12,
    bandwidth=2.3e12,
    launch=4e-6,
    cholesky=4 / 3,  # With the inverse of the factor.
    writing=0,
    iteration=4,
    rounding=2e-4,
)
# The same share of an RTX 4090's.
CONSUMER_GPU = replace(GPU, double_flops=58e12 / 64, single_flops=58e12, bandwidth=0.7e12)
# The compute capabilities of P100, V100, A100, H100 and B200. NVIDIA's others have little float64.
_FAST_IN_FLOAT64 = ("6.0", "7.0", "8.0", "9.0", "10.0")

_selected: list[Profile] = []


def current() -> Profile:
    return _selected[-1] if _selected else of(jax.local_devices()[0])


def of(device: Any) -> Profile:
    if device.platform == "cpu":
        return CPU
    capability = str(getattr(device, "compute_capability", ""))  # AMD's are like "gfx90a".
    is_slow = capability[:1].isdigit() and capability not in _FAST_IN_FLOAT64
    return CONSUMER_GPU if is_slow else GPU


@contextmanager
def full_products() -> Iterator[None]:
    """For tracing a user's function. A small shift would amplify TF32's error in its rows.

    A precision that the user has chosen, for one product or for all, stays.
    """
    is_chosen = getattr(jax.config, "jax_default_matmul_precision", None) is not None
    is_needed = current().truncates and not is_chosen
    with jax.default_matmul_precision("highest") if is_needed else nullcontext():
        yield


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
