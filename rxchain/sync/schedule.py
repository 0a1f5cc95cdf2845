"""When to doubt a lock, and when a search is worth its cost."""

import math
from dataclasses import dataclass

import numpy as np

from rxchain.sync.metric import SIGNIFICANT
from txsim._support.arrays import Complexes
from txsim.waveform import Waveform

_USUAL = (0.65, 1.8)  # a slot cut at the wrong place keeps at most about half of its metric
_COLLAPSE = 0.35
_MEMORY = 32  # slots


@dataclass
class LockDetector:
    """Compares the sync metric with what it has been. Silence and a wrong timing both lower it."""

    usual: float = 0.0
    slots: int = 0  # since the metric was last as usual, or since the last search
    total: float = 0.0

    def trusts(self, metric: float) -> bool:
        """Add a slot. True if the slots in doubt, this one included, are as usual on average."""
        self.slots, self.total = self.slots + 1, self.total + metric
        mean = self.total / self.slots
        if not (self.hears_signal and _USUAL[0] * self.usual < mean < _USUAL[1] * self.usual):
            return False
        self.usual += (mean - self.usual) * min(self.slots / _MEMORY, 1)
        self.restart()
        return True

    @property
    def hears_signal(self) -> bool:
        """Whether the slots in doubt hold more than noise."""
        return self.total > SIGNIFICANT * math.sqrt(self.slots)

    @property
    def collapsed(self) -> bool:
        """Whether the metric has fallen further than a change of load mostly takes it."""
        return self.total < _COLLAPSE * self.usual * self.slots

    def restart(self) -> None:
        """Begin a new count."""
        self.slots, self.total = 0, 0.0


@dataclass
class TokenBucket:
    """Arithmetic operations to spend on searching. It bounds the time spent, and needs no clock."""

    capacity: float
    income: float  # for each symbol of the stream
    spent: float = 0.0

    @property
    def empty(self) -> bool:
        """A search may overdraw the bucket, and the next then waits."""
        return self.spent >= self.capacity

    def earn(self, symbols: int) -> None:
        """So much more of the stream has passed."""
        self.spent = max(self.spent - symbols * self.income, 0)


@dataclass
class ChangeDetector:
    """Notices a rise in received power, which is cheap to measure and needs no timing: a CUSUM test."""

    quiet: float = 0.0  # the recent mean of the log power
    slots: int = 0
    evidence: float = 0.0  # in standard deviations

    def rises(self, samples: Complexes) -> bool:
        """Take one slot's samples (time, antennas)."""
        if not 0 < (energy := float(np.vdot(samples, samples).real)) < math.inf:
            return False
        power = math.log(energy)
        if self.slots >= 8:
            self.evidence = max(self.evidence + (power - self.quiet) * math.sqrt(samples.size) - 0.8, 0)
        self.slots += 1
        self.quiet += (power - self.quiet) / min(self.slots, _MEMORY)
        if self.evidence < 5:
            return False
        self.evidence = 0
        return True


class Schedule:
    """After how many slots a search is due. Searches grow longer, to find ever weaker signals."""

    def __init__(self, waveform: Waveform) -> None:
        length, frame = waveform.slot_length, waveform.repeats * waveform.slots
        repeated = waveform.repeats > 1
        # Only two frames are sure to hold a whole one.
        self.shortest = max(math.ceil(2048 / length) + 1, 2 * frame if repeated else 0)
        self.longest = max(self.shortest, min(32768 // length, 64), 8)
        self.waited = 0  # slots in doubt, since the last rise in power if there was one
        self.roused = False  # by a rise in power
        self._second = min(max(self.shortest, self.longest // 4), self.longest)
        # A loss of whole slots leaves the metric as it was, and under repetition moves the frame start.
        self._longest_interval = 32 * frame if repeated else 8192
        self._interval = self._until_recheck = self._longest_interval

    def settle(self) -> None:
        """No slot is in doubt any more."""
        self.waited, self.roused = 0, False

    def rouse(self) -> None:
        """The power has risen: begin again with a short search, unless one is coming anyway."""
        if self.waited >= (self.longest if self.roused else self._second):
            self.waited = 1
        self.roused = True

    def search_due(self, patient: bool) -> bool:
        """Count a slot in doubt. With patience, the first and shortest search is left out."""
        self.waited += 1
        self.roused = self.roused and self.waited <= self.longest
        first = self._second if patient else self.shortest
        return self.waited in (first, self._second) or self.waited % self.longest == 0

    def start_rechecks(self, stated: bool) -> None:
        """A new lock is checked again soon, and then ever less often, unless the user has vouched for it."""
        self._interval = self._until_recheck = self._longest_interval if stated else self.shortest

    def recheck_due(self, convenient: bool) -> bool:
        """Count a slot that looked right."""
        self._until_recheck -= 1
        if self._until_recheck > 0 or not convenient:
            return False
        self._interval = self._until_recheck = min(4 * self._interval, self._longest_interval)
        return True
