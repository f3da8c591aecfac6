"""Levels and eigenstates from the local matrices of a determinant's samples, on the host."""

from typing import NamedTuple

import numpy as np

from ngd_reblock.netket._sampling.determinant import LocalMatrices
from ngd_reblock.netket._sampling.estimates import weighted_mean

_LEAST_OVERLAP_EIGENVALUE = 1e-12  # Of normalised states. Below it, rounding decides the levels.
_OVERLAP_ITERATIONS = 50


class Spectrum(NamedTuple):
    energies: np.ndarray
    errors: np.ndarray
    vectors: np.ndarray  # Column k holds the coefficients of ψ_j / exp(scales_j) in level k.
    scales: np.ndarray
    is_dependent: bool


def are_dependent(logs: np.ndarray) -> bool:
    """Whether networks with these log ψ_j(x_i) are linearly dependent. NaN decides nothing."""
    with np.errstate(invalid="ignore"):
        logs = logs[np.isfinite(logs.real.max(axis=1))]
        logs = logs - logs.real.max(axis=0, initial=-np.inf)
        values = np.nan_to_num(np.exp(logs - logs.real.max(axis=1, keepdims=True)))
    return len(logs) > 0 and _is_singular(values.conj().T @ values)


def spectrum(found: LocalMatrices, weights: np.ndarray) -> Spectrum:
    """The leading axes are (chain, sample)."""
    scales = np.median(found.scales, axis=(0, 1))
    factors, count = np.exp(np.asarray(found.scales) - scales)[..., None, :], len(scales)
    local = np.asarray(found.energies) * factors / factors.swapaxes(-1, -2)
    local = np.where(weights[..., None, None] == 0, 0, local)
    mean = np.tensordot(weights, local, 2) / weights.sum()
    rows = (np.asarray(found.amplitudes) * factors).reshape(-1, count)
    overlaps = _overlaps(rows, np.repeat(weights.ravel(), count))
    if not np.isfinite(mean).all() or _is_singular(overlaps):
        unknown = np.full(count, np.nan)
        return Spectrum(unknown, unknown, np.eye(count), np.nan_to_num(scales), True)

    values, vectors = np.linalg.eig(mean)
    vectors = vectors[:, np.argsort(values.real)]
    if np.isrealobj(mean):  # Noise can turn a degenerate level into a pair of complex conjugates.
        vectors = vectors.real + vectors.imag
    # The eigenvectors of a degenerate level can be almost parallel, so they are made orthogonal.
    root = np.linalg.cholesky(overlaps).conj().T
    vectors = np.linalg.solve(root, np.linalg.qr(root @ vectors)[0])
    diagonals = np.einsum("ki,csij,jk->kcs", np.linalg.inv(vectors), local, vectors).real
    energies, errors, _ = np.transpose([weighted_mean(own, weights) for own in diagonals])
    order = np.argsort(energies)
    return Spectrum(energies[order], errors[order], vectors[:, order], scales, False)


def _overlaps(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """S_jk = ⟨ψ_j|ψ_k⟩ up to a factor, from rows v of Ψ that each have a scale of their own.

    A row has the density v S⁻¹ v† / K, so S is a fixed point of S ← K · mean(v† v / (v S⁻¹ v†)).
    """
    rows, weights = rows[weights > 0], weights[weights > 0]
    overlaps = np.eye(rows.shape[1])
    for _ in range(_OVERLAP_ITERATIONS):
        densities = np.sum((rows @ np.linalg.inv(overlaps)) * rows.conj(), axis=1).real
        overlaps = len(overlaps) * (rows.conj().T * (weights / densities)) @ rows / weights.sum()
        if _is_singular(overlaps):
            break
    return overlaps


def _is_singular(overlaps: np.ndarray) -> bool:
    norms = np.sqrt(np.diag(overlaps).real)
    if not (np.isfinite(overlaps).all() and norms.all()):
        return True
    least = np.linalg.eigvalsh(overlaps / np.outer(norms, norms))[0]
    return bool(least < _LEAST_OVERLAP_EIGENVALUE)
