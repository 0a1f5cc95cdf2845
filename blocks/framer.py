"""Cuts a stream of symbols into the slots that the receiver decodes."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blocks.frontend.packets import SlotSymbols
from blocks.packets import Samples, Slot, SlotPosition
from blocks.runtime.block import Block, Output
from rxchain.state import SlotState
from txsim._support.arrays import Complexes
from txsim._support.errors import InputError
from txsim.waveform import Waveform

GAP = "gap"  # why the framer drops a slot
_LEAST_SHARE = 1 / 4  # of a slot's samples, for it to be worth decoding
_MOST_DROPS_LISTED = 256  # for one gap; the rest are only counted, so that a huge gap takes no time
_NOTHING = np.empty((0, 0), np.complex64)


@dataclass(slots=True)
class _Piece:
    """One slot of one sub-frame."""

    number: int  # such pieces since the frame start
    sample: int
    symbols: Complexes  # (slot_length, antennas), with zeros for those that were lost
    present: int


class SlotFramer(Block):
    """Samples → Slot. A slot's sub-frames are put side by side, as if they were further antennas.

    The input may be cut anywhere, and a slot that lies within one packet is not copied. A gap keeps the
    timing: a slot with a quarter of its samples left is still decoded, and any other is dropped.
    Frame 0 begins at `frame_start`, or where the front end says if there is one.
    """

    accepts = (Samples,)
    slots = Output(Slot)

    def __init__(self, waveform: Waveform, frame_start: int = 0) -> None:
        if frame_start < 0:
            raise InputError(f"the frame start must be a sample from 0 on, not {frame_start}")
        self.waveform = waveform
        self._counts: Counter[str] = Counter()
        self._cutter = _Cutter(waveform.slot_length, frame_start, self._counts)
        # Slots are numbered frame·S + slot.
        self._gathered: dict[int, list[_Piece]] = {}
        self._next: int | None = None  # the next slot to give out
        self._due = 0.0

    def work(self, packet: Samples) -> Iterator[Slot]:
        self._due = packet.due
        if isinstance(packet, SlotSymbols):
            length = self.waveform.slot_length
            piece = _Piece(packet.start // length, packet.sample, packet.samples, length)
            yield from self._gather(piece, packet.fresh)
            return
        if self._cutter.goes_back(packet.start):
            yield from self.flush()
        for piece in self._cutter.cut(packet.start, np.ascontiguousarray(packet.samples, np.complex64)):
            yield from self._gather(piece)

    def flush(self) -> Iterator[Slot]:
        for piece in self._cutter.finish():
            if self.waveform.repeats == 1 and not self._is_enough([piece]):
                self._counts["cut_off_slots"] += 1
            else:
                yield from self._gather(piece)
        yield from self._cut_short()
        self._next = None

    def counters(self) -> dict[str, int]:
        return dict(self._counts)

    def _gather(self, piece: _Piece, fresh: bool = False) -> Iterator[Slot]:
        slots, repeats = self.waveform.slots, self.waveform.repeats
        frame, within = divmod(piece.number, repeats * slots)
        number, is_last = frame * slots + within % slots, within >= (repeats - 1) * slots
        earliest_open = number if is_last else frame * slots
        if self._next is None or (fresh and (not self._gathered or self._next // slots != frame)):
            yield from self._cut_short()
            self._next = earliest_open
        if self._next < earliest_open:
            yield from self._give_out(range(self._next, earliest_open), piece.sample)
        self._gathered.setdefault(number, []).append(piece)
        if is_last:
            yield self._take(number, piece.sample)
        self._next = earliest_open + is_last

    def _give_out(self, numbers: range, sample: int) -> Iterator[Slot]:
        """The slots that a gap has ended early or swallowed."""
        listed = numbers[: self.waveform.slots + _MOST_DROPS_LISTED]
        if unlisted := numbers.stop - listed.stop:
            self._counts["unlisted_dropped_slots"] += unlisted
        for number in listed:
            yield self._take(number, sample)

    def _cut_short(self) -> Iterator[Slot]:
        """The slots of a frame that will get no more sub-frames."""
        for number in sorted(self._gathered):
            if self._is_enough(self._gathered[number]):
                yield self._take(number, 0)
            else:
                self._counts["cut_off_slots"] += 1
        self._gathered.clear()

    def _take(self, number: int, otherwise_at: int) -> Slot:
        waveform, pieces = self.waveform, self._gathered.pop(number, [])
        frame, slot = divmod(number, waveform.slots)
        sample = pieces[0].sample if pieces else otherwise_at
        position = SlotPosition(frame=frame, slot=slot, sample=sample, due=self._due)
        if not self._is_enough(pieces):
            return Slot(position=position, state=SlotState(received=_NOTHING), dropped=GAP)
        if sum(piece.present for piece in pieces) < waveform.repeats * waveform.slot_length:
            self._counts["partial_slots"] += 1
        # A sub-frame that is lost whole is left out, since antennas of zeros would mislead the receiver.
        received = pieces[0].symbols if len(pieces) == 1 else np.hstack([piece.symbols for piece in pieces])
        return Slot(position=position, state=SlotState(received=received))

    def _is_enough(self, pieces: list[_Piece]) -> bool:
        whole = self.waveform.repeats * self.waveform.slot_length
        return sum(piece.present for piece in pieces) >= _LEAST_SHARE * whole


class _Cutter:
    """Cuts runs of any length into pieces of one length, from the stream's index `origin` on."""

    def __init__(self, length: int, origin: int, counts: Counter[str]) -> None:
        self._length, self._origin, self._counts = length, origin, counts
        self._end: int | None = None
        self._open: _Piece | None = None

    def goes_back(self, start: int) -> bool:
        """Whether the source has begun again."""
        return self._end is not None and start < self._end

    def cut(self, start: int, samples: Complexes) -> Iterator[_Piece]:
        if self._end is not None and start > self._end:
            self._counts["lost_samples"] += start - self._end
        self._end = end = start + len(samples)
        index = max(start, self._origin)
        while index < end:
            number, offset = divmod(index - self._origin, self._length)
            part = samples[index - start :][: self._length - offset]
            if self._open and self._open.number != number:
                yield from self._close()
            if len(part) == self._length:
                yield _Piece(number, index, part, self._length)
            else:
                if self._open is None:
                    zeros = np.zeros((self._length, samples.shape[1]), np.complex64)
                    self._open = _Piece(number, index - offset, zeros, present=0)
                self._open.symbols[offset : offset + len(part)] = part
                self._open.present += len(part)
                if offset + len(part) == self._length:
                    yield from self._close()
            index += len(part)

    def finish(self) -> list[_Piece]:
        self._end = None
        return self._close()

    def _close(self) -> list[_Piece]:
        piece, self._open = self._open, None
        return [] if piece is None else [piece]
