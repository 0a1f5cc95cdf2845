"""Checks against the signal the gaps that a recorder's times only imply, since those may be a host's."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Literal

from blocks import CaptureSource, SlotFramer, front_end
from blocks.formats import Capture, Gap
from blocks.formats.capture import unknown_losses
from blocks.runtime.block import Block, Packet
from flowgraphs.runs.settings import Timing
from rxchain import Receiver

_SEARCHED_SLOTS = (6, 48)  # on each side of a gap: the second only if the first gave no lock
_MOST_CHECKED = 16  # gaps; the rest are taken to be like these
_CLOCK_ERROR = 1e-4  # between the recorder and the transmitters

Verdict = Literal["lost", "nothing lost", "unknown"]


def check_gaps(capture: Capture, receiver: Receiver[Any], timing: Timing) -> Capture:
    """The capture with only those of its estimated gaps that the slots' timing on both sides bears out."""
    if not capture.estimated_gaps or capture.length is None:
        return capture
    edges = [0, *(gap.sample for gap in capture.gaps), capture.length]
    verdicts: dict[int, Verdict] = {}
    for before, gap, after in zip(edges, capture.gaps, edges[2:], strict=False):
        if gap.sample in capture.estimated_gaps and len(verdicts) < _MOST_CHECKED:
            verdicts[gap.sample] = _judge(capture, receiver, timing, gap, range(before, after))
    usual: Verdict = next(iter(verdicts.values())) if len(set(verdicts.values())) == 1 else "unknown"
    verdicts = {sample: verdicts.get(sample, usual) for sample in sorted(capture.estimated_gaps)}
    breaks = [sample for sample, verdict in verdicts.items() if verdict == "unknown"]
    capture.warnings += unknown_losses(capture.name, "the signal does not bear out the jump in time", breaks)
    unproven = {sample for sample, verdict in verdicts.items() if verdict != "lost"}
    return replace(capture.without_gaps(unproven), estimated_gaps=frozenset())


def _judge(capture: Capture, receiver: Receiver[Any], timing: Timing, gap: Gap, around: range) -> Verdict:
    slot = receiver.waveform.slot_length * timing.samples_per_symbol
    reaches = [round(slots * receiver.waveform.repeats * slot) for slots in _SEARCHED_SLOTS]

    def slot_starts(excerpts: Iterable[range]) -> list[int]:
        found = (_slot_starts(capture, receiver, timing, excerpt) for excerpt in dict.fromkeys(excerpts))
        return next(filter(None, found), [])

    before = slot_starts(range(max(around.start, gap.sample - reach), gap.sample) for reach in reaches)
    after = before and slot_starts(
        range(gap.sample, min(around.stop, gap.sample + reach)) for reach in reaches
    )
    if not after:
        return "unknown"
    stored = after[0] - before[-1]
    symbols = 0.5 + (timing.user_offsets.timing if timing.user_offsets else 0)

    def fits(samples: int) -> bool:
        error = abs((samples + slot / 2) % slot - slot / 2)
        return error <= symbols * timing.samples_per_symbol + 1 + _CLOCK_ERROR * samples

    if fits(stored + gap.lost) and not (fits(stored) and gap.lost < slot / 2):
        return "lost"
    return "nothing lost" if fits(stored) else "unknown"


def _slot_starts(capture: Capture, receiver: Receiver[Any], timing: Timing, excerpt: range) -> list[int]:
    """The file indices of the slots that a blind search finds in a run with no gap."""
    front = front_end(receiver, **vars(replace(timing, frame_start=None)))
    packets: Iterable[Any] = CaptureSource(capture, start=excerpt.start, stop=excerpt.stop).packets()
    with contextlib.ExitStack() as stack:
        for block in (*front.blocks, SlotFramer(receiver.waveform)):
            packets = _through(stack.enter_context(contextlib.closing(block)), packets)
        starts = [capture.file_index(slot.position.sample) for slot in packets if not slot.dropped]
    return [start for start in starts if excerpt.start < start < excerpt.stop]


def _through(block: Block, packets: Iterable[Packet]) -> Iterator[Packet]:
    for packet in packets:
        given = block.work(packet)
        yield from [given] if isinstance(given, Packet) else given or ()
    yield from block.flush() or ()
