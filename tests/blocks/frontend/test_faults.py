"""The faults of a radio that the synchroniser corrects, and signals that it must not lock on."""

import logging
from dataclasses import replace

import numpy as np
import pytest

from blocks.frontend import FrontEnd, Synchronize, synchronize
from blocks.packets import Samples
from rxchain import JointReceiver
from rxchain.sync import find_signal
from tests.blocks.frontend.recordings import LONG, receive, record, through
from txsim import PRESETS, Impairments
from txsim.channel.noise import complex_normal
from txsim.pulse import Pulse

SHORT, SCRAMBLED = PRESETS["short"].waveform, PRESETS["long-scrambled"].waveform
RADIO = Impairments(start=333.3, samples_per_symbol=2)


def assert_decoded(recording, reception, most_missed=1):
    assert len(reception.missed(recording)) <= most_missed and not reception.false(recording)
    assert (reception.counters["locks"], reception.counters["locks_lost"]) == (1, 0)


@pytest.mark.parametrize("carrier", [1 / 64, 0.0347, -0.22])
def test_a_sidelobe_is_never_taken_for_the_carrier(carrier):
    recording = record(replace(RADIO, carrier_offset=carrier), ebn0_db=10, frames=1)
    found = find_signal(JointReceiver(LONG), Pulse(2), recording.samples)
    assert found.carrier == pytest.approx(carrier, abs=1e-4) and not found.inverted
    assert found.start % 2048 == pytest.approx(666.6, abs=0.2)


def test_a_carrier_beyond_the_search_confirms_none_of_its_sidelobes():
    impairments = replace(RADIO, carrier_offset=0.43, samples_per_symbol=4)
    samples = record(impairments, SHORT, users=60, ebn0_db=15, frames=1).samples
    assert find_signal(JointReceiver(SHORT), Pulse(4), samples) is None


def test_a_stated_start_is_not_confirmed_on_a_sidelobe():
    recording = record(Impairments(carrier_offset=1 / 32), ebn0_db=10, frames=2)
    reception = receive(recording, frame_start=0)
    assert_decoded(recording, reception)
    assert reception.counters["carrier_offset_ppm"] == pytest.approx(31_250, abs=50)


@pytest.mark.parametrize("waveform", [LONG, SCRAMBLED], ids=["plain", "scrambled"])
@pytest.mark.parametrize("inverted", [False, True])
def test_the_spectrum_may_be_either_way_up(waveform, inverted):
    recording = record(replace(RADIO, carrier_offset=0.007, inverted=inverted), waveform, ebn0_db=2, frames=2)
    reception = receive(recording)
    assert_decoded(recording, reception)
    assert reception.counters["carrier_offset_ppm"] == pytest.approx(-7000 if inverted else 7000, abs=50)
    assert ("inverted" in FrontEnd.summary(reception.counters)) == inverted


@pytest.mark.parametrize(("drift", "frame_start"), [(2e-8, None), (-2e-8, 0)])
def test_a_drifting_carrier_is_followed(drift, frame_start):
    recording = record(Impairments(carrier_drift=drift), ebn0_db=2, frames=20)
    reception = receive(recording, frame_start=frame_start)
    assert_decoded(recording, reception, most_missed=3)
    assert reception.counters["carrier_offset_ppm"] == pytest.approx(1e6 * drift * 20 * 3072, abs=60)


def test_phase_noise_is_removed():
    recording = record(replace(RADIO, linewidth=2e-4), ebn0_db=2, frames=5, seed=1)
    reception = receive(recording)
    assert_decoded(recording, reception, most_missed=3)
    assert 80 < reception.counters["linewidth_ppm"] < 400


@pytest.mark.parametrize(
    ("delays", "frame_start"),
    [
        ((0, 0, 0, 0, 1, 1, 1, 1), None),
        ((3.3, 0, 15.9, 7.25, 11.5, 1.1, 9.7, 5), None),
        ((0, 0, 0, 0, 0, 0, 0, 9), 0),
        ((0, 0.4, 0, 0.4, 0, 0.4, 0, 0.4), 0),
    ],
)
def test_each_antennas_delay_is_measured_and_removed(delays, frame_start):
    recording = record(replace(RADIO, start=0, antenna_delays=delays), users=24, ebn0_db=4, frames=2)
    block = Synchronize(JointReceiver(LONG), Pulse(2), frame_start)
    slots = [slot for packet in recording.packets for slot in block.work(packet)]
    assert block.synchronizer.history.delays / 2 == pytest.approx(delays, abs=0.1)
    slots += block.flush()
    found = {payload for slot in slots for payload in JointReceiver(LONG).decode_slot(slot.samples).payloads}
    assert found == recording.sent.keys()


@pytest.mark.parametrize("users", [0, 1, 15])
def test_a_sound_radio_is_found_to_have_no_fault(users):
    counters = receive(record(RADIO, users=users, ebn0_db=10), decode=False).counters
    assert not any(counters[name] for name in ("inverted", "linewidth_ppm", "antenna_delay_millisymbols"))


def test_other_traffic_locks_nothing_and_is_named():
    random = np.random.default_rng(0)
    samples = complex_normal(random, (1500, 1))
    samples[300:1300, 0] += 10 * np.exp(0.2j * np.cumsum(np.repeat(random.choice([-1, 1], 25), 40)))
    block = Synchronize(JointReceiver(SHORT), Pulse())
    assert through(block, [Samples(start=0, samples=samples)]) == []
    assert "something like pilots" in synchronize.no_signal(block.counters())


def test_a_live_stream_with_no_lock_says_so_once(monkeypatch, caplog):
    monkeypatch.setattr(synchronize, "_PATIENCE", 0.0)
    block = Synchronize(JointReceiver(LONG), Pulse(), live=True)
    noise = complex_normal(np.random.default_rng(0), (3, 4096, 2))
    with caplog.at_level(logging.WARNING):
        through(block, [Samples(start=4096 * index, samples=run) for index, run in enumerate(noise)])
    [warning] = caplog.messages
    assert "nothing has locked" in warning and "saw no pilots" in warning


def test_after_a_rewind_the_numbers_go_on_and_no_slot_is_lost():
    samples = record(Impairments(), frames=5).samples
    block = Synchronize(JointReceiver(LONG), Pulse(), frame_start=0)
    slots = [*block.work(Samples(start=0, samples=samples[:9500])), *block.rewind()]
    again = slots[-1].sample + 900
    slots += through(block, [Samples(start=again, samples=samples[again:])])
    assert [(slot.start, slot.sample) for slot in slots] == [(at, at) for at in range(0, 15 * 1024, 1024)]
