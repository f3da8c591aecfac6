"""The pair product of the examples: its own determinants, and the lattice's symmetries."""

import jax
import numpy as np

from examples.vmc.determinants import PairProduct, slogdet_of_stack
from tests.helpers import normal


def test_the_elimination_matches_lapack_with_zeros_on_the_diagonal_and_a_singular_matrix():
    matrices = np.array(normal(0, 2, 7, 5, 5)) * (1 - np.eye(5))
    matrices[0, 0, :, 2] = 0
    found = jax.jit(slogdet_of_stack)(np.moveaxis(matrices, 1, -1))
    np.testing.assert_allclose(found, np.linalg.slogdet(matrices), atol=1e-10)


def test_the_pair_products_modulus_has_the_symmetries_of_the_lattice():
    model, grid = PairProduct(4), np.random.default_rng(0).permutation([-1, 1] * 8).reshape(4, 4)
    other = np.random.default_rng(1).permutation(grid.ravel()).reshape(4, 4)
    images = [grid, grid.T, grid[::-1], np.roll(grid, 1, 0), -grid, other]
    spins = np.reshape(images, (-1, 16))
    logs = jax.jit(model.init_with_output)(jax.random.key(0), spins)[0].real
    np.testing.assert_allclose(logs[1:-1], logs[0], atol=1e-4)
    assert abs(logs[-1] - logs[0]) > 0.01
