import numpy as np
import pytest

from txsim import Impairments, InputError
from txsim.channel.impairments import Radio
from txsim.channel.noise import complex_normal
from txsim.pulse import Pulse

SYMBOLS = complex_normal(np.random.default_rng(0), (5000, 5))


def record(impairments, symbols=SYMBOLS, noise_power=1e-12, pieces=1):
    radio = Radio(impairments, symbols.shape[1], noise_power)
    runs = [run for part in np.array_split(symbols, pieces) for run in radio.record(part)]
    return [*runs, *radio.finish()]


def joined(runs):
    return np.vstack([samples for _, samples in runs])


def test_no_impairments_are_false_and_change_nothing():
    assert not Impairments() and not Impairments(rolloff=0.2) and Impairments(dc=1)
    np.testing.assert_allclose(joined(record(Impairments())), SYMBOLS, atol=1e-4)


def test_a_moved_start_is_not_stated():
    assert Impairments(carrier_offset=0.01).frame_start == 0
    assert Impairments(start=-7).frame_start is None
    np.testing.assert_allclose(joined(record(Impairments(start=-7))), SYMBOLS[7:], atol=1e-4)


def test_each_symbol_lies_where_start_drift_and_carrier_put_it():
    impairments = Impairments(start=40.3, carrier_offset=0.01, samples_per_symbol=2.5, clock_drift_ppm=50)
    samples, step = joined(record(impairments)), 2.5 * (1 + 50e-6)
    samples *= np.exp(-2j * np.pi * 0.01 / step * np.arange(len(samples)))[:, None]
    matched = Pulse(2.5).match(samples, 40.3 * step, step, 4990)
    assert np.abs(matched - SYMBOLS[:4990]).max() < 0.03


def test_gains_dc_and_dead_antennas_apply_to_the_noise():
    impairments = Impairments(samples_per_symbol=2, gain_spread_db=6, dc=0.5, dead_antennas=2)
    samples = joined(record(impairments, 0 * SYMBOLS, noise_power=4))
    spread = samples.std(axis=0)
    np.testing.assert_allclose(np.sort(spread), [0, 0, 1, 2, 4], rtol=0.03)
    np.testing.assert_allclose(np.abs(samples.mean(axis=0)), 0.5 * spread, rtol=0.06)


def test_only_a_recorded_gap_shows_in_the_index():
    runs = record(Impairments(gaps=((4000, 200),), silent_gaps=((10, 5),)))
    assert [(start, len(samples)) for start, samples in runs] == [(0, 10), (10, 3985), (4195, 800)]
    kept = np.r_[:10, 15:4000, 4200:5000]
    np.testing.assert_allclose(joined(runs), SYMBOLS[kept], atol=1e-4)


def test_the_recording_does_not_depend_on_how_the_input_is_cut():
    impairments = Impairments(start=9000.5, samples_per_symbol=3.3, carrier_offset=-0.003, dc=1)
    whole, cut = (joined(record(impairments, noise_power=1, pieces=pieces)) for pieces in (1, 37))
    np.testing.assert_allclose(whole, cut, atol=1e-5)


@pytest.mark.parametrize(
    "fields",
    [
        {"start": np.nan},
        {"carrier_offset": 2},
        {"dc": -1},
        {"gaps": ((5, 0),)},
        {"gaps": ((5, 9), (8, 1))},
        {"dead_antennas": 5},
    ],
)
def test_impossible_impairments_are_refused(fields):
    with pytest.raises(InputError):
        record(Impairments(**fields))
