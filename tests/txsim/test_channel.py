from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from txsim import Channel, ChannelModel, InputError, Population, Waveform, simulate_frame, split_slots
from txsim.encoder import encode
from txsim.whitening import messages_of

WAVEFORM = Waveform(pilot_length=16, data_length=64, slots=1, pilot_power_ratio=1.0)
AMPLITUDE = WAVEFORM.data_powers(0)[0] ** 0.5


def signals_of(sent):
    return encode(sent.waveform, messages_of(sent.waveform, sent.payloads), sent.groups)


def lone_user(frames, antennas, **model):
    """What was sent (frames, time, 1) and received (frames, time, antennas), both at unit power."""
    channel = Channel(antennas=antennas, ebn0_db=0, model=ChannelModel(**model), noisy=False)
    pairs = [simulate_frame(WAVEFORM, Population(1), channel, frame) for frame in range(frames)]
    return np.array([signals_of(sent).T for sent, _ in pairs]), np.array([y for _, y in pairs]) / AMPLITUDE


def gains(frames, antennas, **model):
    sent, received = lone_user(frames, antennas, **model)
    return received / sent


def test_each_user_is_in_its_slot_at_its_groups_power_with_new_fading_in_each_sub_frame():
    waveform = replace(WAVEFORM, slots=3, repeats=2, group_powers=(1, 4), pilot_power_ratio=0.5)
    channel = Channel(antennas=400, ebn0_db=3, noisy=False)
    sent, samples = simulate_frame(waveform, Population(12), channel)
    mean_power = 10**0.3 * 100 / (2 * (32 * 0.5 + 64))
    for number, slot in enumerate(split_slots(waveform, samples)):
        signals = signals_of(sent)[sent.slots == number].T
        fitted = np.linalg.lstsq(signals, slot)[0]
        assert np.allclose(signals @ fitted, slot, atol=1e-3)
        powers = mean_power * np.array([0.4, 1.6])[sent.groups[sent.slots == number]]
        assert np.mean(np.abs(fitted) ** 2, axis=1) == pytest.approx(powers, rel=0.15)
        assert (np.abs(np.vecdot(fitted[:, :400], fitted[:, 400:])) / 400 < 0.2 * powers).all()


def test_ebn0_scales_the_signal_and_changes_no_draw():
    def samples(ebn0_db, users=5, seed=4):
        return simulate_frame(WAVEFORM, Population(users), Channel(ebn0_db=ebn0_db), 9, seed)[1]

    noise = samples(0, users=0)
    assert noise.dtype == np.complex64
    assert noise.var() == pytest.approx(1, rel=0.05)
    assert np.allclose(samples(20) - noise, 10 * (samples(0) - noise), atol=1e-3)
    assert np.array_equal(samples(0), samples(0))
    assert not np.allclose(samples(0), samples(0, seed=5))


def test_powers_spread_uniformly_upwards_in_db():
    levels = 10 * np.log10(np.mean(np.abs(gains(200, 256, power_spread_db=30)[:, 0]) ** 2, axis=1))
    assert stats.kstest(levels, stats.uniform(0, 30).cdf).pvalue > 0.001


def test_antennas_are_correlated_by_their_distance():
    h = gains(200, 64, correlation=0.7)[:, 0]
    measured = [np.mean(h[:, lag:] * h[:, : 64 - lag].conj()) for lag in range(4)]
    assert measured == pytest.approx(0.7 ** np.arange(4), abs=0.05)


@pytest.mark.parametrize("k", [0, 4])
def test_amplitudes_are_rayleigh_or_rician(k):
    amplitudes = np.abs(gains(20, 200, rician_k=k)[:, 0]).ravel()
    law = stats.rice(np.sqrt(2 * k), scale=np.sqrt(0.5 / (k + 1)))
    assert stats.kstest(amplitudes, law.cdf).pvalue > 0.001


def test_doppler_follows_clarkes_model():
    h = gains(20, 500, doppler=0.01)
    measured = np.mean(h * h[:, :1].conj(), axis=(0, 2))
    assert np.abs(measured - special.j0(2 * np.pi * 0.01 * np.arange(96))).max() < 0.04


def test_each_user_has_its_own_carrier():
    h = gains(200, 1, user_carrier_offset=0.01)[:, :, 0]
    steps = np.angle(h[:, 1:] / h[:, :-1]) / (2 * np.pi)
    assert np.ptp(steps, axis=1).max() < 1e-5
    assert stats.kstest(steps[:, 0], stats.uniform(-0.01, 0.02).cdf).pvalue > 0.001


def test_each_user_has_its_own_fractional_delay():
    delays, lags = [], np.arange(-8, 9)
    for sent, received in zip(*lone_user(100, 1, user_timing_offset=0.5), strict=True):
        shifted = np.array([np.roll(sent[:, 0], lag) for lag in lags]).T
        taps = np.linalg.lstsq(shifted[8:-8], received[8:-8, 0])[0]
        # A raised cosine has its centre of mass at its delay, but for the aliasing in its roll-off.
        delays.append((lags @ taps / taps.sum()).real)
    assert stats.kstest(delays, stats.uniform(-0.5, 1).cdf).pvalue > 0.001


@pytest.mark.parametrize("frequency", [0, -0.1234])
def test_the_jammer_is_one_unbroken_tone(frequency):
    model = ChannelModel(jammer_db=20, jammer_frequency=frequency)
    channel = Channel(antennas=3, ebn0_db=0, model=model, noisy=False)
    tone = np.vstack([simulate_frame(WAVEFORM, Population(0), channel, frame)[1] for frame in (5, 6)])
    assert np.allclose(np.abs(tone), 10)
    assert np.allclose(tone[1:] / tone[:-1], np.exp(2j * np.pi * frequency), atol=1e-4)


@pytest.mark.parametrize("name", ["h.npy", "h.csv"])
def test_channel_vectors_come_from_the_users_file(tmp_path, name):
    np.save(tmp_path / "h.npy", np.array([[3, 3j], [3, -3]]))
    (tmp_path / "h.csv").write_text("3, 0 + 3i\r\n,,\r\n(3+0j),-3,\r\n", encoding="utf-16")
    h = gains(20, 2, vectors=tmp_path / name)[:, 0]
    assert np.allclose(np.abs(h), 1)
    assert set(np.round(h[:, 1] / h[:, 0], 3).tolist()) == {1j, -1}


@pytest.mark.parametrize(
    "model",
    [
        {"correlation": 2},
        {"doppler": np.nan},
        {"jammer_frequency": 0.1},
        {"vectors": "h", "rician_k": 1},
        {"vectors": "h", "delay_spread": 1},
        {"vectors": [["a"]]},
        {"fading": "mine:Model"},
        {"paired_columns": True},
    ],
)
def test_an_impossible_model_is_refused(model):
    with pytest.raises(InputError):
        ChannelModel(**model)
