"""A lower bound on how far a state's energy E lies above the ground state's.

With f = E_loc − E, t(x, x') = H(x, x') ψ(x') / ψ(x) and Z = Σ |t| over x' ≠ x, take

    g = f / (Z + max(H(x, x) − E, 0)),  less its mean.

The lowest energy in the span of ψ and gψ is variational, so ψ is at least as far off as that gains.
This is one Lanczos step, damped as in Davidson's method.
"""

from typing import Any

import numpy as np

from ngd_reblock.netket._sampling.connections import Connections

_GROUPS = 32  # For the jackknife. Its error bar is then known to about an eighth.


def sampled(weights: np.ndarray, here: Connections, there: Connections) -> tuple[float, float]:
    """The bound and its standard error. `there` is at each sample's `neighbour`.

    Arrays have the axes (chain, sample), and the chains are independent.
    """

    def estimate(kept: Any) -> float:
        shares = weights[kept] / weights[kept].sum()
        energy = np.sum(shares * here.energy[kept]).real
        f, hopping = np.asarray(here.energy[kept] - energy), here.hopping[kept]
        g, beyond = (
            _direction(x.energy[kept] - energy, x.hopping[kept], x.diagonal[kept] - energy)
            for x in (here, there)
        )
        g, beyond = g - (mean := np.sum(shares * g)), np.where(hopping > 0, beyond - mean, 0)
        hop = hopping * here.phase[kept]
        # ⟨gψ|H − E|gψ⟩, in a form that is symmetric in x and x', whose noise is far lower.
        h = abs(g) ** 2 * f.real - hop.real * abs(beyond - g) ** 2 / 2
        h -= hop.imag * (g.conj() * beyond).imag
        return _gain(*(np.sum(shares * x) for x in (abs(g) ** 2, (g.conj() * f).real, h)))

    groups = np.arange(len(weights)) % (count := min(_GROUPS, len(weights)))
    without = [estimate(groups != group) for group in range(count)]
    return estimate(groups >= 0), float(np.std(without) * (count - 1) ** 0.5)


def summed(matrix: Any, psi: np.ndarray) -> float:
    """The exact bound, for a sparse H and a normalised vector."""
    image, diagonal = matrix @ psi, matrix.diagonal().real
    energy, sizes = np.vdot(psi, image).real, abs(psi)
    others = abs(matrix - type(matrix)((matrix.diagonal(), (np.arange(len(psi)),) * 2)))
    # Each argument is multiplied by |ψ|, so a node needs no division.
    step = sizes * _direction(image - energy * psi, others @ sizes, sizes * (diagonal - energy))
    step -= np.vdot(psi, step) * psi
    products = (np.vdot(step, x).real for x in (step, image, matrix @ step - energy * step))
    return _gain(*products)


def _direction(f: Any, hopping: Any, height: Any) -> np.ndarray:
    scale = hopping + np.maximum(height, 0)
    return np.divide(f, scale, out=np.zeros_like(f), where=scale > 0)


def _gain(norm: float, coupling: float, height: float) -> float:
    """Minus the lower eigenvalue of H − E in the span of ψ and gψ."""
    if norm == 0:
        return 0.0
    half_gap, squared = height / norm / 2, coupling**2 / norm
    root = np.sqrt(half_gap**2 + squared)
    return float(squared / (root + half_gap) if half_gap > 0 else root - half_gap)
