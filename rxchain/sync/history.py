"""The recent part of a stream, addressed by the stream's own sample index."""

import math
import sys
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy import fft

from txsim._support.arrays import Complexes, Reals
from txsim.pulse import RESAMPLER_REACH, Pulse, rotate
from txsim.window import SlotWindow


class Rows(Protocol):
    """Samples (time, antennas), in memory or elsewhere."""

    def __len__(self) -> int: ...
    def __getitem__(self, rows: slice, /) -> Complexes: ...


@dataclass(slots=True)
class SymbolTiming:
    """Where a run of symbols lies in a stream, and how far off frequency it is."""

    start: float  # the sample at the centre of the first symbol
    step: float  # samples from one symbol to the next
    carrier: float = 0.0  # cycles a symbol, once the spectrum is upright
    inverted: bool = False  # I and Q are exchanged, so the samples must be conjugated

    @property
    def stream_carrier(self) -> float:
        """The carrier as it lies in the stream."""
        return -self.carrier if self.inverted else self.carrier

    @property
    def is_on_samples(self) -> bool:
        """Whether each symbol is one of the samples, so that no filter is needed."""
        return self.step == 1 and self.start % 1 == 0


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
        self.delays: Reals | None = None  # (antennas,): the samples by which each is late, from 0 on
        self._floor = -sys.maxsize
        self._unbroken_from = 0  # there is no gap between this sample and the end
        self._starts: list[int] = []
        self._runs: list[Rows] = []

    @property
    def begin(self) -> int:
        """The oldest sample that is kept."""
        return max(self._starts[0], self._floor) if self._starts else self.end

    def append(self, start: int, samples: Complexes) -> None:
        """Add a run (time, antennas) that starts at `end` or later. It is kept, not copied."""
        if start > self.end:
            self._unbroken_from = start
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

    def symbols(self, pulse: Pulse, timing: SymbolTiming, count: int) -> Complexes:
        """Symbols (count, antennas): the carrier offset is taken off, then the pulse is matched."""
        if timing.is_on_samples:
            return self._baseband(timing, int(timing.start), int(timing.start) + count)
        low = math.floor(timing.start) - pulse.margin
        samples = self._baseband(timing, low, math.ceil(timing.start + count * timing.step) + pulse.margin)
        return pulse.match(samples, timing.start - low, timing.step, count)

    def window(self, window: SlotWindow, timing: SymbolTiming, slot_length: int) -> Complexes:
        """The rows (rows, antennas) of the window around a slot, with the carrier offset taken off."""
        reach = window_reach(window, timing)
        low = math.floor(timing.start) - reach
        samples = self._baseband(timing, low, math.ceil(timing.start + slot_length * timing.step) + reach)
        return (
            samples
            if timing.is_on_samples
            else window.cut(samples, timing.start - low, timing.step, slot_length)
        )

    @property
    def delay_reach(self) -> int:
        """The samples past the end of a range that aligning the antennas reads."""
        return 0 if self.delays is None else math.ceil(self.delays.max()) + RESAMPLER_REACH

    def count(self, start: int, stop: int) -> int:
        """How many of the samples in a range are kept."""
        if self._floor <= start >= self._unbroken_from and stop <= self.end:
            return stop - start
        return sum(high - low for _, _, low, high in self._parts(start, stop))

    def next_kept(self, sample: int) -> int:
        """The first kept sample from this one on, or `end`."""
        return next((low for _, _, low, _ in self._parts(sample, self.end)), self.end)

    def last_kept(self, before: int) -> int:
        """The last kept sample before this one, or the one before `begin`."""
        index = bisect_left(self._starts, before) - 1
        return self.begin - 1 if index < 0 else min(self._starts[index] + len(self._runs[index]), before) - 1

    def _baseband(self, timing: SymbolTiming, start: int, stop: int) -> Complexes:
        samples = self.read(start, stop) if self.delays is None else self._aligned(self.delays, start, stop)
        return rotate(samples.conj() if timing.inverted else samples, -timing.carrier / timing.step)

    def _aligned(self, delays: Reals, start: int, stop: int) -> Complexes:
        samples = self.read(start - RESAMPLER_REACH, stop + self.delay_reach)
        size = fft.next_fast_len(len(samples))
        spectrum = fft.fft(samples, size, axis=0) * advance_filters(tuple(delays), size)
        return fft.ifft(spectrum, axis=0, overwrite_x=True)[RESAMPLER_REACH:][: stop - start]

    def _drop(self, count: int) -> None:
        del self._starts[:count], self._runs[:count]

    def _parts(self, start: int, stop: int) -> Iterator[tuple[int, Rows, int, int]]:
        """Each run that meets a range: its start, itself, and the bounds of the overlap."""
        for index in range(max(bisect_right(self._starts, start) - 1, 0), bisect_left(self._starts, stop)):
            first, run = self._starts[index], self._runs[index]
            low, high = max(first, start, self._floor), min(first + len(run), stop)
            if low < high:
                yield first, run, low, high


def window_reach(window: SlotWindow, timing: SymbolTiming) -> int:
    """The samples on each side of a slot that its window is made from."""
    filter_reach = 0 if timing.is_on_samples else RESAMPLER_REACH / window.samples_per_symbol
    return math.ceil((window.margin + filter_reach) * timing.step)


@lru_cache(maxsize=4)
def advance_filters(delays: tuple[float, ...], size: int) -> Complexes:
    """The spectra (size, antennas) of filters that undo delays of so many samples."""
    return np.exp(2j * np.pi * np.outer(fft.fftfreq(size), delays)).astype(np.complex64)
