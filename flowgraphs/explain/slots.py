"""Picks one slot out of a simulation or a recording, with what was sent in it."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from blocks import RunOptions, Sink, Slot
from blocks.formats import Capture
from flowgraphs.explain.explanation import Explanation, explain_slot
from flowgraphs.runs import Scenario, Timing
from flowgraphs.runs.graphs import framed
from rxchain import Receiver
from rxchain.receiver import decode_rows
from txsim import InputError, Waveform, read_truth, simulate_slots


def explain_simulated(scenario: Scenario, receiver: Receiver[Any], frame: int, slot: int) -> Explanation:
    _check_slot(scenario.waveform, slot)
    sent, slots, window = simulate_slots(
        scenario.waveform, scenario.population, scenario.channel, frame, scenario.seed
    )
    payloads = [payload for payload, place in zip(sent.payloads, sent.slots, strict=True) if place == slot]
    return explain_slot(receiver, slots[slot], window, payloads)


def explain_recorded(
    capture: Capture, receiver: Receiver[Any], timing: Timing, frame: int, slot: int, truth: Path | None
) -> Explanation:
    """The slot that `urasdr decode` would give this number."""
    _check_slot(receiver.waveform, slot)
    messages = None if truth is None else list(read_truth(truth, receiver.waveform.payload_bits))
    stream = framed(capture, receiver, timing)
    picker = _SlotPicker(frame, slot, stream.graph.stop)
    stream.graph.connect(stream.slots, picker)
    stream.graph.run(options=RunOptions(layout="threads"))
    state = picker.picked().state
    if messages is None:
        return explain_slot(receiver, state.received, state.window)
    place = frame, slot
    if timing.frame_start is None or capture.metadata.frame_start not in (None, timing.frame_start):
        # The truth numbers its slots from another start, so the decoded payloads must say which this is.
        decoded = set(decode_rows(receiver, state.received, state.window).payloads)
        places = Counter((each.frame, each.slot) for each in messages if each.payload in decoded)
        if not places:
            raise InputError(
                f"nothing decoded in this slot is in {truth}, and the frame start is unknown, so the slot "
                "cannot be found there: give --frame-start, or leave out --truth"
            )
        place = places.most_common(1)[0][0]
    sent = [each.payload for each in messages if (each.frame, each.slot) == place]
    return explain_slot(receiver, state.received, state.window, sent)


def _check_slot(waveform: Waveform, slot: int) -> None:
    if slot >= waveform.slots:
        raise InputError(f"--slot must be from 0 to {waveform.slots - 1} on this waveform, not {slot}")


class _SlotPicker(Sink):
    """Keeps one slot, and then stops the stream."""

    accepts = (Slot,)

    def __init__(self, frame: int, slot: int, stop: Callable[[], None]) -> None:
        self._wanted, self._stop = (frame, slot), stop
        self._latest: Slot | None = None

    def work(self, slot: Slot) -> None:
        if self._latest is None or _place(self._latest) < self._wanted:
            self._latest = slot
        if _place(slot) >= self._wanted:
            self._stop()

    def picked(self) -> Slot:
        if self._latest is None:
            raise InputError("no slot was found in the capture: `urasdr inspect` shows what it holds")
        if (place := _place(self._latest)) != self._wanted:
            raise InputError(
                "the capture has no such slot: the nearest is --frame {} --slot {}".format(*place)
            )
        if self._latest.dropped:
            raise InputError(f"that slot cannot be decoded ({self._latest.dropped}): choose another")
        return self._latest


def _place(slot: Slot) -> tuple[int, int]:
    return slot.position.frame, slot.position.slot
