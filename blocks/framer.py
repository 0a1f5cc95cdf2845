"""Makes the slots that the receiver decodes, from the front end's or from a stream with known timing."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blocks.frontend.packets import SlotSymbols
from blocks.packets import Samples, Slot, SlotPosition
from blocks.runtime.block import Block, Output
from rxchain.state import SlotState
from rxchain.sync.grid import LEAST_CUT_OFF, LEAST_SHARE, SlotGrid
from rxchain.sync.history import History
from txsim._support.arrays import Complexes
from txsim._support.errors import InputError
from txsim.pulse import Pulse
from txsim.waveform import Waveform
from txsim.window import OffsetRange, SlotWindow

GAP = "gap"  # why the framer drops a slot
_MOST_DROPS_LISTED = 256  # for one gap; the rest are only counted, so that a huge gap takes no time
_NOTHING = np.empty((0, 0), np.complex64)
_UNSHAPED = Pulse()


@dataclass(slots=True)
class _Piece:
    """One slot of one sub-frame."""

    number: int  # such pieces since the frame start
    sample: int
    rows: Complexes  # (rows, antennas), with zeros for those that were lost
    window: SlotWindow | None
    share: float = 1.0  # of the slot that was not lost


class SlotFramer(Block):
    """Samples → Slot. A slot's sub-frames are put side by side, as if they were further antennas.

    The input may be cut anywhere, and a slot that lies within one packet is not copied. A gap keeps the
    timing: a slot with a quarter of its samples left is still decoded, and any other is dropped.
    Frame 0 begins at `frame_start`, or where the front end says if there is one. With no front end,
    `pulse` is the stream's, and `user_offsets` makes each slot a window with a margin on both sides.
    """

    accepts = (Samples,)
    slots = Output(Slot)

    def __init__(
        self,
        waveform: Waveform,
        frame_start: int = 0,
        *,
        pulse: Pulse = _UNSHAPED,
        user_offsets: OffsetRange | None = None,
    ) -> None:
        if frame_start < 0:
            raise InputError(f"the frame start must be a sample from 0 on, not {frame_start}")
        self.waveform = waveform
        self._counts: Counter[str] = Counter()
        self._grid = SlotGrid(waveform, pulse, History(), frame_start, user_offsets or OffsetRange())
        self._uncut = 0  # the next piece to cut from the stream
        # Slots are numbered frame·S + slot.
        self._gathered: dict[int, list[_Piece]] = {}
        self._next: int | None = None  # the next slot to give out
        self._due = 0.0

    def work(self, packet: Samples) -> Iterator[Slot]:
        self._due = packet.due
        if isinstance(packet, SlotSymbols):
            number = packet.start // self.waveform.slot_length
            yield from self._gather(
                _Piece(number, packet.sample, packet.samples, packet.window), packet.fresh
            )
            return
        grid, history = self._grid, self._grid.history
        if packet.start < history.end:  # the source has begun again
            yield from self.flush()
        if history.antennas and packet.start > history.end:
            self._counts["lost_samples"] += packet.start - history.end
        history.append(packet.start, np.ascontiguousarray(packet.samples, np.complex64))
        yield from self._cut_up_to(history.end - grid.reach(0))
        history.forget(grid.bounds(self._uncut)[0] - grid.reach(0))

    def flush(self) -> Iterator[Slot]:
        grid, history = self._grid, self._grid.history
        yield from self._cut_up_to(history.end)
        start, stop = grid.bounds(self._uncut)
        if history.count(start, stop) >= LEAST_CUT_OFF * (stop - start):
            piece = self._piece(self._uncut)
            if self.waveform.repeats == 1 and not self._is_enough([piece]):
                self._counts["cut_off_slots"] += 1
            else:
                yield from self._gather(piece)
        yield from self._cut_short()
        history.clear()
        self._uncut, self._next = 0, None

    def counters(self) -> dict[str, int]:
        return dict(self._counts)

    def _cut_up_to(self, sample: int) -> Iterator[Slot]:
        grid = self._grid
        while (bounds := grid.bounds(self._uncut))[1] <= sample:
            if grid.history.count(*bounds):
                yield from self._gather(self._piece(self._uncut))
            self._uncut = max(self._uncut + 1, math.floor(grid.slot_at(grid.history.next_kept(bounds[1]))))

    def _piece(self, number: int) -> _Piece:
        grid, window = self._grid, self._grid.window(number)
        return _Piece(number, grid.bounds(number)[0], grid.cut(number, window), window, grid.share(number))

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
        if sum(piece.share for piece in pieces) < waveform.repeats:
            self._counts["partial_slots"] += 1
        # A sub-frame that is lost whole is left out, since antennas of zeros would mislead the receiver.
        rows = [piece.rows for piece in pieces if piece.window == pieces[-1].window]
        received = rows[0] if len(rows) == 1 else np.hstack(rows)
        return Slot(position=position, state=SlotState(received=received, window=pieces[-1].window))

    def _is_enough(self, pieces: list[_Piece]) -> bool:
        return sum(piece.share for piece in pieces) >= LEAST_SHARE * self.waveform.repeats
