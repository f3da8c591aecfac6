"""Train a DeepXDE model by `fit`. It needs DeepXDE, on its JAX backend."""

from ngd_reblock.deepxde._train import train

__all__ = ["train"]
