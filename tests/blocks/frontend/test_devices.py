"""Users with their own timing and carrier, and a lone device that sends at any time."""

from dataclasses import replace

import numpy as np
import pytest

from blocks.frontend import FrontEnd
from blocks.packets import Samples
from rxchain import JointReceiver
from tests.blocks.frontend.recordings import LONG, Recording, receive, record, record_devices
from txsim import PRESETS, Impairments, OffsetRange
from txsim.channel.noise import complex_normal
from txsim.encoder import encode
from txsim.pulse import Pulse, rotate
from txsim.whitening import payloads_of
from txsim.window import USUAL_OFFSETS, WIDEST_OFFSETS

SHORT, SCRAMBLED = PRESETS["short"].waveform, PRESETS["long-scrambled"].waveform
REPEATED = replace(PRESETS["single"].waveform, slots=3, repeats=4)
BLIND = Impairments(start=333.3, carrier_offset=0.006, samples_per_symbol=2)
NARROW = OffsetRange(carrier=0.001, timing=2)


def assert_decoded(recording, reception, most_missed=1):
    assert len(reception.missed(recording)) <= most_missed and not reception.false(recording)
    assert (reception.counters["locks"], reception.counters["locks_lost"]) == (1, 0)


@pytest.mark.parametrize(
    ("waveform", "offsets", "settings"),
    [
        pytest.param(LONG, USUAL_OFFSETS, {}, id="usual"),
        pytest.param(LONG, WIDEST_OFFSETS, {"users": 9, "ebn0_db": 4}, id="widest"),
        pytest.param(SCRAMBLED, USUAL_OFFSETS, {}, id="scrambled"),
        pytest.param(replace(SHORT, group_powers=(1, 2)), NARROW, {"ebn0_db": 5}, id="groups"),
        pytest.param(REPEATED, NARROW, {"antennas": 1, "ebn0_db": 13, "users": 9}, id="repeats"),
    ],
)
def test_the_centre_of_the_users_is_found(waveform, offsets, settings):
    recording = record_devices(BLIND, offsets, waveform, **settings)
    reception = receive(recording, user_offsets=offsets)
    assert_decoded(recording, reception, most_missed=2)
    assert reception.counters["carrier_offset_ppm"] == pytest.approx(6000, abs=0.5e6 * offsets.carrier)
    assert not FrontEnd.warnings(reception.counters)


def test_offsets_are_measured_from_one_steady_centre():
    recording = record_devices(BLIND, USUAL_OFFSETS, antennas=16, ebn0_db=0, frames=3)
    receiver = JointReceiver(LONG)
    slots = receive(recording, decode=False, user_offsets=USUAL_OFFSETS).slots
    errors = [
        (carrier, timing) - recording.sent[payload]
        for result in (receiver.decode_slot(slot.samples, window=slot.window) for slot in slots)
        for payload, carrier, timing in zip(
            result.payloads, result.carrier_offsets, result.timing_offsets, strict=True
        )
    ]
    assert len(errors) >= 35 and np.all(np.std(errors, axis=0) < [5e-5, 0.05])


def test_a_stated_start_is_the_centre_even_if_all_users_are_late():
    recording = record_devices(Impairments(start=52, samples_per_symbol=2), NARROW, frames=4)
    reception = receive(recording, frame_start=100, user_offsets=USUAL_OFFSETS)
    assert_decoded(recording, reception)
    assert [slot.sample for slot in reception.slots] == list(range(100, 12 * 2048, 2048))
    assert {slot.window.offsets for slot in reception.slots} == {USUAL_OFFSETS}


def test_a_centre_that_drifts_from_the_stated_one_is_followed():
    # The clock alone takes the centre further than the users' range.
    impairments = Impairments(samples_per_symbol=2, clock_drift_ppm=50, carrier_drift=2e-8)
    recording = record_devices(impairments, NARROW, users=9, frames=20)
    reception = receive(recording, frame_start=0, user_offsets=NARROW)
    assert_decoded(recording, reception, most_missed=5)
    margin = reception.slots[-1].window.offsets.carrier - NARROW.carrier
    assert reception.counters["carrier_offset_ppm"] == pytest.approx(1230, abs=1e6 * margin)


def test_unstated_offsets_are_assumed_and_the_user_is_told():
    recording = record_devices(Impairments(start=100, samples_per_symbol=2), USUAL_OFFSETS)
    reception = receive(recording, frame_start=200)
    assert_decoded(recording, reception)
    assert "not synchronous" in FrontEnd.warnings(reception.counters)[0]


def test_offsets_that_are_stated_to_be_zero_are_not_searched():
    recording = record_devices(Impairments(samples_per_symbol=2), USUAL_OFFSETS, SHORT, frames=1)
    slots = receive(recording, decode=False, frame_start=0, user_offsets=OffsetRange()).slots
    assert [slot.window for slot in slots] == [None] * 16


def test_synchronous_users_get_no_offsets_however_crowded():
    reception = receive(record(BLIND, users=240, antennas=16, ebn0_db=-3, frames=1), decode=False)
    assert reception.counters["locks"] == 1 and {slot.window for slot in reception.slots} == {None}


def test_users_own_offsets_together_with_a_radios_faults():
    faults = {
        "inverted": True,
        "carrier_drift": 2e-8,
        "linewidth": 2e-4,
        "antenna_delays": (0, 3.4, 0, 11, 0.5),
    }
    recording = record_devices(
        replace(BLIND, carrier_offset=0.04, **faults), USUAL_OFFSETS, ebn0_db=4, frames=4
    )
    reception = receive(recording)
    assert len(reception.missed(recording)) <= 2 and not reception.false(recording)
    assert reception.counters["inverted"] == reception.counters["assumed_user_offsets"] == 1


@pytest.mark.parametrize("live", [False, True])
def test_each_burst_of_a_lone_device_is_found_at_its_own_time(live):
    starts, pulse, random = [901, 2990.5, 5100, 24_011, 26_500.25], Pulse(2), np.random.default_rng(0)
    messages = random.integers(2, size=(len(starts), LONG.payload_bits), dtype=np.uint8)
    samples = complex_normal(random, (31_000, 1))
    for start, signal in zip(starts, encode(LONG, messages, np.zeros(len(starts), int)), strict=True):
        samples += 2 * pulse.shape(signal[:, None], -start / 2, 0.5, len(samples))
    packets = [Samples(start=0, samples=rotate(samples, 0.002))]
    reception = receive(Recording(LONG, {"samples_per_symbol": 2}, packets, {}), live=live)
    payloads, positions = zip(*reception.messages, strict=True)
    assert list(payloads) == payloads_of(LONG, messages)
    assert [position.sample for position in positions] == pytest.approx(starts, abs=1)
    assert np.all(np.diff([3 * position.frame + position.slot for position in positions]) > 0)
    assert reception.counters["locks_lost"] == 0
