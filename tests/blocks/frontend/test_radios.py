"""The signal anywhere in the band, among other transmitters, through the whole front end."""

import json
from dataclasses import replace

import numpy as np
import pytest

from blocks.frontend import FrontEnd, front_end
from blocks.packets import Samples
from rxchain import JointReceiver
from tests.blocks.frontend.recordings import LONG, Recording, receive, record
from txsim import (
    PRESETS,
    Channel,
    ChannelModel,
    Impairments,
    InputError,
    Interferer,
    OffsetRange,
    Population,
    simulate_recording,
)

RADIO = Impairments(start=700.3, samples_per_symbol=4)
NEIGHBOUR = Interferer(kind="carrier", power_db=60, frequency=1)


def payloads(reception):
    return sorted(payload for payload, _ in reception.messages)


def cut(recording, length):
    samples = recording.samples
    starts = range(0, len(samples), length)
    return replace(recording, packets=[Samples(start=at, samples=samples[at : at + length]) for at in starts])


@pytest.mark.parametrize(
    "faults",
    [
        {"carrier_offset": 0.434},  # 50 ppm at 868 MHz and 100,000 symbols a second
        {"carrier_offset": -1.03, "inverted": True},
        {"carrier_offset": 0.17, "interferers": (NEIGHBOUR,)},
        {"carrier_offset": 7.77, "samples_per_symbol": 24, "dc": 10},
        {"carrier_offset": 0.2, "samples_per_symbol": 10.24},
        {"dc": 10, "dc_settling": 3000},
        {"dc": 1, "gain_steps": ((21_000, 12),)},
    ],
)
def test_every_message_comes_with_its_sample_and_the_carrier(faults):
    radio = replace(RADIO, **faults)
    recording = record(radio, antennas=4, users=9, ebn0_db=8)
    reception = receive(recording)
    assert payloads(reception) == sorted(recording.sent)
    for payload, position in reception.messages:
        symbols = radio.start + np.dot(recording.sent[payload], [LONG.frame_length, LONG.slot_length])
        assert position.sample / radio.samples_per_symbol == pytest.approx(symbols, abs=0.25)
    carrier = -radio.carrier_offset if radio.inverted else radio.carrier_offset
    assert reception.counters["carrier_offset_ppm"] == pytest.approx(1e6 * carrier, abs=100)
    assert reception.counters["unlocked_samples"] == 0


@pytest.mark.parametrize(("kind", "carrier"), [("fsk", 0), ("ook", 0.9), ("chirp", -0.4)])
def test_bursts_cost_no_message_and_their_slots_are_counted(kind, carrier):
    burst = Interferer(kind=kind, power_db=20, duty=0.3)
    recording = record(replace(RADIO, carrier_offset=carrier, interferers=(burst,)), ebn0_db=4, frames=4)
    reception = receive(recording)
    assert payloads(reception) == sorted(recording.sent)
    assert 2 <= reception.counters["burst_slots"] < 12 and reception.counters["locks"] == 1
    assert "hit by other transmitters' bursts" in FrontEnd.warnings(reception.counters)[0]


def test_a_stronger_signal_of_another_waveform_does_not_hide_ours():
    ours = record(
        replace(RADIO, carrier_offset=-2.5, samples_per_symbol=12), antennas=4, users=9, ebn0_db=9, frames=2
    )
    other = replace(RADIO, carrier_offset=3, samples_per_symbol=12)
    theirs = record(other, PRESETS["long-scrambled"].waveform, antennas=4, ebn0_db=25, frames=2, seed=1)
    ours.packets = [Samples(start=0, samples=ours.samples + theirs.samples)]
    assert payloads(receive(ours)) == sorted(ours.sent)


@pytest.mark.parametrize("live", [False, True])
def test_a_signal_that_comes_late_and_then_moves_is_followed_however_the_input_is_cut(live):
    first, second = (
        record(replace(RADIO, carrier_offset=carrier), users=[0, 0, 9, 9], antennas=4, ebn0_db=9, seed=seed)
        for seed, carrier in enumerate([1.1, -0.6])
    )
    first.packets = [Samples(start=0, samples=np.vstack([first.samples, second.samples]))]
    whole, pieces = (receive(recording, live=live) for recording in (first, cut(first, 3001)))
    assert payloads(whole) == sorted(first.sent | second.sent)
    assert [(at.sample, at.frame) for _, at in whole.messages] == [
        (at.sample, at.frame) for _, at in pieces.messages
    ]


def test_users_with_their_own_offsets_off_centre_and_beside_a_neighbour():
    model = ChannelModel(user_carrier_offset=0.002, user_timing_offset=4)
    sent = [Population(9).transmit(LONG, frame) for frame in range(2)]
    radio = replace(RADIO, carrier_offset=-0.7, interferers=(NEIGHBOUR,), dc=3, dc_settling=5000)
    runs = simulate_recording(sent, Channel(antennas=8, ebn0_db=4, model=model), radio, 0)
    recording = Recording(LONG, {"samples_per_symbol": 4}, [Samples(start=s, samples=x) for s, x in runs], {})
    reception = receive(recording, user_offsets=OffsetRange(carrier=0.002, timing=4))
    assert payloads(reception) == sorted(payload for frame in sent for payload in frame.payloads)


def test_a_stated_start_and_gaps_are_in_the_sources_samples():
    radio = Impairments(samples_per_symbol=20, start=100.35, carrier_offset=4, gaps=((90_001, 1234),))
    reception = receive(record(radio, ebn0_db=3), decode=False, frame_start=2007)
    assert [slot.sample for slot in reception.slots] == pytest.approx(2007 + 20_480 * np.arange(9), abs=1)
    assert reception.counters["lost_samples"] == 1234


def test_the_tuning_narrows_the_search_and_the_words_are_in_hertz():
    recording = record(replace(RADIO, carrier_offset=1.0434), ebn0_db=3, frames=2)
    known = {"symbol_rate": 100e3, "radio_frequency": 867.9e6}
    counters = receive(recording, decode=False, tune=100e3, **known).counters
    assert counters["carrier_offset_hz"] == pytest.approx(104_340, abs=5)
    assert FrontEnd.summary(counters).startswith("carrier offset +104,3")
    assert counters["carrier_error_ppb"] == pytest.approx(5000, abs=10)
    reception = receive(recording, tune=0, **known)
    assert not reception.messages
    assert "to 86,790 Hz on each side of the stated tuning" in FrontEnd.searched(reception.counters)


@pytest.mark.parametrize("known", [{}, {"symbol_rate": 1e3}])
def test_a_tuning_that_cannot_be_placed_is_refused(known):
    with pytest.raises(InputError, match=r"symbol rate|distance from the centre"):
        front_end(JointReceiver(LONG), samples_per_symbol=4, tune=868e6, **known)


@pytest.mark.parametrize(
    "name", ["off-centre", "strong-neighbour", "crystal-error", "settling-dc", "chirp-burst", "fsk-burst"]
)
def test_another_transmitters_recordings(urasdr, captures, tmp_path, name):
    files = [captures / "radios" / f"{name}.{ending}" for ending in ("sigmf-meta", "truth.jsonl")]
    urasdr("decode", files[0], "--truth", files[1], "--layout", "threads", "--report", "report.json")
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["pupe"] <= 0.04 and not report["false"]
