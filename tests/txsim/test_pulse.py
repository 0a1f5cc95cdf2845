import numpy as np
import pytest

from txsim import InputError
from txsim.channel.noise import complex_normal
from txsim.pulse import Pulse, rotate


def noise(*shape):
    return complex_normal(np.random.default_rng(0), shape)


@pytest.mark.parametrize(
    ("rate", "rolloff", "antennas"), [(2, 0.25, 1), (3.3, 0.35, 5), (8, 1.0, 2), (1, 0.35, 3)]
)
def test_the_matched_filter_is_the_plain_sum_up_to_and_past_the_ends(rate, rolloff, antennas):
    pulse, samples = Pulse(rate, rolloff), noise(300, antennas)
    times = -70.3 + rate * 1.00005 * np.arange(int(450 / rate))
    distances = np.arange(300) - times[:, None]
    weights = pulse.amplitude(distances / rate) * (np.abs(distances) < pulse.margin)
    matched = pulse.match(samples, times[0], rate * 1.00005, len(times))
    np.testing.assert_allclose(matched, weights @ samples, atol=0.015)


@pytest.mark.parametrize("rate", [2, 2.5, 3.3, 8])
@pytest.mark.parametrize("rolloff", [0.1, 0.25, 0.35, 0.5, 1.0])
def test_shaping_and_matching_give_the_symbols_back(rate, rolloff):
    pulse, symbols = Pulse(rate, rolloff), noise(200, 2)
    samples = pulse.shape(symbols, -30.4, 1 / rate, int(260 * rate))
    error = pulse.match(samples, 30.4 * rate, rate, 200) - symbols
    assert np.mean(np.abs(error) ** 2) < 10 ** (-42 / 10)


def test_white_noise_keeps_its_power():
    matched = Pulse(3.3).match(noise(20_000, 4), 50.2, 3.3, 6000)
    assert np.mean(np.abs(matched) ** 2) == pytest.approx(1, abs=0.02)


def test_rotation_is_the_plain_product():
    samples = noise(5000, 3)
    phasors = np.exp(2j * np.pi * 0.0123 * (10**9 + np.arange(5000)))
    np.testing.assert_allclose(rotate(samples, 0.0123, 10**9), samples * phasors[:, None], atol=1e-5)


@pytest.mark.parametrize(
    ("rate", "rolloff"), [(1.5, 0.3), (0, 0.3), (np.nan, 0.3), (1e9, 0.3), (4, 1.1), (4, np.nan)]
)
def test_an_impossible_pulse_is_refused(rate, rolloff):
    with pytest.raises(InputError, match="must be"):
        Pulse(rate, rolloff)
