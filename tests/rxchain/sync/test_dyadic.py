"""The scan's kernels against the definition: a Hadamard transform for each start and carrier."""

import numpy as np
import pytest
from scipy.linalg import hadamard

from rxchain.sync.acquisition.dyadic import carrier_weights, contiguous_sums, lag_products, scattered_sums
from txsim.channel.noise import complex_normal

CARRIERS = np.array([-0.01, 0.0, 0.037])
SYMBOLS = complex_normal(np.random.default_rng(0), (300, 3))


def plain_sums(times, starts, chips=1):
    sums = np.zeros((len(CARRIERS), starts))
    for row, carrier in zip(sums, CARRIERS, strict=True):
        turned = SYMBOLS * np.exp(-2j * np.pi * carrier * np.arange(len(SYMBOLS)))[:, None]
        for start in range(starts):
            energies = np.sum(np.abs(hadamard(len(times)) @ (turned[start + times] / chips)) ** 2, axis=1)
            row[start] = energies.var()
    return sums


@pytest.mark.parametrize("length", [2, 4, 32, 128])
def test_contiguous_pilots(length):
    sums = contiguous_sums(lag_products(SYMBOLS, length), carrier_weights(CARRIERS, length))
    np.testing.assert_allclose(sums, plain_sums(np.arange(length), 301 - length), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("quarter_turns", [1, 4], ids=["plain", "scrambled"])
def test_interleaved_pilots(quarter_turns):
    random = np.random.default_rng(1)
    times, turns = random.permutation(100)[:16], random.integers(quarter_turns, size=16)
    sums = scattered_sums(lag_products(SYMBOLS, 100), carrier_weights(CARRIERS, 100), times, turns, 16, 200)
    np.testing.assert_allclose(sums, plain_sums(times, 200, 1j ** turns[:, None]), rtol=1e-3)
