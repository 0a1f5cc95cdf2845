"""Users with their own carrier, timing and paths, against the formula that defines them."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from txsim import (
    Channel,
    ChannelModel,
    Fading,
    Impairments,
    InputError,
    OffsetRange,
    Paths,
    Population,
    Waveform,
    simulate_frame,
    simulate_recording,
    simulate_slots,
    split_slots,
)
from txsim.channel.fading import rays
from txsim.encoder import encode
from txsim.pulse import raised_cosine, root_raised_cosine
from txsim.whitening import messages_of

WAVEFORM = Waveform(pilot_length=16, data_length=64, slots=2, repeats=2)
USERS, FRAMES = Population(3), 4
GAINS, DELAYS, DOPPLERS = np.array([[0.8, 0.5j], [0.6j, -0.3]]), np.array([0, 2.3]), np.array([0, -0.003])


@dataclass(frozen=True)
class TwoPaths(Fading):
    def draw(self, users, antennas, random):
        return Paths(np.tile(GAINS, (users, 1, 1)), DELAYS, DOPPLERS)


def channel_of(carrier=0.01, timing=9.0):
    model = ChannelModel(user_carrier_offset=carrier, user_timing_offset=timing, fading=TwoPaths())
    return Channel(antennas=2, ebn0_db=0, model=model, noisy=False)


def transmissions(channel):
    return [USERS.transmit(WAVEFORM, n).with_offsets(channel.model.user_offsets) for n in range(FRAMES)]


def formula(channel, times, rate):
    """Σ h·e^(j2πft)·Σ x[n]·p(t − n − τ), with t counted from the start of each user's slot."""
    total = np.zeros((len(times), 2), complex)
    for sent in transmissions(channel):
        signals = encode(WAVEFORM, messages_of(WAVEFORM, sent.payloads), sent.groups)
        for user, repeat, path in np.ndindex(3, 2, 2):
            t = times - (4 * sent.frame + 2 * repeat + sent.slots[user]) * WAVEFORM.slot_length
            lags = t[:, None] - np.arange(WAVEFORM.slot_length) - sent.timing_offsets[user] - DELAYS[path]
            if (near := np.abs(lags).min(axis=1) < 30).any():
                pulses = (raised_cosine if rate == 1 else root_raised_cosine)(lags[near], 0.35) / rate**0.5
                turns = (sent.carrier_offsets[user] + DOPPLERS[path]) * t[near]
                total[near] += np.outer(np.exp(2j * np.pi * turns) * (pulses @ signals[user]), GAINS[path])
    return total * WAVEFORM.data_powers(0)[0] ** 0.5


def assert_near(actual, expected, error_db=-50):
    assert actual.shape == expected.shape
    assert np.linalg.norm(actual - expected) < 10 ** (error_db / 20) * np.linalg.norm(expected)


@pytest.mark.parametrize(("carrier", "timing"), [(0.01, 9), (0, 0), (0.002, 200)])
def test_each_window_holds_its_slot_and_what_spills_into_it(carrier, timing):
    channel = channel_of(carrier, timing)
    sent, slots, window = simulate_slots(WAVEFORM, USERS, channel, frame=1)
    assert np.array_equal(sent.timing_offsets, transmissions(channel)[1].timing_offsets)
    assert window.samples_per_symbol == 1.5
    assert window.offsets == OffsetRange(carrier=carrier, timing=min(timing + 2.3, 16))
    times = WAVEFORM.frame_length + np.arange(slots.shape[1]) / 1.5 - window.margin
    pieces = [formula(channel, times + n * WAVEFORM.slot_length, 1.5) for n in range(4)]
    assert_near(slots, np.array([np.hstack(pieces[0::2]), np.hstack(pieces[1::2])]))


def test_a_user_outside_the_windows_band_is_cut_and_not_aliased():
    channel, population = channel_of(carrier=0.5, timing=0), Population(1)
    frame = next(
        n for n in range(99) if simulate_frame(WAVEFORM, population, channel, n)[0].carrier_offsets > 0.45
    )
    sent, slots, _ = simulate_slots(WAVEFORM, population, channel, frame)
    rows = slots[sent.slots[0], :, 0]
    spectrum, frequencies = (
        abs(np.fft.fft(rows * np.hanning(len(rows)))) ** 2,
        np.fft.fftfreq(len(rows), 1 / 1.5),
    )
    assert spectrum[(frequencies > -0.6) & (frequencies < -0.35)].sum() < 1e-3 * spectrum.sum()


def test_a_frame_at_one_sample_a_symbol_is_matched_filtered():
    _, samples = simulate_frame(WAVEFORM, USERS, channel_of(), frame=1)
    assert_near(samples, formula(channel_of(), WAVEFORM.frame_length + np.arange(len(samples)), 1))


@pytest.mark.parametrize(("rate", "carrier"), [(1, 0.01), (2, 0.01), (3.3, 0.4)])
def test_a_recording_is_one_unbroken_signal(rate, carrier):
    channel = channel_of(carrier)
    runs = simulate_recording(transmissions(channel), channel, Impairments(samples_per_symbol=rate))
    samples = np.vstack([run for _, run in runs])
    assert len(samples) == pytest.approx(FRAMES * WAVEFORM.frame_length * rate, abs=1)
    assert_near(samples[40:-40], formula(channel, np.arange(len(samples)) / rate, rate)[40:-40], -45)


def test_synchronous_users_need_no_window():
    channel = Channel(antennas=2, ebn0_db=0, model=ChannelModel(doppler=0.001))
    sent, slots, window = simulate_slots(WAVEFORM, USERS, channel, 3, seed=2)
    assert window is None and not sent.timing_offsets.any()
    assert np.array_equal(slots, split_slots(WAVEFORM, simulate_frame(WAVEFORM, USERS, channel, 3, 2)[1]))


def test_a_window_has_white_noise_of_unit_power():
    channel = Channel(antennas=50, ebn0_db=0, model=ChannelModel(user_timing_offset=4))
    noise = simulate_slots(WAVEFORM, Population(0), channel)[1]
    assert noise.var() == pytest.approx(1, rel=0.03)
    assert abs(np.mean(noise[:, 1:] * noise[:, :-1].conj())) < 0.02


def test_a_transmission_may_state_its_own_offsets():
    channel, sent = Channel(antennas=2, ebn0_db=0, noisy=False), USERS.transmit(WAVEFORM)
    late = channel.receive(replace(sent, timing_offsets=[3, 3, 3]))
    assert_near(late[3:], channel.receive(sent)[:-3])


def test_the_paths_have_the_stated_delay_spread_and_unit_power():
    drawn = list(rays(ChannelModel(delay_spread=1.5, doppler=1e-4), (1, 200, 50), 100, frame=0, seed=0))
    powers = np.array([np.mean(abs(ray.gains) ** 2) for ray in drawn])
    delays = np.array([ray.delays.item() for ray in drawn])
    assert powers.sum() == pytest.approx(1, rel=0.02)
    assert np.cov(delays, aweights=powers, ddof=0) ** 0.5 == pytest.approx(1.5, rel=0.02)


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda users: 1 / 0, r"Mine.draw failed: ZeroDivisionError.*test_offsets.py, line"),
        (lambda users: Paths(np.ones((users, 2))), r"shape \(64, paths, 2\)"),
        (lambda users: Paths(np.ones((users, 2, 2)), np.ones(3)), "delays and dopplers of shape"),
        (lambda users: Paths(np.ones((users, 2, 2)), -1), "delays from 0 to 128"),
        (lambda users: Paths(np.zeros((users, 2, 2))), "no gain but zero"),
    ],
)
def test_a_faulty_class_is_explained(draw, words):
    class Mine(Fading):
        def draw(self, users, antennas, random):
            return draw(users)

    with pytest.raises(InputError, match=words):
        simulate_slots(WAVEFORM, USERS, Channel(antennas=2, ebn0_db=0, model=ChannelModel(fading=Mine())))
