from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocks import Samples, SlotFramer
from blocks.frontend import SlotSymbols
from txsim import OffsetRange, SlotWindow, Waveform, split_slots
from txsim.pulse import Pulse

PLAIN = Waveform(payload_bits=12, pilot_length=8, data_length=16, slots=2)
REPEATED = replace(PLAIN, repeats=4)
LENGTH = 32
STREAM = (np.arange(1, 2001).reshape(1000, 2) * (1 + 1j)).astype(np.complex64)


def frame(framer, *runs):
    slots = [
        slot for start, stop in runs for slot in framer.work(Samples(start=start, samples=STREAM[start:stop]))
    ]
    return [*slots, *framer.flush()]


def places(slots):
    return [(slot.position.frame, slot.position.slot, slot.dropped) for slot in slots]


def symbols(number, fresh=False):
    return SlotSymbols(start=number * LENGTH, samples=STREAM[:LENGTH], sample=100 + number, fresh=fresh)


@given(st.sampled_from([PLAIN, REPEATED]), st.integers(0, 70), st.lists(st.integers(0, 512), max_size=12))
def test_the_slots_do_not_depend_on_how_the_stream_is_cut(waveform, start, cuts):
    slots = frame(SlotFramer(waveform, start), *pairwise([0, *sorted(cuts), start + 512]))
    frames = STREAM[start : start + 512].reshape(-1, waveform.frame_length, 2)
    expected = np.concatenate([split_slots(waveform, samples) for samples in frames])
    assert np.array_equal([slot.state.received for slot in slots], expected)
    assert [(slot.position.frame, slot.position.slot, slot.position.sample) for slot in slots] == [
        (number, slot, start + number * waveform.frame_length + slot * LENGTH)
        for number in range(len(frames))
        for slot in range(2)
    ]


@given(
    st.sampled_from([PLAIN, REPEATED]),
    st.sets(st.integers(1, 500), max_size=8).filter(lambda s: len(s) % 2 == 0),
)
def test_whatever_is_lost_each_slot_comes_once_and_in_order(waveform, edges):
    edges = [0, *sorted(edges), 768]
    framer = SlotFramer(waveform)
    slots = frame(framer, *zip(edges[::2], edges[1::2], strict=True))
    assert [place[:2] for place in places(slots)] == [divmod(n, 2) for n in range(24 // waveform.repeats)]
    assert framer.counters().get("lost_samples", 0) == sum(edges[2::2]) - sum(edges[1:-1:2])


def test_a_whole_slot_is_not_copied_and_is_due_with_its_last_sample():
    framer = SlotFramer(PLAIN)
    [first] = framer.work(Samples(start=0, samples=STREAM[:40], due=1.0))
    [second] = framer.work(Samples(start=40, samples=STREAM[40:64], due=2.0))
    assert np.shares_memory(first.state.received, STREAM)
    assert (first.position.due, second.position.due) == (1.0, 2.0)


def test_a_gap_is_filled_with_zeros_unless_too_little_is_left():
    framer = SlotFramer(PLAIN)
    slots = frame(framer, (0, 20), (92, 128))
    assert places(slots) == [(0, 0, ""), (0, 1, "gap"), (1, 0, "gap"), (1, 1, "")]
    assert np.array_equal(slots[0].state.received, np.vstack([STREAM[:20], np.zeros((12, 2))]))
    assert framer.counters() == {"lost_samples": 72, "partial_slots": 1}


def test_a_lost_sub_frame_leaves_the_slot_with_fewer_antennas():
    slots = frame(SlotFramer(REPEATED), (0, 64), (96, 256))
    assert [slot.state.received.shape[1] for slot in slots] == [6, 8]


def test_a_huge_gap_is_counted_and_keeps_the_timing():
    framer = SlotFramer(PLAIN)
    runs = [Samples(start=start, samples=STREAM[:64]) for start in (0, 64 * 10**12)]
    slots = [slot for run in runs for slot in framer.work(run)]
    assert places(slots[-2:]) == [(10**12, 0, ""), (10**12, 1, "")]
    assert len(slots) + framer.counters()["unlisted_dropped_slots"] == 2 * 10**12 + 2


@pytest.mark.parametrize(
    ("waveform", "end", "decoded", "counters"),
    [
        (PLAIN, 68, 2, {"cut_off_slots": 1}),
        (PLAIN, 90, 3, {"partial_slots": 1}),
        (REPEATED, 256 + 40, 3, {"partial_slots": 1, "cut_off_slots": 1}),
    ],
)
def test_a_cut_off_end_is_decoded_if_it_can_be_and_reported(waveform, end, decoded, counters):
    framer = SlotFramer(waveform)
    assert [slot.dropped for slot in frame(framer, (0, end))] == [""] * decoded
    assert framer.counters() == counters


def test_a_source_that_begins_again_is_a_new_stream():
    assert places(frame(SlotFramer(PLAIN), (0, 64), (0, 32))) == [(0, 0, ""), (0, 1, ""), (0, 0, "")]


def test_a_jump_from_the_front_end_is_a_loss_unless_the_timing_is_fresh():
    framer = SlotFramer(PLAIN)
    slots = [
        slot for packet in (symbols(1, True), symbols(3), symbols(8, True)) for slot in framer.work(packet)
    ]
    assert places(slots) == [(0, 1, ""), (1, 0, "gap"), (1, 1, ""), (4, 0, "")]
    assert [slot.position.sample for slot in slots] == [101, 103, 103, 108]
    assert framer.counters() == {}


def test_fresh_timing_ends_a_frame_that_is_part_gathered():
    framer = SlotFramer(REPEATED)
    packets = [symbols(number, fresh=number in (0, 16)) for number in (*range(4), *range(16, 24))]
    slots = [slot for packet in packets for slot in framer.work(packet)]
    assert places(slots) == [(0, 0, ""), (0, 1, ""), (2, 0, ""), (2, 1, "")]
    assert [slot.state.received.shape[1] for slot in slots] == [4, 4, 8, 8]


@pytest.mark.parametrize("waveform", [PLAIN, REPEATED])
@pytest.mark.parametrize("rate", [1, 2, 2.5])
def test_windows_reach_across_slots_and_frames_however_the_stream_is_cut(waveform, rate):
    pulse, offsets, end = Pulse(rate), OffsetRange(carrier=0.002, timing=4), round(256 * rate)
    window, step = SlotWindow.of(offsets, pulse), 7
    framer = SlotFramer(waveform, pulse=pulse, user_offsets=offsets)
    slots = frame(framer, *pairwise([*range(0, end, step), end]))
    cuts = [window.cut(STREAM[:end], number * LENGTH * rate, rate, LENGTH) for number in range(8)]
    expected = cuts if waveform is PLAIN else [np.hstack(cuts[0::2]), np.hstack(cuts[1::2])]
    assert [slot.state.window for slot in slots] == [window] * len(expected)
    assert np.allclose([slot.state.received for slot in slots], expected, atol=1e-3 * abs(STREAM[end, 0]))
    assert framer.counters() == {}
