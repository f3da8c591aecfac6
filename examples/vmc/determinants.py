"""Determinant wavefunctions of a periodic square lattice, which start from a mean-field state."""

import itertools

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import numpy as np

from examples.vmc.networks import Dense, cells_of
from examples.vmc.symmetric import Convolutional

small = nn.initializers.normal(0.01)


def places(is_taken, count):
    """Where the `count` true entries are."""
    return jnp.argsort(~is_taken, axis=-1)[..., :count]


@jax.custom_jvp
def slogdet_of_stack(matrices):
    """`slogdet` for the axes (..., row, column, matrix), by elimination with partial pivoting.

    The whole stack is eliminated at once, which for small matrices is faster than LAPACK.
    """
    pivots = []
    for size in range(matrices.shape[-2], 0, -1):
        best = jnp.argmax(jnp.abs(matrices[..., :1, :]), -3, keepdims=True).astype("int32")
        row = jnp.take_along_axis(matrices, best, -3, mode="promise_in_bounds")
        is_swapped = np.arange(1, size, dtype="int32")[:, None, None] == best
        rest = jnp.where(is_swapped, matrices[..., :1, :, :], matrices[..., 1:, :, :])
        pivot = row[..., :1, :]
        factors = row[..., 1:, :] / jnp.where(pivot == 0, 1, pivot)
        matrices = rest[..., 1:, :] - rest[..., :1, :] * factors
        pivots.append(jnp.where(best > 0, -pivot, pivot)[..., 0, 0, :])
    return jnp.sign(jnp.stack(pivots)).prod(0), jnp.log(jnp.abs(jnp.stack(pivots))).sum(0)


@slogdet_of_stack.defjvp
def _(primals, tangents):
    return jax.jvp(lambda x: tuple(jnp.linalg.slogdet(jnp.moveaxis(x, -1, -3))), primals, tangents)


class PairProduct(nn.Module):
    """Singlet pairs of fermions with one to a site, times a convolutional factor, symmetrised.

    After Nomura and Imada, arXiv:2005.14142. It is for a Hamiltonian with Marshall's sign rule.
    """

    side: int

    def pairs(self):
        """A d-wave superconductor's, antiperiodic along one axis, and a change with a 2×2 cell."""
        cells = cells_of(self.side)
        offsets, waves = cells - cells[:, None], 2 * np.pi * (cells + (0.5, 0)) / self.side
        band, gap = -np.cos(waves).sum(1), np.cos(waves) @ (0.5, -0.5)
        start = np.cos(offsets @ waves.T) @ (gap / (band + np.hypot(band, gap)))
        change = self.param("pairs", small, (4, len(cells)), float)
        change = change[(cells % 2 @ (2, 1))[:, None], offsets % self.side @ (self.side, 1)]
        pairs = start / np.abs(start).max() + jnp.where(offsets[..., 0] < 0, -change, change)
        return pairs + pairs.T

    @nn.compact
    def __call__(self, spins):
        cells, ways = cells_of(self.side), (1, -1)
        images = np.array(
            [
                (cells[:, ::swap] * (x, y) + shift) % self.side @ (self.side, 1)
                for swap, x, y, shift in itertools.product(ways, ways, ways, cells_of(2))
            ]
        )
        pairs, is_up = self.pairs()[images.T[:, None], images.T], spins > 0
        ups, downs = (places(which, len(cells) // 2) for which in (is_up, ~is_up))
        signs, logs = slogdet_of_stack(pairs[ups[..., None], downs[..., None, :]])
        # The signs of permuting the sites, of putting the up spins first, and of Marshall's rule.
        signs *= np.linalg.det(np.eye(len(cells))[images])
        signs *= 1 - 2 * (is_up @ (np.arange(len(cells)) + cells.sum(1)) % 2)[..., None]
        # The factor does not change under translations, so four images share each of its values.
        factor = Convolutional((self.side,) * 2, channels=16, depth=1, kernel=3)
        logs += jnp.repeat(factor(spins[..., np.argsort(images[::4])]), 4, axis=-1)
        size, sign = jax.nn.logsumexp(logs, -1, b=signs, return_sign=True)
        return size + 1j * np.pi * (sign < 0)


class MovingOrbitals(nn.Module):
    """Backflow for closed shells: each electron mixes the free orbitals of all sites.

    The mixture is a network of the occupations as seen from that electron.
    """

    side: int
    electrons: int  # Of each spin.
    width: int = 32

    @nn.compact
    def __call__(self, occupations):
        cells = cells_of(self.side)
        seen_from = (cells[:, None] + cells) % self.side @ (self.side, 1)
        hopping = np.zeros(seen_from.shape)
        np.put_along_axis(hopping, seen_from[:, [1, self.side]], -1, axis=1)
        free = np.linalg.eigh(hopping + hopping.T)[1][:, : self.electrons]
        by_spin = occupations.reshape(*occupations.shape[:-1], 2, -1)
        around = jnp.asarray(seen_from)[places(by_spin > 0, self.electrons)]
        own, other = (
            jnp.take_along_axis(n[..., None, :], around, -1)
            for n in (by_spin, by_spin[..., ::-1, :])
        )
        filling = self.electrons / len(cells)
        x = jnp.concatenate([own - filling, other - filling, own * other], -1)
        for _ in range(2):
            x = nn.gelu(Dense(self.width)(x))
        mixture = np.eye(len(cells))[0] + Dense(len(cells), kernel_init=small)(x)
        orbitals = jnp.einsum("...s,...sk->...k", mixture, jnp.asarray(free)[around])
        return nk.jax.logdet_cmplx(orbitals).sum(-1)
