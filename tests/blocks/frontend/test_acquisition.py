"""Blind acquisition, for every scheme and at the limits of carrier offset and drift."""

from dataclasses import replace

import pytest

from rxchain import PaperReceiver
from tests.blocks.frontend.recordings import LONG, receive, record
from txsim import PRESETS, ChannelModel, Impairments, Link

SHORT, SINGLE = PRESETS["short"].waveform, PRESETS["single"].waveform
ROUGH = Impairments(
    start=700.3, carrier_offset=0.01, samples_per_symbol=2, clock_drift_ppm=-50, gain_spread_db=6, dc=1
)


def assert_decoded(recording, reception, share=0.9):
    assert len(reception.missed(recording)) <= (1 - share) * len(recording.sent)
    assert (reception.counters["locks"], reception.counters["locks_lost"]) == (1, 0)


@pytest.mark.parametrize(
    ("waveform", "users", "antennas", "ebn0_db"),
    [
        pytest.param(LONG, 15, 8, 0, id="ms-mra"),
        pytest.param(LONG, 1, 8, 30, id="one strong user"),
        pytest.param(LONG, 3, 1, 20, id="one antenna"),
        pytest.param(PRESETS["short-wopbe"].waveform, 30, 16, -3, id="wopbe"),
        pytest.param(replace(SHORT, group_powers=(1, 1.5, 2.2)), 40, 16, -1, id="msug-mra"),
        pytest.param(SINGLE, 30, 1, 8, id="ms-sra"),
        pytest.param(replace(SINGLE, slots=3, repeats=4, group_powers=(1, 2)), 15, 1, 11, id="msug-sra"),
        pytest.param(replace(LONG, pilot_stages=1, pilot_length=128), 9, 8, 0, id="J=1"),
        pytest.param(replace(LONG, pilot_stages=4, pilot_length=32), 9, 8, 0, id="J=4"),
    ],
)
def test_every_scheme_is_found(waveform, users, antennas, ebn0_db):
    recording = record(ROUGH, waveform, users=users, antennas=antennas, ebn0_db=ebn0_db, frames=2)
    assert_decoded(recording, receive(recording))


@pytest.mark.parametrize(
    ("rate", "rolloff", "carrier", "drift"),
    [
        (2.5, 0.1, -0.01, 50),
        (3.3, 0.5, 0.0039, -50),
        (8, 1.0, 0, 0),
        (1, 0.35, -0.007, 0),
        (1, 0.35, 0.002, 50),
    ],
)
def test_slots_are_numbered_and_placed_from_the_first_whole_one(rate, rolloff, carrier, drift):
    impairments = Impairments(
        start=-424, carrier_offset=carrier, samples_per_symbol=rate, rolloff=rolloff, clock_drift_ppm=drift
    )
    recording = record(impairments, frames=5)
    reception = receive(recording)
    assert reception.counters["carrier_offset_ppm"] == pytest.approx(1e6 * carrier, abs=50)
    assert reception.counters["clock_drift_ppm"] == pytest.approx(drift, abs=6)
    assert reception.counters["skipped_samples"] == pytest.approx(600 * rate, abs=1)
    true = [(recording.sent[payload], at) for payload, at in reception.messages if payload in recording.sent]
    assert len(true) >= 0.97 * sum(place != (0, 0) for place in recording.sent.values())
    for (frame, slot), position in true:
        assert 3 * position.frame + position.slot == 3 * frame + slot - 1
        start = (1024 * (3 * frame + slot) - 424) * rate * (1 + 1e-6 * drift)
        assert position.sample == pytest.approx(start, abs=0.5 + 0.1 * rate)


@pytest.mark.parametrize("cut", [100, 4 * 640 + 17, 6 * 3840 + 700])
def test_the_sub_frame_phase_is_found(cut):
    recording = record(
        Impairments(start=-cut, carrier_offset=-0.004), SINGLE, users=30, antennas=1, ebn0_db=8
    )
    found = {payload: position.slot for payload, position in receive(recording).messages}
    whole = {payload: slot for payload, (frame, slot) in recording.sent.items() if frame}
    assert sum(found.get(payload) == slot for payload, slot in whole.items()) >= 0.95 * len(whole)


def test_the_papers_receiver_still_sees_the_noise_power_that_it_was_told():
    recording = record(replace(ROUGH, dead_antennas=2), users=30, antennas=18, ebn0_db=-4, frames=2)
    reception = receive(recording, PaperReceiver(LONG, Link(users=30, ebn0_db=-4)))
    assert_decoded(recording, reception)
    assert reception.counters["dead_antennas"] == 2
    assert {slot.samples.shape for slot in reception.slots} == {(1024, 16)}


def test_a_strong_tone_does_not_mislead_it():
    recording = record(ROUGH, frames=2, model=ChannelModel(jammer_db=15, jammer_frequency=0.0631))
    reception = receive(recording)
    assert_decoded(recording, reception)
    assert reception.counters["carrier_offset_ppm"] == pytest.approx(10_000, abs=50)


@pytest.mark.parametrize("model", [ChannelModel(), ChannelModel(jammer_db=10, jammer_frequency=1 / 256)])
def test_noise_locks_nothing_and_is_counted(model):
    reception = receive(record(Impairments(dc=1), users=0, antennas=4, frames=4, model=model))
    assert (reception.slots, reception.counters["locks"]) == ([], 0)
    assert reception.counters["unlocked_samples"] == 4 * 3072


def test_pilots_alone_are_no_lock():
    recording = record(Impairments(start=100), frames=1)
    recording.waveform = replace(LONG, payload_bits=24, crc_bits=16)
    assert receive(recording).counters["locks"] == 0


@pytest.mark.parametrize(("name", "least"), [("rough", 0.96), ("lab", 0.96)])
def test_the_reference_captures_need_no_option(urasdr, captures, name, least):
    truth = (captures / f"{name}.truth.jsonl").read_text()
    result = urasdr("decode", captures / f"{name}.sigmf-meta")
    found = {message["payload"] for message in result.messages if message["payload"] in truth}
    assert len(found) >= least * len(truth.splitlines())
