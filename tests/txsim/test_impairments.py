from dataclasses import replace

import numpy as np
import pytest

from txsim import Impairments, InputError, Interferer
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


def test_swapping_i_and_q_mirrors_a_signal_that_lies_anywhere_in_the_band():
    upright = Impairments(samples_per_symbol=8, carrier_offset=2.5)
    samples, swapped = joined(record(upright)), joined(record(replace(upright, inverted=True)))
    assert np.angle(np.vdot(samples[:-1], samples[1:])) / (2 * np.pi) == pytest.approx(2.5 / 8, abs=0.002)
    np.testing.assert_array_equal(swapped, samples.imag + 1j * samples.real)


def turns(impairments, symbols):
    ratio = joined(record(impairments, np.ones((symbols, 1), np.complex64)))[:, 0]
    return np.unwrap(np.angle(ratio)) / (2 * np.pi)


def test_the_carrier_drifts_steadily():
    measured = turns(Impairments(samples_per_symbol=2, carrier_drift=1e-6), 9000)[20:-20]
    assert 2 * np.polyfit(np.arange(len(measured)) / 2, measured, 2)[0] == pytest.approx(1e-6, rel=1e-3)


def test_phase_noise_is_a_random_walk_of_the_stated_linewidth():
    steps = np.diff(2 * np.pi * turns(Impairments(samples_per_symbol=2, linewidth=2e-4), 40_000)[20:-20:20])
    assert steps.var() == pytest.approx(2 * np.pi * 2e-4 * 10, rel=0.08)
    assert np.abs(steps).max() < 5 * steps.std()


def test_each_antenna_has_its_own_delay():
    samples = joined(record(Impairments(samples_per_symbol=2, antenna_delays=(0, 16, -2.3))))
    for antenna, delay in enumerate([0, 16, -2.3, 0, 0]):
        matched = Pulse(2).match(samples, 2 * (20 + delay), 2, 4900)
        assert np.abs(matched - SYMBOLS[20:4920])[:, antenna].max() < 0.03


def test_dc_settles_and_the_gain_steps():
    impairments = Impairments(dc=1e4, dc_settling=2000, gain_steps=((100, 20), (4500, -40)))
    level = np.abs(joined(record(impairments, 0 * SYMBOLS, noise_power=1)))[:, 0] / 1e4
    expected = np.exp(-np.arange(5000) / 2000) * np.repeat([1, 10, 0.1], [100, 4400, 500])
    np.testing.assert_allclose(level, expected, rtol=0.01)


@pytest.mark.parametrize(
    ("kind", "share", "width"),
    [("carrier", 1, 0.01), ("fsk", 0.3, 0.4), ("ook", 0.15, 0.3), ("chirp", 0.3, 0.55)],
)
def test_an_interferer_has_its_power_time_band_and_one_direction(kind, share, width):
    interferer = Interferer(kind=kind, power_db=60, frequency=-1.5, duty=0.3, length=300)
    impairments = Impairments(samples_per_symbol=4, carrier_offset=0.5, interferers=(interferer,))
    samples = joined(record(impairments, 0 * SYMBOLS, noise_power=1))
    powers, spectrum = np.abs(samples[:, 0]) ** 2, np.abs(np.fft.fft(samples[:, 0])) ** 2
    assert np.mean(powers > 100) == pytest.approx(share, rel=0.15)
    assert powers.mean() == pytest.approx(1e6 * (1 if kind == "carrier" else 0.3), rel=0.15)
    assert spectrum[np.abs(np.fft.fftfreq(len(spectrum), 1 / 4) + 1) < width].sum() > 0.9 * spectrum.sum()
    strengths = np.linalg.svd(samples, compute_uv=False)
    assert strengths[1] < 0.01 * strengths[0]


@pytest.mark.parametrize(
    "fields",
    [
        {"start": np.nan},
        {"carrier_offset": 2},
        {"dc": -1},
        {"gaps": ((5, 0),)},
        {"gaps": ((5, 9), (8, 1))},
        {"dead_antennas": 5},
        {"antenna_delays": (0,) * 6},
        {"antenna_delays": (np.nan,)},
        {"dc_settling": 9},
        {"gain_steps": ((-1, 3),)},
        {"interferers": (Interferer(power_db=0, frequency=1),)},
    ],
)
def test_impossible_impairments_are_refused(fields):
    with pytest.raises(InputError):
        record(Impairments(**fields))
