"""The digital down-converter: a mixer, a channel filter and a decimator, as one fast convolution."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.special import ndtr

from rxchain.sync.history import History
from txsim._support.arrays import Complexes, Indices, Reals
from txsim._support.errors import InputError
from txsim.pulse import DEFAULT_ROLLOFF, MAX_SAMPLES_PER_SYMBOL, Pulse

_MOST_SAMPLES_PER_SYMBOL = 1e6
_MOST_UNDECIMATED = 8  # samples a symbol; up to here, the matched filter alone is cheaper
_TRANSFORM = 512  # symbols; the mixer's frequency is a whole number of its bins
_REACH = 32  # symbols, where the filter's response is down by over 100 dB
# The filter's edge is a Gaussian step. It is down by 6 dB at the guard, and by 80 dB 0.075 further out.
_GUARD, _EDGE = 0.06, 0.02  # in parts of the symbol rate
_SLACK = 0.25  # more on each side while there is no neighbour: as far as the synchroniser finds a carrier
_GLANCE, _GLANCED_ANTENNAS = 64, 4  # symbols at the end of a block, in which neighbours are looked for
_GLANCE_INTERVAL = 4  # blocks
_LOUD_NEIGHBOUR = 3.0  # the power density outside the channel, over that inside


@dataclass(frozen=True)
class Band:
    """How a source samples the spectrum. Frequencies are in parts of the symbol rate."""

    samples_per_symbol: float = 1.0
    rolloff: float = DEFAULT_ROLLOFF

    def __post_init__(self) -> None:
        Pulse(1, self.rolloff)
        rate, least = self.samples_per_symbol, 1 + self.rolloff
        if rate != 1 and not least <= rate <= _MOST_SAMPLES_PER_SYMBOL:
            raise InputError(
                f"samples per symbol must be 1 (no pulse shaping), or from {least:g} (1 + the roll-off) "
                f"to {_MOST_SAMPLES_PER_SYMBOL:,.0f}, not {rate:g}"
            )

    @property
    def shaped(self) -> bool:
        """Whether the signal has a pulse shape, and so leaves a part of the band free."""
        return self.samples_per_symbol > 1

    @property
    def cutoff(self) -> float:
        """Half the width of the channel filter."""
        return (1 + self.rolloff) / 2 + _GUARD if self.shaped else math.inf

    @cached_property
    def decimation(self) -> float:
        """The source's samples for each of the converter's: a whole number, or a half."""
        if self.samples_per_symbol <= _MOST_UNDECIMATED:
            return 0.5 if 1 < self.samples_per_symbol < 2 else 1
        most = int(self.samples_per_symbol / max(2, 2 * (self.cutoff + _SLACK + 5 * _EDGE)))
        return next(factor for factor in range(most, 0, -1) if fft.next_fast_len(factor) == factor)

    @cached_property
    def pulse(self) -> Pulse:
        """The pulse in the converter's output."""
        return Pulse(self.samples_per_symbol / self.decimation, self.rolloff)

    @property
    def source_pulse(self) -> Pulse:
        """The pulse in the source's samples, as nearly as a pulse can be."""
        rate = min(self.samples_per_symbol, MAX_SAMPLES_PER_SYMBOL)
        return Pulse(rate if rate >= 2 else 1, self.rolloff)

    def wrapped(self, frequency: float) -> float:
        """The alias of a frequency that lies within the band."""
        return math.remainder(frequency, self.samples_per_symbol)


class DownConverter:
    """y[n] = Σ_t h[nD − t]·x[t]·exp(−2πj·f·t), for the decimation D. It has no delay, and keeps gaps.

    The noise keeps its density. Until a neighbour shows, the filter leaves room for a carrier that is off,
    and a stream that needs neither mixing nor decimating passes untouched.
    """

    def __init__(self, band: Band, carrier: float = 0.0) -> None:
        self.band = band
        rate = band.pulse.samples_per_symbol
        # Both are even, so that they also come to whole samples of a source at half the rate.
        self._size = 2 * fft.next_fast_len(math.ceil(_TRANSFORM * rate / 2))
        self._reach = 2 * math.ceil(_REACH * rate / 2)
        self._hop = self._size - 2 * self._reach
        self._shift = round(band.wrapped(carrier) * self._size / rate)
        self.carrier = self._shift * rate / self._size
        self._plain = not self._shift and band.decimation == 1
        self._narrow = False
        self._response = self._filter(band.cutoff + _SLACK)
        self._input = History()
        self._first = self._next = 0  # the run's first input, and the next output

    @property
    def slack(self) -> float:
        """How far the signal may lie from the mixer's carrier before the filter cuts into it."""
        return _GUARD / 2 if self._narrow else math.inf if self._plain else _SLACK

    def push(self, start: int, samples: Complexes) -> Iterator[tuple[int, Complexes]]:
        """Take a run (time, antennas) at the source's index, and yield runs at the output's."""
        if self._plain and not self.band.shaped:
            yield start, samples
            return
        if start != self._input.end or not self._input.antennas:
            yield from self.finish()
            self._first, self._next = start, math.ceil(start / self.band.decimation)
        self._input.append(start, samples)
        complete = math.floor(self._input.end / self.band.decimation) - self._reach
        yield from self._convert(complete // self._hop * self._hop)

    def finish(self) -> Iterator[tuple[int, Complexes]]:
        """Yield the rest, as if zeros followed."""
        if self._input.antennas:
            yield from self._convert(math.ceil(self._input.end / self.band.decimation))
            self._input.clear()

    def _convert(self, stop: int) -> Iterator[tuple[int, Complexes]]:
        firsts = range(self._next // self._hop * self._hop, stop, self._hop) if self._next < stop else ()
        for first in firsts:
            end = min(first + self._hop, stop)
            due = (
                self._source_index(first - self._hop) <= self._first
                or first // self._hop % _GLANCE_INTERVAL == 0
            )
            if due and self.band.shaped and not self._narrow and self._has_neighbour(end):
                self._plain, self._narrow, self._response = False, True, self._filter(self.band.cutoff)
            if not self._plain:
                yield self._next, self._filtered(first)[self._next - first : end - first]
            else:
                yield self._next, self._input.read(self._next, end)
            self._next = end
        self._input.forget(self._source_index(self._next - self._hop - self._reach))

    def _source_index(self, output: int) -> int:
        return math.floor(output * self.band.decimation)

    def _filtered(self, first: int) -> Complexes:
        """One hop of the output, by overlap-save."""
        start, length = self._source_index(first - self._reach), self._source_index(self._size)
        spectrum = fft.fft(self._input.read(start, start + length), axis=0, norm="ortho")
        bins, response = self._response
        phase = np.complex64(np.exp(-2j * np.pi * (self._shift * start % length) / length))
        passed = np.zeros((self._size, spectrum.shape[1]), np.complex64)
        passed[bins] = spectrum[(bins + self._shift) % length] * (response * phase)[:, None]
        output: Complexes = fft.ifft(passed, axis=0, norm="ortho", overwrite_x=True)
        return output[self._reach : -self._reach]

    def _filter(self, cutoff: float) -> tuple[Indices, Reals]:
        """The bins that pass, counted from the carrier's, and the gain of each."""
        band, count = self.band, min(self._size, self._source_index(self._size))
        bins = np.arange(-(count // 2), count - count // 2)
        if band.decimation < 1:  # the images of an interpolated stream begin at the edge of its band
            cutoff = min(cutoff, band.samples_per_symbol / 2 - 2 * _EDGE)
        gains = ndtr((cutoff - np.abs(bins) * band.pulse.samples_per_symbol / self._size) / _EDGE)
        return bins[gains > 1e-7], gains[gains > 1e-7].astype(np.float32)

    def _has_neighbour(self, end: int) -> bool:
        window, outside = self._glance
        samples = self._input.read(end - len(window), end)[:, :_GLANCED_ANTENNAS]
        spectrum = fft.fft(samples * window, axis=0)
        return bool(np.vecdot(spectrum, spectrum).real @ outside > 0)

    @cached_property
    def _glance(self) -> tuple[Reals, Reals]:
        """A window, and weights on its power spectrum whose sum is positive if a neighbour is loud."""
        rate = self.band.samples_per_symbol
        length = fft.next_fast_len(round(_GLANCE * rate))
        distances = np.abs((fft.fftfreq(length, 1 / rate) - self.carrier + rate / 2) % rate - rate / 2)
        inside = distances <= self.band.cutoff
        passed = ~inside & (self._plain | (distances < self.band.cutoff + _SLACK + 5 * _EDGE))
        weights = passed / max(passed.sum(), 1) - _LOUD_NEIGHBOUR * inside / inside.sum()
        return np.hanning(length).astype(np.float32)[:, None], weights
