"""Other people's bursts, which are nulled across the antennas in the time and frequency that they take.

A strong user must not be mistaken for one. Its pilots may look like anything, but its data follow them,
and fill the channel evenly. So a burst is power that no such stretch nearby accounts for.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from rxchain.sync.history import History
from txsim._support.arrays import Complexes, Flags, Reals
from txsim.pulse import Pulse
from txsim.waveform import Waveform

_HOP = 16  # symbols from one short transform to the next; a chirp crosses a quarter of the band in two
_CELL = 4  # hops whose power is checked together
_BATCH = 8  # cells that are cleaned together
_JUMP = 1.6  # a cell this much louder than those before it gets a closer look
_CHECKED_VALUES = 512  # of a cell's samples at all antennas
_JUDGED_ANTENNAS = 8
_QUANTILE = 0.25  # of a transform's bins: the level that fills the channel
_STEADY_ENVELOPE = 0.06  # the variance of |x|² over its squared mean. Shaped QPSK has 0.12 or more.
_LOUD_BIN = 3.0  # over the level of the noise and the users
_MOST_DIRECTIONS = 3


class BurstCanceller:
    """Cleans a stream. Samples are held back only after a jump in power, and copied only where it is hit."""

    def __init__(self, waveform: Waveform, pulse: Pulse, origin: int = 0) -> None:
        """Packets that end a whole number of slots after `origin` are given out whole."""
        self._judge = _Judge(waveform, pulse)
        self._cell, self._origin = _CELL * self._judge.hop, origin
        self._input = History()
        self._first = self._next = 0
        self._clean_powers: deque[float] = deque(maxlen=-(-waveform.slot_length // (_CELL * _HOP)))
        self._hits: deque[tuple[int, int]] = deque(maxlen=4096)

    def push(self, start: int, samples: Complexes) -> Iterator[tuple[int, Complexes]]:
        """Take a run (time, antennas) at a stream index, and yield cleaned runs with theirs."""
        if start != self._input.end or not self._input.antennas:
            yield from self.finish()
            self._first = self._next = start
        self._input.append(start, samples)
        yield from self._advance(ended=False)

    def finish(self) -> Iterator[tuple[int, Complexes]]:
        """Yield what is held back."""
        if self._input.antennas:
            yield from self._advance(ended=True)
            self._input.clear()

    def hit(self, start: float, stop: float) -> bool:
        """Whether a burst was taken out between two samples."""
        return any(low < stop and start < high for low, high in self._hits)

    def _advance(self, ended: bool) -> Iterator[tuple[int, Complexes]]:
        cell, hop, end = self._cell, self._judge.hop, self._input.end
        while self._next < end:
            first = self._next - (self._next - self._origin) % cell
            if first == self._next and len(
                samples := self._quiet_cells(first, min((end - first) // cell, 64))
            ):
                stop = first + len(samples)
            elif ended or first + _BATCH * cell + self._judge.ahead * hop <= end:
                stop = min(first + _BATCH * cell, end)
                samples = self._cleaned(first)[self._next - first : stop - first]
            else:
                break
            yield self._next, samples
            self._next = stop
        self._input.forget(self._next - cell - self._judge.behind * hop)

    def _quiet_cells(self, first: int, count: int) -> Complexes:
        """Those of the next cells that come before any jump in power."""
        recent, samples = self._clean_powers, self._input.read(first, first + count * self._cell)
        if not (recent and count) or (self._hits and self._hits[-1][1] == first):
            return samples[:0]
        powers = _powers(samples, count)
        if max(powers) <= _JUMP * min(recent[-1], *powers):
            recent.extend(powers)
            return samples
        for index, power in enumerate(powers):
            if power > _JUMP * max(recent):
                return samples[: index * self._cell]
            recent.append(power)
        return samples

    def _cleaned(self, first: int) -> Complexes:
        judge, length = self._judge, _BATCH * self._cell
        before = judge.behind * judge.hop
        samples = self._input.read(first - before, first + length + judge.ahead * judge.hop)
        batch = slice(judge.behind, judge.behind + _BATCH * _CELL + 1)
        hits = np.zeros(_BATCH * _CELL + 1, bool)
        # The receiver removes a tone that was always there at a lower cost.
        if self._clean_powers or self._hits or not _is_steady_tone(samples[before:]):
            for _ in range(np.clip(samples.shape[1] - 1, 1, _MOST_DIRECTIONS)):
                loud, level = judge.loud_frames(samples)
                if not loud[batch].any():
                    break
                samples, hits = judge.nulled(samples, loud, level), hits | loud[batch]
        samples = samples[before : before + length]
        for index, power in enumerate(_powers(samples, _BATCH)):
            start = first + index * self._cell
            if not hits[index * _CELL : (index + 1) * _CELL + 1].any():
                self._clean_powers.append(power)
            elif not self._first + self._cell <= start <= self._input.end - 3 * self._cell:
                continue  # where a run begins or ends, a neighbour's abrupt edge gets through the filter
            elif self._hits and self._hits[-1][1] == start:
                self._hits[-1] = self._hits[-1][0], start + self._cell
            else:
                self._hits.append((start, start + self._cell))
        return samples


@dataclass(frozen=True)
class _Judge:
    """Works on short transforms that overlap by half. Frame i is centred on sample i·hop."""

    waveform: Waveform
    pulse: Pulse

    @cached_property
    def hop(self) -> int:
        return fft.next_fast_len(round(_HOP * self.pulse.samples_per_symbol))

    @cached_property
    def behind(self) -> int:
        """The frames over which a user's data must fill the channel."""
        return int(np.clip(self.waveform.data_length // _HOP - 1, 3, 15)) | 1

    @cached_property
    def ahead(self) -> int:
        """The frames from a user's first pilot to well within its data."""
        return self._frames(self.waveform.data_start) + self.behind

    def loud_frames(self, samples: Complexes) -> tuple[Flags, float]:
        """The frames that hold a burst, and the least power in a bin that noise and users give."""
        live = samples[:, np.flatnonzero(samples.any(axis=0))[:_JUDGED_ANTENNAS]]
        if not live.size:
            return np.zeros(len(samples) // self.hop + 1, bool), 0.0
        loud, level = self._loud_frames(live)
        if live.shape[1] > 1:  # a weak burst stands out in its own direction
            strongest = np.linalg.eigh((live.conj().T @ live).astype(np.complex128)).eigenvectors[:, -1:]
            loud |= self._loud_frames(live @ strongest.astype(np.complex64))[0]
        return ndimage.maximum_filter1d(loud, 3), level

    def _loud_frames(self, samples: Complexes) -> tuple[Flags, float]:
        frames = self._split(samples)
        powers = _squared(fft.fft(frames * self._window, axis=1)[:, self._channel])
        rank = int(_QUANTILE * powers.shape[1])
        # The mean of that order statistic, if each bin's power is exponential.
        expected = sum(1 / (powers.shape[1] - below) for below in range(rank + 1))
        filled = np.partition(powers, rank, axis=1)[:, rank].mean(axis=1) / expected
        filled = ndimage.median_filter(filled, self.behind, mode="mirror")
        users = np.where(self._has_steady_envelope(frames), 0, filled)
        span = self.behind + self.ahead
        ceiling = ndimage.maximum_filter1d(users, span, origin=self.behind - span // 2, mode="nearest")
        # With few antennas, the pilots of several users can add up in phase, and echoes can tilt the channel.
        margin = (1.4 + 3.5 / math.sqrt(samples.shape[1])) * max(self.waveform.pilot_power_ratio, 1)
        loud = powers.mean(axis=(1, 2)) > margin * ceiling
        return loud, float(filled[filled > 0].min(initial=np.inf))

    def nulled(self, samples: Complexes, loud: Flags, level: float) -> Complexes:
        """Take the strongest direction out of the loud frames, in the bins where it stands out."""
        frames = self._split(samples)
        spectra = fft.fft(frames[loud] * self._window, axis=1)
        strongest = np.vecdot(spectra, spectra).real.argmax(axis=1)
        directions = spectra[np.arange(len(spectra)), strongest][:, None]
        for _ in range(2):  # the power method
            directions = _unit(np.vecdot(spectra, _unit(directions))[:, None] @ spectra)
        beams = np.vecdot(directions, spectra)
        levels = np.full((len(spectra), 1), level)
        if (others := np.count_nonzero(samples.any(axis=0)) - 1) > 0:
            rest = spectra[:, self._channel] - beams[:, self._channel, None] * directions
            levels = _squared(rest).sum(axis=2).mean(axis=1, keepdims=True) / others
        beams[_squared(beams) < _LOUD_BIN * levels] = 0
        bursts = np.zeros(frames.shape, np.complex64)
        bursts[loud] = fft.ifft(beams, axis=1)[:, :, None] * self._window * directions
        overlapped = (bursts[:-1, self.hop :] + bursts[1:, : self.hop]).reshape(samples.shape)
        return np.asarray(samples - overlapped)

    def _has_steady_envelope(self, frames: Complexes) -> Flags:
        """Fast FSK fills the channel too, but pulses have an envelope that moves."""
        if self.pulse.samples_per_symbol == 1:
            return np.zeros(len(frames), bool)
        powers = _squared(frames[:, : self.hop]).astype(np.float64)
        excess = powers.var(axis=1).sum(axis=1) - _STEADY_ENVELOPE * np.square(powers.mean(axis=1)).sum(
            axis=1
        )
        return np.asarray(ndimage.median_filter(excess, self.behind, mode="mirror") < 0)

    def _frames(self, symbols: int) -> int:
        return math.ceil(symbols * self.pulse.samples_per_symbol / self.hop)

    def _split(self, samples: Complexes) -> Complexes:
        """Frames (hops + 1, 2·hop, antennas)."""
        hops = np.pad(samples, ((self.hop, self.hop), (0, 0)))
        hops = hops.reshape(len(hops) // self.hop, self.hop, samples.shape[1])
        return np.concatenate([hops[:-1], hops[1:]], axis=1)

    @cached_property
    def _window(self) -> Reals:
        """Applied twice, its overlapping halves add up to one."""
        return np.sin(np.pi * (np.arange(2 * self.hop) + 0.5) / (2 * self.hop)).astype(np.float32)[:, None]

    @cached_property
    def _channel(self) -> Flags:
        return np.asarray(np.abs(fft.fftfreq(2 * self.hop, 1 / self.pulse.samples_per_symbol)) <= 0.5)


def _is_steady_tone(samples: Complexes) -> bool:
    """Whether a few lines hold nearly all the power that stands above the noise."""
    window = np.hanning(len(samples)).astype(np.float32)[:, None]
    powers = np.sort(_squared(fft.fft(samples[:, :_JUDGED_ANTENNAS] * window, axis=0)).sum(axis=1))
    return bool(powers[-12:].sum() > 0.8 * powers[powers > 10 * np.median(powers)].sum() > powers.sum() / 4)


def _powers(samples: Complexes, cells: int) -> list[float]:
    """The energy at the end of each cell. Many antennas need few samples to show a jump."""
    parts = np.ascontiguousarray(samples).reshape(cells, -1)[:, -_CHECKED_VALUES:].view(np.float32)
    powers: list[float] = np.vecdot(parts, parts).tolist()
    return powers


def _squared(values: Complexes) -> Reals:
    return np.asarray(np.square(values.real) + np.square(values.imag))


def _unit(vectors: Complexes) -> Complexes:
    scaled = vectors / (np.abs(vectors).max(axis=-1, keepdims=True) + np.float32(1e-30))
    return np.asarray(scaled / np.maximum(np.linalg.norm(scaled, axis=-1, keepdims=True), 1))
