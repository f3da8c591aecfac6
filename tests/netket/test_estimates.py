"""The error bar and the trend, on series whose truth is known."""

import numpy as np
import pytest

from ngd_reblock.netket._sampling.estimates import are_apart, is_falling, weighted_mean


def chains(seed, memory, length=16):
    noise = np.random.default_rng(seed).normal(size=(length, 64))
    for i in range(1, length):
        noise[i] = memory * noise[i - 1] + (1 - memory**2) ** 0.5 * noise[i]
    return noise.T


@pytest.mark.parametrize("memory", [0.0, 0.7])
def test_the_error_bar_holds_for_correlated_samples(memory):
    def in_error_bars(seed):
        values = chains(seed, memory)
        mean, error, _ = weighted_mean(values, 1 + chains(seed + 999, memory) ** 2)
        assert not are_apart(values)
        return mean / error

    assert 0.85 < np.std([in_error_bars(seed) for seed in range(200)]) < 1.15


def test_chains_that_keep_to_their_own_energies_are_stuck_unless_the_state_is_exact():
    assert are_apart(chains(0, 0.99))
    assert not are_apart(np.full((64, 8), -3.0) + 1e-15 * chains(0, 0.99, 8))


def test_a_trend_in_the_energy_or_the_variance_is_told_from_noise():
    noise, ones = 0.06 * np.random.default_rng(0).normal(size=200), np.ones(200)
    assert not is_falling(noise - 9, 0.06 * ones, ones)
    assert is_falling(noise - np.linspace(7, 9, 200), 0.06 * ones, ones)
    assert is_falling(noise - 9, 0.06 * ones, np.geomspace(10, 1, 200))
    climbed = noise + np.append(-12, np.linspace(-7, -9, 199))
    assert not is_falling(climbed, 0.06 * ones, np.geomspace(10, 1, 200))
