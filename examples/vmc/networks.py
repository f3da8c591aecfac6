"""Wavefunctions of a square lattice, of the kinds and sizes that research uses."""

from functools import partial

import flax.linen as nn
import jax.numpy as jnp
import netket as nk
import numpy as np

Dense = partial(nn.Dense, param_dtype=float)
LayerNorm = partial(nn.LayerNorm, param_dtype=float)


def cells_of(side):
    return np.array(list(np.ndindex(side, side)))


class FactoredAttention(nn.Module):
    """Each head mixes the tokens of a periodic grid, by weights that depend only on offsets."""

    heads: int

    @nn.compact
    def __call__(self, x):
        count, tokens, width = x.shape
        side = round(tokens**0.5)
        cells = cells_of(side)
        offsets = (cells[:, None] - cells) % side @ (side, 1)
        weights = self.param(
            "weights", nn.initializers.xavier_uniform(), (self.heads, tokens), float
        )
        values = Dense(width)(x).reshape(count, tokens, self.heads, -1)
        mixed = jnp.einsum("hts,nshc->nthc", weights[:, offsets], values)
        return Dense(width)(mixed.reshape(x.shape))


class Transformer(nn.Module):
    """A vision transformer on 2×2 patches, after Viteritti, Rende and Becca.

    The defaults are the shape in NetKet's tutorial, with 154,980 parameters.
    """

    side: int = 6
    layers: int = 4
    width: int = 60
    heads: int = 10

    @nn.compact
    def __call__(self, spins):
        half = self.side // 2
        grid = spins.astype(float).reshape(-1, half, 2, half, 2)
        x = Dense(self.width)(grid.transpose(0, 1, 3, 2, 4).reshape(-1, half**2, 4))
        for _ in range(self.layers):
            x += FactoredAttention(self.heads)(LayerNorm()(x))
            hidden = nn.gelu(Dense(4 * self.width)(LayerNorm()(x)))
            x += Dense(self.width)(hidden)
        pooled = LayerNorm()(x.sum(1))
        real, imaginary = (
            LayerNorm()(Dense(self.width)(pooled)),
            LayerNorm()(Dense(self.width)(pooled)),
        )
        return nk.nn.activation.log_cosh(real + 1j * imaginary).sum(-1).reshape(spins.shape[:-1])


class ResNet(nn.Module):
    """Residual blocks of two circular 3×3 convolutions. The defaults have 74,208 parameters."""

    side: int = 6
    blocks: int = 4
    channels: int = 32

    @nn.compact
    def __call__(self, spins):
        Conv = partial(
            nn.Conv, self.channels, (3, 3), padding="CIRCULAR", use_bias=False, param_dtype=float
        )
        x = Conv()(spins.astype(float).reshape(-1, self.side, self.side, 1))
        for _ in range(self.blocks):
            hidden = Conv()(nn.gelu(LayerNorm(use_bias=False)(x)))
            x += Conv()(nn.gelu(hidden)) / 2
        real, imaginary = jnp.split(LayerNorm()(x), 2, axis=-1)
        sites = nk.nn.activation.log_cosh(real + 1j * imaginary).mean(-1)
        return sites.sum((1, 2)).reshape(spins.shape[:-1]) / self.side
