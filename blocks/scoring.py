"""Sinks that compare what was decoded with what was sent. The truth goes no further than these.

A dropped slot's messages are missed. Scoring ends at the first slot that an interrupt has cut off.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from blocks.packets import DecodedSlot
from blocks.runtime.block import Sink
from blocks.runtime.slots import INTERRUPTED
from blocks.simulation import Sent
from txsim.files import SentMessage
from txsim.scoring import Score
from txsim.users import Transmission
from txsim.waveform import Waveform


class Scorer(Sink):
    """Scores a simulation, and forgets each frame once it has. Connect both the users and the messages."""

    accepts = (Sent, DecodedSlot)

    def __init__(self) -> None:
        self.score = Score()
        self._sent: dict[int, Transmission] = {}
        self._decoded: defaultdict[int, list[DecodedSlot]] = defaultdict(list)
        self._interrupted = False

    def work(self, packet: Sent | DecodedSlot) -> None:
        if isinstance(packet, Sent):
            frame = packet.transmission.frame
            self._sent[frame] = packet.transmission
        else:
            self._interrupted |= packet.dropped == INTERRUPTED
            if self._interrupted:
                return
            frame = packet.position.frame
            self._decoded[frame].append(packet)
        sent, slots = self._sent.get(frame), self._decoded.get(frame)
        if sent and slots and slots[-1].position.slot == sent.waveform.slots - 1:
            self._score_up_to(frame)

    def _score_up_to(self, last: int) -> None:
        """Earlier frames that never came out whole are scored as they stand."""
        for frame in [frame for frame in self._sent if frame <= last]:
            decoded = [payload for slot in self._decoded.pop(frame, []) for payload in slot.payloads]
            self.score.add_frame(self._sent.pop(frame).payloads, decoded)


class TruthScorer(Sink):
    """Scores a recording against its truth file, of which it keeps 20 bytes for each message.

    A message must be in its own frame, unless timing is `blind`: then its payload alone counts. A looped
    recording repeats after `period` frames, or when blind after that many samples. The score reaches as far
    as the stream has; set `ended` once that is the recording's end, and the rest of the truth is missed.
    """

    accepts = (DecodedSlot,)

    def __init__(
        self,
        truth: Iterable[SentMessage],
        waveform: Waveform,
        *,
        blind: bool = False,
        period: int | None = None,
    ) -> None:
        self.ended = False
        self._slots, self.blind, self._period = waveform.slots, blind, period
        rows = (
            (self._key(frame, payload), frame * self._slots + min(slot, self._slots - 1))
            for frame, slot, payload in truth
            if blind or period is None or frame < period
        )
        table = np.fromiter(rows, [("key", np.int64), ("slot", np.int64)])
        table.sort()
        self._keys, self._places = table["key"].copy(), table["slot"].copy()  # a place is frame·S + slot
        self._hits = np.zeros(len(table), np.int32)  # kept at the first of equal keys
        self._past = Score()  # the earlier passes' misses, and the earlier frames' false messages
        self._pass = 0
        self._interrupted = False
        self._frame: int | None = None
        self._decoded = self._false = 0  # in that frame
        self._reach = -1  # the last place that has come; when blind, the slots since the last hit, less one

    @property
    def score(self) -> Score:
        score = replace(self._past)
        if self._frame is not None:
            score.add_decoded(self._decoded, self._false)
        self._add_misses(score, whole=self.ended)
        return score

    def work(self, packet: DecodedSlot) -> None:
        self._interrupted |= packet.dropped == INTERRUPTED
        if self._interrupted:
            return
        position = packet.position
        passes = (position.sample if self.blind else position.frame) // self._period if self._period else 0
        if passes > self._pass:
            self._add_misses(self._past, whole=True)
            self._pass, self._hits[:] = passes, 0
        if position.frame != self._frame:
            if self._frame is not None:
                self._past.add_decoded(self._decoded, self._false)
            self._frame, self._decoded, self._false = position.frame, 0, 0
        frame = position.frame % self._period if self._period else position.frame
        hits = self._mark([self._key(frame, payload) for payload in packet.payloads])
        self._decoded += len(packet.payloads)
        self._false += len(packet.payloads) - hits
        if self.blind:
            self._reach = -1 if hits else self._reach + 1
        else:
            self._reach = frame * self._slots + position.slot

    def _key(self, frame: int, payload: str) -> int:
        return hash(payload if self.blind else (frame, payload))

    def _mark(self, keys: list[int]) -> int:
        if not (keys and len(self._keys)):
            return 0
        wanted = np.array(keys)
        rows = self._keys.searchsorted(wanted)
        rows = rows[self._keys.take(rows, mode="clip") == wanted]
        self._hits[rows] += 1
        return len(rows)

    def _add_misses(self, score: Score, whole: bool) -> None:
        firsts = self._keys.searchsorted(self._keys)
        # When blind, a payload that was sent in three frames must be decoded three times.
        found = self._hits[firsts] > (np.arange(len(firsts)) - firsts if self.blind else 0)
        reach = self._reach + (int(self._places[found].max(initial=-1)) + 1 if self.blind else 0)
        counted = whole | (self._places <= reach)
        _, frames = np.unique(self._places[counted] // self._slots, return_inverse=True)
        for sent, hits in zip(np.bincount(frames), np.bincount(frames, found[counted]), strict=True):
            score.add_sent(int(sent), missed=int(sent - hits))
