"""Wavefunctions of a spin chain for the benchmarks and the tests."""

import flax.linen as nn
import jax.numpy as jnp

from examples.vmc.heisenberg import MLP

__all__ = ["MLP", "ConvNet", "Transformer"]


class ConvNet(nn.Module):
    features: int

    @nn.compact
    def __call__(self, spins):
        x = spins[..., None].astype(float)
        for _ in range(3):
            x = nn.gelu(nn.Conv(self.features, (5,), padding="CIRCULAR", param_dtype=float)(x))
        return nn.Dense(1, use_bias=False, param_dtype=float)(x.mean(-2))[..., 0]


class Transformer(nn.Module):
    """A vision transformer over patches of neighbouring spins."""

    patch: int
    width: int
    layers: int

    @nn.compact
    def __call__(self, spins):
        def dense(features):
            return nn.Dense(features, param_dtype=float)

        x = dense(self.width)(spins.reshape(*spins.shape[:-1], -1, self.patch))
        x += self.param("positions", nn.initializers.normal(0.3), x.shape[-2:], float)
        for _ in range(self.layers):
            attention = nn.MultiHeadDotProductAttention(num_heads=2, param_dtype=float)
            x += attention(nn.LayerNorm(param_dtype=float)(x))
            x += dense(self.width)(
                nn.gelu(dense(2 * self.width)(nn.LayerNorm(param_dtype=float)(x)))
            )
        return dense(1)(jnp.tanh(x.mean(-2)))[..., 0]
