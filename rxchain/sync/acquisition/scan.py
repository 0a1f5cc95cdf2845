"""The blind search over slot timing, carrier offset and clock drift."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter

from rxchain.sync.acquisition.dyadic import carrier_weights, contiguous_sums, lag_products, scattered_sums
from rxchain.sync.history import History, SymbolTiming
from rxchain.sync.metric import has_sidelobes, noise_spread, pilot_duration, pilot_span, pilot_times
from rxchain.sync.tracking.tracker import MAX_CLOCK_DRIFT, Candidate
from rxchain.tones import find_tones, stream_without_tones
from txsim._support.arrays import Complexes, Reals
from txsim.encoder import scrambler
from txsim.pulse import Pulse
from txsim.waveform import Waveform
from txsim.window import OffsetRange

CARRIER_RANGE = 0.01  # cycles a symbol
_INTERLEAVED_LAGS = 256  # farther pairs of an interleaved pilot would need a finer grid of carriers
_SCRAMBLED_LAGS = 64  # the cost grows with their square, and the score only with their root
_PLATEAU = 128  # symbols
_STARTS_AT_ONCE = 2048
_RIVAL_SHARE, _RIVAL_DISTANCE = 0.75, 2.0  # of the best score, and below it


@dataclass(frozen=True, kw_only=True)
class Scan:
    """The scores of one stretch of a stream, in standard deviations of noise."""

    scores: Reals  # (carriers, starts)
    steps: Reals  # (carriers, starts): the samples a symbol that scored best
    carriers: Reals  # cycles a symbol
    starts: Reals  # samples; they span one slot in the middle of the stretch
    threshold: float  # which noise rarely passes
    bursts: list[float]  # the samples at which single slots stand out clearly, in order
    tones: tuple[float, ...]
    inverted: bool
    slots: int  # that were searched
    slot_length: int

    def candidate(self, carrier: int, start: int) -> Candidate:
        """Synchronous users in one cell of the grid."""
        step, offset = float(self.steps[carrier, start]), float(self.carriers[carrier])
        return Candidate(
            SymbolTiming(float(self.starts[start]), step, offset, self.inverted),
            OffsetRange(),
            float(self.scores[carrier, start]) / self.threshold,
            self.tones,
            drift_spread=min(1 / (self.slots * self.slot_length), Candidate.drift_spread),
        )

    def candidates(self, offsets: OffsetRange, most: int) -> list[Candidate]:
        """The best centre for users with these offsets, however poor, and its close rivals."""
        cells = (
            offsets.carrier / (self.carriers[1] - self.carriers[0]),
            offsets.timing * len(self.starts) / self.slot_length,
        )
        scan = replace(self, scores=self._smoothed(cells)) if offsets else self
        scores, found = scan.scores.copy(), list[Candidate]()
        carriers, starts = (1 + round(2 * each) for each in cells)
        least = min(_RIVAL_SHARE * scores.max(), scores.max() - _RIVAL_DISTANCE)
        while len(found) < most and scores.max() >= least:
            carrier, start = divmod(int(scores.argmax()), scores.shape[1])
            found.append(replace(scan.candidate(carrier, start), offsets=offsets))
            neighbours = np.arange(start - starts, start + starts + 1) % scores.shape[1]
            scores[max(carrier - carriers, 0) : carrier + carriers + 1, neighbours] = -np.inf
        return found

    def _smoothed(self, cells: tuple[float, float]) -> Reals:
        """The scores of users who are spread over so many cells to each side."""
        smooth = gaussian_filter(self.scores, [0.6 * each for each in cells], mode=("constant", "wrap"))
        # Many users gain by their number, and one alone keeps the score that it had.
        independent = max(2 * cells[0] / 3, 1) * max(cells[1] * self.slot_length / len(self.starts), 1)
        return smooth * max(math.sqrt(independent), self.scores.max() / (smooth.max() + 1e-30))


@dataclass(frozen=True)
class Scanner:
    """Scores every start, to half a symbol, and every carrier by the sync metric."""

    waveform: Waveform
    pulse: Pulse
    carrier_range: float = CARRIER_RANGE

    @property
    def lags(self) -> int:
        """Only symbols that are closer than this are compared."""
        duration = pilot_duration(self.waveform)
        if has_sidelobes(self.waveform):
            return duration
        return min(duration, _SCRAMBLED_LAGS if self.waveform.groups == 1 else _INTERLEAVED_LAGS)

    @property
    def carrier_step(self) -> float:
        """The worst offset from the grid keeps four fifths of the score."""
        return 1 / (3 * self.lags)

    @cached_property
    def carriers(self) -> Reals:
        """The grid, in cycles a symbol."""
        each_side = max(math.ceil(self.carrier_range / self.carrier_step - 0.25), 1)
        return np.arange(-each_side, each_side + 1) * self.carrier_step

    @property
    def phases(self) -> int:
        """The starts that are tried in each symbol."""
        return 1 if self.pulse.samples_per_symbol == 1 else 2

    def cost(self, antennas: int) -> float:
        """Roughly the arithmetic operations for each symbol scanned."""
        length, pilots = self.waveform.pilot_length, len(pilot_times(self.waveform))
        contiguous, scattered = 16 * length * self.waveform.bits_per_pilot, 4 * pilots * length * self._shifts
        sums = len(self.carriers) * (contiguous if has_sidelobes(self.waveform) else scattered)
        return self.phases * (5e4 + 24 * antennas * (self.lags + antennas + 32) + sums)

    def scan(
        self, history: History, start: int, slots: int, carrier: float = 0.0, inverted: bool = False
    ) -> Scan:
        """Search around a carrier for the slots that begin within so many slot lengths of a sample."""
        rate, length = self.pulse.samples_per_symbol, self.waveform.slot_length
        count = slots * length
        firsts = (start + phase * rate / self.phases for phase in range(self.phases))
        timings = (SymbolTiming(first, rate, carrier, inverted) for first in firsts)
        streams = [history.symbols(self.pulse, timing, count + length) for timing in timings]
        tones = find_tones(streams[0])
        streams = _whitened([_limited(stream_without_tones(stream, tones)) for stream in streams])
        antennas = streams[0].shape[1]
        single = np.stack([self._scores(stream, count) for stream in streams], axis=2)
        single = single.reshape(len(self.carriers), -1)
        scores, drifts = _fold(single, slots, self.phases)
        # One strong slot among empty ones is judged alone, against the higher threshold that this needs.
        threshold = self._threshold(antennas, slots)
        single_threshold = self._threshold(antennas, 1) + 1
        alone = single.reshape(len(single), slots, -1).max(axis=1) + (threshold - single_threshold)
        scores = np.where(alone > threshold, np.maximum(alone, scores), scores)
        bursts = _separate_peaks(single.max(axis=0), 1.5 * single_threshold, (length - 2) * self.phases)
        starts = start + rate * (slots // 2 * length + np.arange(length * self.phases) / self.phases)
        return Scan(
            scores=scores,
            steps=rate * (1 + drifts),
            carriers=carrier + self.carriers,
            starts=starts,
            threshold=threshold,
            bursts=[start + rate * burst / self.phases for burst in bursts],
            tones=tuple(tone + carrier for tone in tones),
            inverted=inverted,
            slots=slots,
            slot_length=length,
        )

    def _scores(self, symbols: Complexes, count: int) -> Reals:
        """The sync metric (carriers, count) of a slot that starts at each symbol, over its neighbours'."""
        size = -(-count // max(count // _STARTS_AT_ONCE, 1))
        span = pilot_span(self.waveform)
        tiles = [symbols[top : min(top + size, count) + span - 1] for top in range(0, count, size)]
        sums = np.hstack([self._sums(tile) for tile in tiles])
        return _without_plateaus(sums) / np.float32(noise_spread(self._effective_rows, symbols.shape[1]))

    def _sums(self, symbols: Complexes) -> Reals:
        starts, length = len(symbols) - pilot_span(self.waveform) + 1, self.waveform.pilot_length
        products, weights = lag_products(symbols, self.lags), carrier_weights(self.carriers, self.lags)
        # Without a floor, the filter's faint tail at the edge of a gap would score like a pilot.
        powers = np.maximum(products[0, 0], 0.1 * symbols.shape[1])
        pilots = pilot_times(self.waveform)
        if has_sidelobes(self.waveform):
            sums = contiguous_sums(products, weights)
            sums /= np.convolve(powers, np.ones(length, np.float32), "valid") ** 2 / length
            return np.sum([sums[:, first : first + starts] for first in pilots[:, 0]], axis=0)
        windows = np.lib.stride_tricks.sliding_window_view(powers, starts)
        turns = np.rint(np.angle(scrambler(self.waveform)) * 2 / np.pi).astype(np.int64)
        parts = [
            scattered_sums(products, weights, at, turns[at], self._shifts, starts)
            / windows[at].sum(axis=0) ** 2
            for at in pilots
        ]
        return length * np.sum(parts, axis=0)

    @property
    def _shifts(self) -> int:
        """The terms of a pilot's dyadic autocorrelation that are summed."""
        return self.lags if self.waveform.groups == 1 else self.waveform.pilot_length

    @cached_property
    def _effective_rows(self) -> float:
        """The rows of all pilots, less what the pairs that are left out would add to the variance."""
        pilots = pilot_times(self.waveform)
        if self.waveform.groups == 1:
            return len(pilots) * self.lags
        gaps = np.abs(pilots[:, :, None] - pilots[:, None, :64])
        return pilots.size * float(np.mean(gaps < self.lags)) ** 2

    def _threshold(self, antennas: int, slots: int) -> float:
        """With few antennas the noise has a long tail: one row's energy alone can be very large."""
        tail = 16 / antennas
        outlier = (tail + math.sqrt(2 * tail)) ** 2 / noise_spread(self._effective_rows, antennas)
        return 4.3 + (1 + min(0.6 * outlier, 3.5)) / math.sqrt(slots)


def _whitened(streams: list[Complexes]) -> list[Complexes]:
    """Undo correlated noise, and leave out the directions that hold nothing."""
    sample = streams[0][:: max(len(streams[0]) // 8192, 1)]
    powers, directions = np.linalg.eigh((sample.conj().T @ sample).astype(np.complex128))
    if not (kept := powers > 1e-5 * powers[-1]).any():
        return streams
    whitener = (directions[:, kept] * np.sqrt(len(sample) / powers[kept])).astype(np.complex64)
    return [stream @ whitener for stream in streams]


def _limited(symbols: Complexes) -> Complexes:
    """Limit each symbol's power, so that neither impulses nor the range of float32 matter."""
    norms = np.sqrt(np.vecdot(symbols, symbols).real)
    if not norms.any():
        return symbols
    typical = np.median(norms[norms > 0])
    return symbols * (1 / np.maximum(norms / 4, typical))[:, None]


def _without_plateaus(sums: Reals) -> Reals:
    """Take off a running mean along the starts: pilots give a sharp peak, but DC or a tone a plateau."""
    padded = np.pad(sums, ((0, 0), (_PLATEAU // 2, _PLATEAU // 2)), "reflect")
    running = np.cumsum(padded, axis=1, dtype=np.float64)
    return sums - ((running[:, _PLATEAU:] - running[:, :-_PLATEAU]) / _PLATEAU).astype(np.float32)


def _separate_peaks(scores: Reals, least: float, distance: int) -> list[int]:
    """The places of the scores above `least` that have no higher one of them within a distance."""
    scores, places = scores.copy(), []
    while scores[place := int(scores.argmax())] > least:
        places.append(place)
        scores[max(place - distance + 1, 0) : place + distance] = -np.inf
    return sorted(places)


def _fold(single: Reals, slots: int, phases: int) -> tuple[Reals, Reals]:
    """Add up the slots' scores along the best line of drift: the sums and the drifts (carriers, starts)."""
    by_slot = single.reshape(len(single), slots, -1)
    period = by_slot.shape[2]
    # From one drift to the next, the slots at either end move by half a symbol.
    step = phases / (slots * period)
    each_side = round(MAX_CLOCK_DRIFT / step)
    drifts = np.array(sorted(np.arange(-each_side, each_side + 1) * step, key=abs))
    sums = np.zeros((len(drifts), len(single), period), np.float32)
    for total, drift in zip(sums, drifts, strict=True):
        for slot in range(slots):
            total += np.roll(by_slot[:, slot], -round((slot - slots // 2) * period * drift), axis=1)
    return sums.max(axis=0) / math.sqrt(slots), drifts[sums.argmax(axis=0)]
