"""Check our VMC update against NetKet's on this machine, and time both.

Run `python -m ngd_reblock.check`. It takes about two minutes, and prints tables in Markdown that
can be pasted into a bug report.
"""

import argparse
import contextlib
import io
import sys
import warnings
from typing import Any

import flax.linen as nn
import jax
import netket as nk
import optax

from ngd_reblock._machine import profile
from ngd_reblock.netket import VMC_ReBlocK
from ngd_reblock.netket import _comparison as comparison

__all__: list[str] = []

_SITES = 32
_SECONDS_OF_TIMING = 10


class _Network(nn.Module):
    """Layers that act on each patch of spins, and mix it with its neighbour."""

    patch: int
    width: int
    layers: int

    @nn.compact
    def __call__(self, spins: jax.Array) -> jax.Array:
        x = spins.astype(float).reshape(*spins.shape[:-1], -1, self.patch)
        for _ in range(self.layers):
            x = nn.gelu(nn.Dense(self.width, param_dtype=float)(x))
            x = (x + jax.numpy.roll(x, 1, axis=-2)) / 2
        return nn.Dense(1, use_bias=False, param_dtype=float)(x).sum((-2, -1))


# One patch makes a dense network, which is solved directly. Shared weights call for iterations.
_CASES = {
    "Dense network": _Network(patch=_SITES, width=256, layers=2),
    "Shared weights": _Network(patch=4, width=128, layers=4),
}


def _drivers(model: nn.Module, samples: int) -> tuple[Any, dict[str, Any]]:
    graph, hilbert = nk.graph.Chain(_SITES), nk.hilbert.Spin(0.5, _SITES, total_sz=0)
    sampler = nk.sampler.MetropolisExchange(hilbert, graph=graph, n_chains=min(samples, 256))
    problem = (nk.operator.Heisenberg(hilbert, graph), optax.sgd(0.002))

    def settings(chunk_size: int | None = None) -> dict[str, Any]:
        sampling = dict(n_samples=samples, n_discard_per_chain=0, seed=0, sampler_seed=1)
        state = nk.vqs.MCState(sampler, model, chunk_size=chunk_size, **sampling)
        return dict(variational_state=state, diag_shift=1e-4)

    nk.config.netket_experimental_packed_kernel = True  # It skips padded connections, as we do.
    # A CPU does best on the fly, in chunks that stay in its cache. Elsewhere both kernels race.
    chunk_size = None if profile.current().wide else min(samples, 256)
    modes = {"on the fly": True} | ({} if chunk_size else {"dense kernel": False})
    options = dict(use_ntk=True, chunk_size_bwd=chunk_size)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        peers = {
            name: nk.driver.VMC_SR(*problem, **settings(chunk_size), **options, on_the_fly=mode)
            for name, mode in modes.items()
        }
    return VMC_ReBlocK(*problem, **settings()), peers


def _print_rows(*rows: Any) -> None:
    for cells in rows:
        print(f"| {' | '.join(cells)} |", flush=True)


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m ngd_reblock.check", description=__doc__)
    parser.add_argument("--samples", type=int, default=1024, help="in each step")
    samples = parser.parse_args().samples
    if samples < 16 or samples & (samples - 1):
        parser.error("--samples must be a power of two, from 16 up, so that chunks divide it.")
    machine = comparison.machine()
    _print_rows(machine, ["---"] * len(machine), machine.values())
    print()
    _print_rows(comparison.COLUMNS, ["---"] * len(comparison.COLUMNS))
    all_agree = True
    for name, model in _CASES.items():
        ours, peers = _drivers(model, samples)
        found = comparison.compare(ours, peers, _SECONDS_OF_TIMING)
        sizes = f"{ours.state.n_parameters:,} parameters, {ours.state.n_samples:,} samples"
        _print_rows([f"{name}, {sizes}", *found.cells()])
        all_agree &= bool(found.seconds)
    if not all_agree:
        sys.exit(comparison.DISAGREES)


if __name__ == "__main__":
    _main()
