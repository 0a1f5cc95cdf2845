"""Users with their own carrier, timing and paths."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import hadamard

from benchmarks.robustness import FAULTS, misfit_score
from rxchain import JointReceiver, PaperReceiver
from rxchain.joint.decoding.misfit import _are_pieces, is_suspect
from rxchain.joint.detection.peaks import Pilots, best_in_each_direction, largest_rows, pair_rows
from rxchain.joint.model import SignalModel, replicas, signal_model
from rxchain.joint.shaping import pulse_table, refilter
from rxchain.joint.state import as_accepted, new_candidates
from txsim import (
    PRESETS,
    Channel,
    ChannelModel,
    Interferer,
    Link,
    OffsetRange,
    Population,
    Score,
    SlotWindow,
    Waveform,
    simulate_slots,
)
from txsim.channel.noise import complex_normal
from txsim.pulse import Pulse, root_raised_cosine
from txsim.window import USUAL_OFFSETS

LONG, SHORT = Waveform(slots=1), replace(PRESETS["short"].waveform, slots=1)
DEVICES = ChannelModel(user_carrier_offset=0.002, user_timing_offset=4)


def score(waveform, users, channel, frames):
    total, receiver = Score(), JointReceiver(waveform)
    for frame in range(frames):
        sent, slots, window = simulate_slots(waveform, Population(users), channel, frame, seed=3)
        results = [receiver.decode_slot(slot, window=window) for slot in slots]
        total.add_frame(sent.payloads, [payload for result in results for payload in result.payloads])
    return total


@pytest.mark.parametrize(
    ("waveform", "users", "antennas", "ebn0_db", "model"),
    [
        (LONG, 33, 50, -12.0, DEVICES),
        (replace(LONG, scramble=True), 100, 50, -11.5, DEVICES),
        (replace(LONG, encode_pilot_bits=False), 10, 16, -4, DEVICES),
        (replace(SHORT, group_powers=(1, 2)), 6, 32, -5, replace(DEVICES, user_timing_offset=2)),
        (replace(PRESETS["single"].waveform, slots=1), 8, 1, 8, replace(DEVICES, user_carrier_offset=0.001)),
        (replace(SHORT, repeats=4, group_powers=(1, 2)), 3, 2, 8, replace(DEVICES, user_timing_offset=1)),
        (replace(SHORT, pilot_stages=3), 6, 32, -5, DEVICES),
        (LONG, 3, 4, 6, ChannelModel(user_carrier_offset=0.01, user_timing_offset=16)),
        (LONG, 12, 16, -4, replace(DEVICES, power_spread_db=25)),
        (LONG, 10, 16, -1, replace(DEVICES, doppler=4e-4)),
        (LONG, 10, 16, 0, replace(DEVICES, delay_spread=0.5)),
    ],
)
def test_devices_are_decoded(waveform, users, antennas, ebn0_db, model):
    total = score(waveform, users, Channel(antennas=antennas, ebn0_db=ebn0_db, model=model), -(-60 // users))
    assert total.pupe <= 0.05
    assert total.false == 0


def test_the_offsets_are_measured_and_give_the_signal_back():
    channel, errors = Channel(antennas=16, ebn0_db=0, model=DEVICES), []
    for frame in range(3):
        sent, (slot,), window = simulate_slots(LONG, Population(10), channel, frame)
        result = JointReceiver(LONG).decode_slot(slot, window=window)
        assert result.payloads == sorted(sent.payloads)
        order = np.argsort(sent.payloads)
        errors += zip(
            result.carrier_offsets - sent.carrier_offsets[order],
            result.timing_offsets - sent.timing_offsets[order],
            strict=True,
        )
        residual = slot - replicas(LONG, result, window).T @ result.channels
        assert np.mean(abs(residual) ** 2) == pytest.approx(1, rel=0.04)
    assert (np.sqrt(np.mean(np.square(errors), axis=0)) < (5e-5, 0.05)).all()


def test_one_sample_a_symbol_is_enough_at_a_good_snr():
    channel = Channel(antennas=16, ebn0_db=-2, model=DEVICES)
    sent, (slot,), window = simulate_slots(LONG, Population(10), channel)
    result = JointReceiver(LONG).decode_slot(window.symbols(slot), window=SlotWindow(offsets=USUAL_OFFSETS))
    assert result.payloads == sorted(sent.payloads)


@pytest.mark.parametrize("paper", [False, True])
@pytest.mark.parametrize("groups", [(1,), (1, 2)])
def test_both_receivers_decode_scrambled_slots(paper, groups):
    waveform = replace(LONG, scramble=True, group_powers=groups)
    sent, (slot,), _ = simulate_slots(waveform, Population(10), Channel(antennas=16, ebn0_db=-2))
    receiver = PaperReceiver(waveform, Link(users=10, ebn0_db=-2)) if paper else JointReceiver(waveform)
    assert receiver.decode_slot(slot).payloads == sorted(sent.payloads)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_signal_that_breaks_the_model_gives_no_other_message(fault):
    outcomes = [misfit_score(fault, 1, 1, 4), misfit_score(fault, 8, 2, 2)]
    assert [total.false for total, _ in outcomes] == [0, 0]


@pytest.mark.parametrize(("second_direction", "expected"), [(0, [0, 1, 2]), (1, [])])
@pytest.mark.parametrize("gain", [1e-13, 1, 1e11])
def test_alike_words_from_one_direction_discredit_that_direction(second_direction, expected, gain):
    model, random = signal_model(Waveform()), np.random.default_rng(3)
    users = as_accepted(
        new_candidates(model, 2, np.zeros(9, int), np.zeros((9, 2), int), np.ones(9, np.float32))
    )
    users.codewords = random.integers(2, size=(9, 1024))
    users.channels = gain * np.eye(2)[[0, second_direction, 0, *[1] * 6]] * complex_normal(random, (9, 1))
    assert not _are_pieces(model, users).any()
    users.codewords[1, :300] = users.codewords[0, :300]
    assert np.flatnonzero(_are_pieces(model, users)).tolist() == expected


@pytest.mark.parametrize(
    ("antennas", "rows", "direction", "expected"),
    [(32, [3, 4], 1, False), (32, [3, 4], 0, True), (32, [3, 5], 1, True), (8, [3, 4], 1, True)],
)
def test_only_another_user_on_its_pilots_excuses_a_word_that_fell_short(antennas, rows, direction, expected):
    receiver = JointReceiver(Waveform())
    state = receiver.begin(complex_normal(np.random.default_rng(0), (1024, antennas)))
    model, rows = receiver.model(state), np.array([[3, 4], rows])
    state.accepted = as_accepted(
        new_candidates(model, antennas, np.zeros(2, int), rows, np.ones(2, np.float32))
    )
    state.accepted.channels, state.easy = np.eye(antennas)[[0, direction]], True
    assert not is_suspect(model, state)
    state.accepted.fell_short[0] = True
    assert is_suspect(model, state) == expected


def test_a_slot_in_which_nearly_all_fail_gives_no_word_by_luck():
    channel = Channel(antennas=50, ebn0_db=-8, model=ChannelModel(doppler=1e-3))
    for frame in range(3):
        sent, slots, _ = simulate_slots(Waveform(), Population(100), channel, frame)
        for slot in slots:
            assert set(JointReceiver(Waveform()).decode_slot(slot).payloads) <= set(sent.payloads)


def test_a_weak_word_of_a_quick_slot_is_not_let_through():
    channel = Channel(antennas=50, ebn0_db=-11, model=DEVICES)
    sent, slots, window = simulate_slots(Waveform(), Population(100), channel, frame=3)
    payloads = JointReceiver(Waveform()).decode_slot(slots[2], window=window).payloads
    assert len(payloads) > 15
    assert set(payloads) <= set(sent.payloads)


@pytest.mark.parametrize("kind", ["fsk", "ook", "chirp"])
@pytest.mark.parametrize("antennas", [1, 8])
def test_other_peoples_signals_give_no_message(kind, antennas):
    random, window = np.random.default_rng(antennas), SlotWindow.of(USUAL_OFFSETS, Pulse(2))
    for power_db in (0, 20):
        times = np.arange(window.rows(LONG.slot_length)) / 1.5
        burst = Interferer(kind=kind, power_db=power_db).signal(times)
        slot = np.outer(burst, complex_normal(random, (antennas,))) + complex_normal(
            random, (len(times), antennas)
        )
        assert JointReceiver(LONG).decode_slot(slot, window=window).payloads == []
        assert JointReceiver(LONG).decode_slot(window.symbols(slot.astype(np.complex64))).payloads == []


@pytest.mark.parametrize(("rate", "rolloff"), [(1.5, 0.35), (2.0, 0.8), (1.5, 0.15)])
def test_shaping_and_matching_equal_their_sums(rate, rolloff):
    random, delays = np.random.default_rng(0), np.array([-7.3, 0.0, 0.45, 16.9], np.float32)
    symbols, samples = complex_normal(random, (4, 64)), complex_normal(random, (4, 101))
    times = np.arange(101)[:, None] / rate - np.arange(64) - delays[:, None, None]
    pulses, table = root_raised_cosine(times, rolloff) / rate**0.5, pulse_table(rate, rolloff)
    shaped = refilter(symbols, 2, round(2 * rate), 101, delays, table)
    np.testing.assert_allclose(shaped, np.einsum("kin,kn->ki", pulses, symbols), atol=0.03)
    matched = refilter(samples, round(2 * rate), 2, 64, -delays, table)
    np.testing.assert_allclose(matched, np.einsum("kin,ki->kn", pulses, samples), atol=0.03)


def test_a_signal_follows_the_formula():
    random, window = np.random.default_rng(1), SlotWindow.of(OffsetRange(carrier=0.002, timing=4), Pulse(2))
    users = SimpleNamespace(
        groups=np.zeros(1, int),
        rows=np.array([[3, 17]]),
        codewords=random.integers(2, size=(1, 256), dtype=np.uint8),
        offsets=np.array([[0.0017, -2.6]], np.float32),
    )
    model, times = SignalModel(SHORT, window), np.arange(window.rows(192)) / 1.5 - window.margin
    pulses = root_raised_cosine(times[:, None] - np.arange(192) + 2.6, 0.35) / 1.5**0.5
    expected = np.exp(2j * np.pi * 0.0017 * times) * (pulses @ model.symbols(users)[0])
    np.testing.assert_allclose(model.signals(users)[0], expected, atol=0.02)


def test_the_search_kernels_equal_their_plain_forms():
    random = np.random.default_rng(2)
    outputs, channel = complex_normal(random, (70, 19)), 2 * complex_normal(random, (19,))
    places = np.arange(64).reshape(2, 32)
    bands, turns = (
        np.exp(2j * np.pi * random.random(shape)).astype(np.complex64) for shape in [(2, 2, 32), (3, 2, 16)]
    )
    ramps = bands[[0, 0, 1]] * turns.repeat(2, axis=2)
    signal = hadamard(32)[[5, 30]] * np.exp([[0], [0.7j]]) / 32**0.5 / ramps[1]
    outputs[4:68] += np.outer(signal, channel).astype(np.complex64)
    pilots = Pilots(outputs, places, 5, bands, turns)
    plain = (
        np.array(
            [hadamard(32) @ (outputs[places + at] * ramp[..., None]) for at in range(5) for ramp in ramps]
        )
        / 32**0.5
    )
    np.testing.assert_array_equal(largest_rows(pilots)[0], abs(plain).argmax(axis=2))

    rows, points, turns, snrs, sums = pair_rows(pilots, 8, 1.5, 1.0)
    first, second = plain[13, 0, 5], plain[13, 1, 30]
    assert (rows.tolist(), points.tolist()) == ([[5, 30]], [13])
    inner = np.vdot(first, second)
    assert (turns[0], snrs[0]) == pytest.approx((np.angle(inner), abs(inner) / 19), rel=0.1)
    np.testing.assert_allclose(sums[0], first + second * np.exp(-1j * turns[0]), atol=1e-4)

    vectors = np.array([channel, outputs[0], 0.5j * channel + 0.1 * outputs[1], outputs[2]], np.complex64)
    assert best_in_each_direction(vectors, 0.4).tolist() == [True, True, False, True]
