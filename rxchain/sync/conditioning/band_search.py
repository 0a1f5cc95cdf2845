"""The search of a whole band: the spectrum proposes carriers, and decoded messages confirm one."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rxchain.receiver import Receiver
from rxchain.sync.acquisition.search import Found, find_signal
from rxchain.sync.conditioning.bursts import BurstCanceller
from rxchain.sync.conditioning.conversion import Band, DownConverter
from rxchain.sync.conditioning.spectrum import CoarseCarrier, Periodogram, coarse_carriers, periodogram
from rxchain.sync.history import History
from txsim._support.arrays import Complexes
from txsim.waveform import Waveform
from txsim.window import OffsetRange

_PERIOD = 4096  # symbols from one survey to the next, unless a frame's repeats need more
_STRETCHES = 4  # spectra in a period
_SHORT, _LONG = 2, 8  # periods that a survey looks at: mostly, and now and then for faint signals
_MOST_BYTES = 256 << 20  # of a long survey's samples
_MOST_TRIALS = 4  # in one survey
_SAME_PLACE = 0.1  # of the symbol rate
_CARRIER_RANGE = 0.02, 0.06  # the least and the most that a trial scans
_LIVE_TRIALS, _TRIALS_EARNED = 16.0, 0.125  # a live stream's token bucket: its size, and a period's tokens


class Channeliser:
    """A down-converter, and the burst canceller behind it."""

    def __init__(self, waveform: Waveform, band: Band, carrier: float = 0.0, origin: int = 0) -> None:
        self.converter = DownConverter(band, carrier)
        self.canceller = BurstCanceller(waveform, band.pulse, origin)

    def push(self, start: int, samples: Complexes) -> Iterator[tuple[int, Complexes]]:
        """Take a run (time, antennas) at the source's index, and yield runs at the channel's."""
        for run in self.converter.push(start, samples):
            yield from self.canceller.push(*run)

    def finish(self) -> Iterator[tuple[int, Complexes]]:
        """Yield what is held back."""
        for run in self.converter.finish():
            yield from self.canceller.push(*run)
        yield from self.canceller.finish()

    def hit(self, start: int, stop: int) -> bool:
        """Whether a burst was taken out between two of the source's samples."""
        decimation = self.converter.band.decimation
        return self.canceller.hit(start / decimation, stop / decimation)


@dataclass
class _Period:
    """The source's runs from one survey to the next."""

    number: int
    runs: list[tuple[int, Complexes]] = field(default_factory=list)
    spectra: list[Periodogram] | None = None


@dataclass
class _Refusal:
    """A place that gave no message. While its spectrum stays, it is tried ever more seldom."""

    frequency: float
    surveys: int = 0  # that have seen it since


class BandSearch:
    """Keeps a source's latest samples, and looks for the signal in them when asked.

    Frequencies are in parts of the symbol rate. With `near`, only carriers within `reach` of it are tried,
    and those within reach of its mirror image, where swapped I and Q would put the signal.
    """

    def __init__(
        self,
        receiver: Receiver[Any],
        band: Band,
        user_offsets: OffsetRange | None = None,
        near: float = 0.0,
        reach: float = math.inf,
        live: bool = False,
    ) -> None:
        self.receiver, self.band, self.user_offsets = receiver, band, user_offsets
        self.near, self.reach = near, reach
        waveform = receiver.waveform
        symbols = max(_PERIOD, waveform.frame_length if waveform.repeats > 1 else 2 * waveform.slot_length)
        self.period = round(symbols * band.samples_per_symbol)  # in the source's samples
        self.trials = 0
        self.refused: float | None = None  # the likeliest place of the last survey that found nothing there
        self._periods: deque[_Period] = deque()
        self._refusals: list[_Refusal] = []
        self._surveys = 0
        self._tokens = self._most_tokens = _LIVE_TRIALS if live else math.inf

    def keep(self, start: int, samples: Complexes) -> Iterator[tuple[int, Complexes]]:
        """Take a run (time, antennas) with no copy, and yield it cut at the ends of periods."""
        while len(samples):
            count = min(self.period - start % self.period, len(samples))
            self._keep(start, samples[:count])
            yield start, samples[:count]
            start, samples = start + count, samples[count:]

    def _keep(self, start: int, samples: Complexes) -> None:
        periods, number = self._periods, start // self.period
        if periods and start < periods[-1].runs[-1][0] + len(periods[-1].runs[-1][1]):
            periods.clear()  # the source has begun again
        if not periods or periods[-1].number != number:
            periods.append(_Period(number))
            most = np.clip(_MOST_BYTES // (self.period * samples[0].nbytes), _SHORT + 1, _LONG)
            while periods[0].number <= number - most:
                periods.popleft()
        periods[-1].runs.append((start, samples))
        periods[-1].spectra = None

    def runs_from(self, sample: int) -> Iterator[tuple[int, Complexes]]:
        """What is kept from a sample on."""
        for start, samples in (run for period in self._periods for run in period.runs):
            if start + len(samples) > sample:
                yield max(start, sample), samples[max(sample - start, 0) :]

    def rest(self) -> None:
        """The signal is being received, so only the last periods can be of use."""
        self._surveys = 0
        while len(self._periods) > _SHORT + 1:
            self._periods.popleft()

    def survey(self, last_chance: bool = False, since: int = 0, known: float | None = None) -> Found | None:
        """A signal after a sample, other than at a `known` carrier. It is given in the source's terms."""
        self._surveys += 1
        self._tokens = min(self._tokens + _TRIALS_EARNED, self._most_tokens)
        thorough = last_chance or self._surveys % _LONG == 0
        periods = list(self._periods)[0 if thorough else -_SHORT :]
        periods = [period for period in periods if (period.number + 1) * self.period > since]
        spectra = [spectrum for period in periods for spectrum in self._spectra(period)]
        candidates = [found for found in coarse_carriers(self.band, spectra) if self._is_wanted(found, known)]
        seen = [(candidate, self._refusal(candidate)) for candidate in candidates]
        self._refusals = [refusal for _, refusal in seen]
        trials = 0
        for candidate, refusal in seen:
            # A burst may have only begun at the first trial, so the second follows at once.
            due = refusal.surveys < _SHORT or (thorough and (refusal.surveys // _LONG).bit_count() <= 1)
            if (due or last_chance) and (trials == _MOST_TRIALS or self._tokens < 1):
                continue
            refusal.surveys += 1
            if due or last_chance:
                trials, self._tokens = trials + 1, self._tokens - 1
                if found := self.trial(candidate, max(since, periods[0].number * self.period)):
                    return found
        self.refused = candidates[0].frequency if candidates else self.refused
        return None

    def _spectra(self, period: _Period) -> list[Periodogram]:
        if period.spectra is None:
            samples, step = _joined(period.runs)[1], self.period // _STRETCHES
            stretches = (samples[first : first + step] for first in range(0, len(samples), step))
            period.spectra = [periodogram(self.band, stretch) for stretch in stretches]
        return period.spectra

    def _is_wanted(self, candidate: CoarseCarrier, known: float | None) -> bool:
        if known is not None and abs(self.band.wrapped(candidate.frequency - known)) < _range(candidate):
            return False
        distances = (self.band.wrapped(candidate.frequency - near) for near in (self.near, -self.near))
        return min(map(abs, distances)) <= self.reach

    def _refusal(self, candidate: CoarseCarrier) -> _Refusal:
        for refusal in self._refusals:
            if abs(self.band.wrapped(refusal.frequency - candidate.frequency)) < _SAME_PLACE:
                return replace(refusal)
        return _Refusal(candidate.frequency)

    def channel(self, carrier: float, since: int = 0) -> tuple[int, float, Complexes]:
        """What is kept, tuned near a carrier: where it starts in the source, the mixer, and its samples."""
        channeliser = Channeliser(self.receiver.waveform, self.band, carrier)
        runs = [tuned for run in self.runs_from(since) for tuned in channeliser.push(*run)]
        start, samples = _joined([*runs, *channeliser.finish()])
        return round(start * self.band.decimation), channeliser.converter.carrier, samples

    def trial(self, candidate: CoarseCarrier, since: int = 0) -> Found | None:
        """Search one place for pilots, and decode there."""
        self.trials += 1
        band, (start, tuned, samples) = self.band, self.channel(candidate.frequency, since)
        if len(samples) < self.receiver.waveform.slot_length * band.pulse.samples_per_symbol:
            return None
        found = find_signal(self.receiver, band.pulse, samples, _range(candidate), self.user_offsets)
        if found is None:
            return None
        carrier = band.wrapped(tuned + found.carrier)
        return replace(found, start=start + found.start * band.decimation, carrier=carrier)


def _range(candidate: CoarseCarrier) -> float:
    """How far the true carrier may lie from a coarse one."""
    return float(np.clip(3 * candidate.error, *_CARRIER_RANGE))


def _joined(runs: list[tuple[int, Complexes]]) -> tuple[int, Complexes]:
    """One run, with zeros in the gaps."""
    history = History()
    for run in runs:
        history.append(*run)
    return history.begin, np.ascontiguousarray(history.read(history.begin, history.end))
