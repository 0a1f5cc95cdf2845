"""Gaps, silence, restarts, stated starts, and the same outcome however the stream is cut."""

from dataclasses import replace

import numpy as np
import pytest

from blocks.frontend import FrontEnd, front_end
from blocks.packets import Samples
from rxchain import JointReceiver
from rxchain.sync.acquisition.scan import Scanner
from tests.blocks.frontend.recordings import LONG, receive, record, through
from txsim import PRESETS, Impairments, InputError

SHORT = PRESETS["short"].waveform
DRIFTING = Impairments(start=300.4, carrier_offset=0.007, samples_per_symbol=2, clock_drift_ppm=40)


def missed_slots(recording, reception):
    """The slots, counted from the stream's start, that lost more than one message."""
    places = [recording.sent[payload] for payload in reception.missed(recording)]
    return {
        frame * recording.waveform.slots + slot for frame, slot in places if places.count((frame, slot)) > 1
    }


def test_a_recorded_gap_keeps_the_timing_and_the_numbers():
    recording = record(replace(DRIFTING, gaps=((9000, 300), (13_000, 8000))), frames=5)
    reception = receive(recording)
    assert (reception.counters["locks"], reception.counters["lost_samples"]) == (1, 8300)
    assert [slot.start // 1024 for slot in reception.slots] == [0, 1, 2, 3, 4, 5, 10, 11, 12, 13, 14]
    assert missed_slots(recording, reception) <= {6, 7, 8, 9}


def test_a_slot_that_has_only_its_pilots_left_is_not_decoded():
    slots = receive(record(Impairments(gaps=((4 * 1024 + 512, 512),))), decode=False).slots
    assert [slot.start // 1024 for slot in slots] == [0, 1, 2, 3, 5, 6, 7, 8]


def test_gaps_with_no_record_may_come_close_together():
    recording = record(replace(DRIFTING, silent_gaps=((13_200, 333), (25_000, 91))), users=24, frames=7)
    reception = receive(recording)
    assert reception.counters["locks_lost"] == 2
    assert missed_slots(recording, reception) <= {6, 11, 12}


def test_a_huge_gap_takes_no_time():
    recording = record(Impairments(), frames=4)
    recording.packets[2].start += 3072 * 10**9
    slots = receive(recording, decode=False, frame_start=0).slots
    assert [slot.start // 1024 for slot in slots] == [*range(8), *range(3 * 10**9 + 8, 3 * 10**9 + 12)]


@pytest.mark.parametrize(("lost", "live"), [(2, False), (512, False), (777, True)])
def test_after_a_gap_with_no_record_only_the_slots_that_it_touched_are_lost(lost, live):
    recording = record(replace(DRIFTING, silent_gaps=((13_200, lost),)), frames=6)
    reception = receive(recording, live=live)
    assert (reception.counters["locks"], reception.counters["locks_lost"]) == (2, 1)
    assert missed_slots(recording, reception) <= {6}
    assert len({payload for payload, _ in reception.messages}) == len(reception.messages)
    assert np.all(np.diff([slot.start for slot in reception.slots]) > 0)


def test_a_loss_of_whole_slots_moves_the_frame_start():
    waveform = replace(PRESETS["single"].waveform, slots=3, repeats=4)
    impairments = Impairments(start=50, silent_gaps=((20_000, 4 * 640),))
    recording = record(impairments, waveform, users=12, antennas=1, ebn0_db=12, frames=16)
    found = {payload: position.slot for payload, position in receive(recording).messages}
    last = {payload: slot for payload, (frame, slot) in recording.sent.items() if frame > 12}
    assert sum(found.get(payload) == slot for payload, slot in last.items()) >= 0.9 * len(last)


def test_a_source_that_starts_again_is_searched_again():
    recording, second = record(DRIFTING, frames=2), record(replace(DRIFTING, start=77), frames=2, seed=1)
    recording.packets += second.packets
    recording.sent |= second.sent
    reception = receive(recording)
    assert len(reception.missed(recording)) <= 1
    assert [slot.start // 1024 for slot in reception.slots] == list(range(12))


def test_silence_is_ordinary():
    recording = record(DRIFTING, SHORT, users=[20] * 2 + [0] * 15 + [20] * 2, ebn0_db=2)
    reception = receive(recording)
    assert (reception.counters["locks"], len(reception.slots)) == (1, 1 + 19 * 16)
    assert len(reception.missed(recording)) <= 2


def test_on_a_file_it_goes_back_for_the_slots_before_the_lock(monkeypatch):
    recording = record(DRIFTING, SHORT, users=20, ebn0_db=2, frames=12)
    scan = Scanner.scan

    def blind_at_first(self, history, start, *arguments):
        result = scan(self, history, start, *arguments)
        return result if start > 40_000 else replace(result, scores=0 * result.scores, bursts=[])

    monkeypatch.setattr(Scanner, "scan", blind_at_first)
    on_file, live = receive(recording), receive(recording, decode=False, live=True)
    assert len(on_file.missed(recording)) <= 5 and on_file.counters["unlocked_samples"] == 0
    assert live.counters["unlocked_samples"] == pytest.approx(live.slots[0].sample, abs=400)
    assert live.slots[0].sample > 20_000


def test_a_long_stream_of_noise_is_mostly_not_scanned(monkeypatch):
    scanned, scan = [], Scanner.scan
    monkeypatch.setattr(Scanner, "scan", lambda *arguments: scanned.append(arguments[3]) or scan(*arguments))
    assert not receive(record(Impairments(), users=0, antennas=2, frames=400), live=True).slots
    assert 0 < sum(scanned) < 1200 / 5


def test_invalid_samples_cost_at_most_their_slots():
    recording = record(replace(DRIFTING, dc=1, gain_spread_db=6), frames=4)
    recording.packets[0].samples[700:900] = np.nan
    recording.packets[2].samples[1000, 3] = np.inf
    recording.packets[3].samples[1000, 2] = 1e9
    reception = receive(recording)
    assert (reception.counters["invalid_samples"], reception.counters["locks"]) == (201, 1)
    assert all(np.isfinite(slot.samples).all() for slot in reception.slots)
    assert missed_slots(recording, reception) <= {0, 4, 6}


@pytest.mark.parametrize("waveform", [LONG, replace(SHORT, group_powers=(1, 2))])
def test_the_slots_do_not_depend_on_how_the_stream_is_cut(waveform):
    impairments = replace(DRIFTING, dc=1, gain_spread_db=3, silent_gaps=((17_000, 99),))
    recording = record(impairments, waveform, frames=5, ebn0_db=2)
    samples, outcomes = recording.samples, []
    for size in (len(samples), 333):
        recording.packets = [
            Samples(start=at, samples=samples[at : at + size]) for at in range(0, len(samples), size)
        ]
        slots = receive(recording, decode=False).slots
        outcomes.append([(slot.start, slot.sample, slot.samples.tobytes()) for slot in slots])
    assert outcomes[0] == outcomes[1] != []


@pytest.mark.parametrize("users", [0, 15])
def test_a_clean_stream_with_a_stated_start_passes_untouched(users):
    recording = record(Impairments(start=500), users=users, frames=12)
    samples = recording.samples
    recording.packets = [Samples(start=0, samples=samples)]
    reception = receive(recording, decode=False, frame_start=500)
    assert [slot.sample for slot in reception.slots] == list(range(500, len(samples), 1024))
    assert np.array_equal(np.vstack([slot.samples for slot in reception.slots]), samples[500:])
    assert FrontEnd.warnings(reception.counters) == [] and FrontEnd.summary(reception.counters) == ""


def test_a_live_slot_leaves_with_the_packet_that_ends_it():
    samples = record(Impairments(), users=[15] * 4 + [0] * 2).samples
    level, synchronize = front_end(JointReceiver(LONG), frame_start=0, live=True).blocks
    for start in range(0, len(samples), 1024):
        packets = level.work(Samples(start=start, samples=samples[start : start + 1024], due=start))
        slots = [(slot.start, slot.due) for packet in packets for slot in synchronize.work(packet)]
        assert start < 6 * 1024 or slots == [(start, start)]


def test_a_stated_start_still_gets_its_carrier_drift_and_levels():
    recording = record(
        replace(DRIFTING, start=0, dc=2, gain_spread_db=6, dead_antennas=1), users=[0, 0, 9, 9, 9]
    )
    reception = receive(recording, frame_start=0)
    assert {payload: (at.frame, at.slot) for payload, at in reception.messages} == recording.sent
    assert "+0.70" in FrontEnd.summary(reception.counters) or "+0.69" in FrontEnd.summary(reception.counters)
    assert FrontEnd.warnings(reception.counters)[0].startswith("Dead antennas left out: 1.")


def test_a_wrong_stated_start_is_obeyed_and_pointed_out():
    reception = receive(record(Impairments()), decode=False, frame_start=300)
    assert [slot.sample % 1024 for slot in reception.slots] == [300] * 8
    assert "not at the stated frame start" in FrontEnd.warnings(reception.counters)[0]
    assert reception.counters["cut_off_slots"] == 1


@pytest.mark.parametrize("length", [0, 1, 1500])
@pytest.mark.parametrize("fill", [0, 1, np.nan])
def test_tiny_and_constant_streams_give_nothing(length, fill):
    level, synchronize = front_end(JointReceiver(LONG), samples_per_symbol=2).blocks
    packet = Samples(start=0, samples=np.full((length, 2), fill, np.complex64))
    assert through(synchronize, through(level, [packet])) == []


def test_a_negative_frame_start_is_refused():
    with pytest.raises(InputError, match="frame start"):
        front_end(JointReceiver(LONG), frame_start=-1)
