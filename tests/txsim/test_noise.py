import numpy as np
import pytest
from scipy import stats

from txsim.channel.noise import complex_normal

COUNT = 1 << 21


@pytest.fixture(scope="module")
def noise():
    return complex_normal(np.random.default_rng(0), (COUNT,))


def test_it_equals_a_plain_box_muller_transform(noise):
    bits = np.uint64(np.random.default_rng(0).bit_generator.random_raw())
    bits = bits + np.arange(COUNT, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    radius = np.sqrt(-np.log(((bits >> 24) + 0.5) / 2**40))
    plain = radius * np.exp(2j * np.pi * (((bits & 0xFFFFFF) + 0.5) / 2**24 - 0.5))
    assert np.abs(noise - plain)[radius > 0.05].max() < 1e-5
    assert np.abs(noise - plain).max() < 3e-4  # float32 is coarse just below 1, where the radius is tiny


def test_it_is_gaussian_into_the_tails(noise):
    parts = noise.view(np.float32) * np.sqrt(2)
    edges = np.array([-np.inf, *np.arange(-4.5, 4.6, 0.25), np.inf])
    expected = np.diff(stats.norm.cdf(edges)) * len(parts)
    assert stats.chisquare(np.histogram(parts, edges)[0], expected).pvalue > 0.001


def test_it_is_white_circular_and_new_each_time(noise):
    limit = 4.5 / np.sqrt(COUNT)
    other = complex_normal(np.random.default_rng(1), (COUNT,))
    for values in (noise, np.abs(noise) ** 2 - 1):
        correlations = np.fft.ifft(np.abs(np.fft.fft(values)) ** 2)[1:4096] / COUNT
        assert np.abs(correlations).max() < limit
    assert max(abs(np.mean(noise**2)), abs(np.mean(noise * other.conj())), abs(noise.mean())) < limit
