"""The recent part of a stream, addressed by the stream's own sample index."""

import math
import sys
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from txsim._support.arrays import Complexes
from txsim.pulse import Pulse, rotate


class Rows(Protocol):
    """Samples (time, antennas), in memory or elsewhere."""

    def __len__(self) -> int: ...
    def __getitem__(self, rows: slice, /) -> Complexes: ...


@dataclass(frozen=True)
class Timing:
    """Where a run of symbols lies in a stream, and how far off frequency it is."""

    start: float  # the sample at the centre of the first symbol
    step: float  # samples from one symbol to the next
    carrier: float = 0.0  # cycles a symbol


class History:
    """Runs of samples in rising order. Whatever lies between or beyond them reads as zeros.

    So does all from `horizon` on, and all that is forgotten: what a reader sees then depends on how far
    it has got, and not on how the stream was cut into runs.
    """

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        """Make ready for a new stream."""
        self.antennas = 0
        self.end = 0
        self.horizon = sys.maxsize
        self._floor = -sys.maxsize
        self._starts: list[int] = []
        self._runs: list[Rows] = []

    @property
    def begin(self) -> int:
        """The oldest sample that is kept."""
        return max(self._starts[0], self._floor) if self._starts else self.end

    def append(self, start: int, samples: Complexes) -> None:
        """Add a run (time, antennas) that starts at `end` or later. It is kept, not copied."""
        self._starts.append(start)
        self._runs.append(samples)
        self.antennas, self.end = samples.shape[1], start + len(samples)
        if start <= self._floor:
            self.forget(self._floor)

    def forget(self, before: int) -> None:
        """Let go of all that comes before a sample."""
        self._floor = max(self._floor, before)
        self._drop(max(bisect_right(self._starts, before) - 1, 0))

    def read(self, start: int, stop: int) -> Complexes:
        """Samples (stop - start, antennas), which must not be written to: they may be a view."""
        overlaps = self._parts(start, min(stop, self.horizon))
        parts = [(low, run[low - first : high - first]) for first, run, low, high in overlaps]
        if len(parts) == 1 and len(parts[0][1]) == stop - start:
            return parts[0][1]
        samples = np.empty((stop - start, self.antennas), np.complex64)
        filled = 0
        for low, part in parts:
            samples[filled : low - start] = 0
            filled = low - start + len(part)
            samples[low - start : filled] = part
        samples[filled:] = 0
        return samples

    def symbols(self, pulse: Pulse, timing: Timing, count: int) -> Complexes:
        """Symbols (count, antennas): the carrier offset is taken off, then the pulse is matched."""
        whole = math.floor(timing.start)
        if timing.step == 1 and timing.start == whole:
            return rotate(self.read(whole, whole + count), -timing.carrier)
        low = whole - pulse.margin
        samples = self.read(low, math.ceil(timing.start + count * timing.step) + pulse.margin)
        samples = rotate(samples, -timing.carrier / timing.step)
        return pulse.match(samples, timing.start - low, timing.step, count)

    def count(self, start: int, stop: int) -> int:
        """How many of the samples in a range are kept."""
        return sum(high - low for _, _, low, high in self._parts(start, stop))

    def next_kept(self, sample: int) -> int:
        """The first kept sample from this one on, or `end`."""
        return next((low for _, _, low, _ in self._parts(sample, self.end)), self.end)

    def last_kept(self, before: int) -> int:
        """The last kept sample before this one, or the one before `begin`."""
        index = bisect_left(self._starts, before) - 1
        return self.begin - 1 if index < 0 else min(self._starts[index] + len(self._runs[index]), before) - 1

    def _drop(self, count: int) -> None:
        del self._starts[:count], self._runs[:count]

    def _parts(self, start: int, stop: int) -> Iterator[tuple[int, Rows, int, int]]:
        """Each run that meets a range: its start, itself, and the bounds of the overlap."""
        for index in range(max(bisect_right(self._starts, start) - 1, 0), bisect_left(self._starts, stop)):
            first, run = self._starts[index], self._runs[index]
            low, high = max(first, start, self._floor), min(first + len(run), stop)
            if low < high:
                yield first, run, low, high
