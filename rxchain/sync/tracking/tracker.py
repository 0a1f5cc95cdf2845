"""Following the slot timing and the carrier offset, from the pilots alone."""

import math
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

from rxchain.sync.acquisition.scan import Peak, Scanner
from rxchain.sync.grid import SlotGrid
from rxchain.sync.history import History, Timing
from rxchain.sync.metric import pilot_duration, pilot_span, pilot_times, sync_metric
from rxchain.sync.tracking.kalman import KalmanFilter
from rxchain.tones import without_tones
from txsim._support.arrays import Complexes
from txsim.pulse import rotate
from txsim.window import OffsetRange

TIMING_PROBE = 0.25  # symbols early and late
SIGNIFICANT = 4.0  # standard deviations of noise
_LONGEST_BATCH = 64  # slots
_LONGEST_REST = 128  # slots between the measurements of a pinned tracker


@dataclass
class _Probes:
    """Measurements that are added up until together they stand out from the noise."""

    slots: int = 0
    level: float = 0.0
    probed: float = 0.0  # the part of `level` from slots that were probed
    moment: float = 0.0  # Σ level·time over those
    early: float = 0.0
    late: float = 0.0
    lower: float = 0.0
    higher: float = 0.0


class Tracker(SlotGrid):
    """Says where each slot lies. Slots are numbered from one that starts at the sample `origin`."""

    def __init__(self, scanner: Scanner, history: History, peak: Peak) -> None:
        super().__init__(scanner.waveform, scanner.pulse, history, peak.timing.start, OffsetRange())
        self.tones = peak.tones  # in the stream as it is, with its carrier offset
        self.delay = KalmanFilter(  # in symbols
            time=0.0,
            value=0.0,
            variance=peak.timing_spread**2,
            wander=4e-9,
            slope=peak.timing.step / self.pulse.samples_per_symbol - 1,
            slope_variance=peak.drift_spread**2,
            slope_wander=1e-17,
            tolerance=0.02,
        )
        self.carrier = KalmanFilter(  # in cycles a symbol
            time=0.0,
            value=peak.timing.carrier,
            variance=self._carrier_probe**2,
            wander=1.6e-14,
            tolerance=0.025 / self.waveform.slot_length,
        )
        self._batch = _Probes()
        self._observed = self._rest = 0

    def fork(self) -> Self:
        """A tracker that goes its own way from here."""
        other = copy(self)
        other.delay, other.carrier, other._batch = copy(self.delay), copy(self.carrier), _Probes()
        return other

    def reopen(
        self, timing_spread: float = Peak.timing_spread, drift_spread: float = Peak.drift_spread
    ) -> None:
        """Keep the estimates as a starting point only, so that the same slots can be measured again."""
        self.delay.reopen(timing_spread, drift_spread)
        self.carrier.reopen(self._carrier_probe)

    def absorb(self, other: Self) -> bool:
        """Learn from a tracker found after a long silence, if drift and wander explain how it differs."""
        timing = other.timing(0)
        slot = round(self.slot_at(timing.start))
        time = slot * self.waveform.slot_length
        delay = (timing.start - self.origin) / self.pulse.samples_per_symbol - time
        readings = (
            (self.delay, delay, other.delay.spread(0)),
            (self.carrier, timing.carrier, other.carrier.spread(0)),
        )
        if not all(trend.allows(time, value, spread**2) for trend, value, spread in readings):
            return False
        for trend, value, spread in readings:
            trend.correct(time, value, spread**2)
        return True

    def renumber(self, slot: int) -> None:
        """Call this slot number 0."""
        time = slot * self.waveform.slot_length
        self.origin += time * self.pulse.samples_per_symbol
        self.delay.time -= time
        self.carrier.time -= time

    def pin_timing(self, origin: float) -> None:
        """Take it that slot 0 starts at exactly this sample, with no drift, until that is ruled out."""
        self.delay.pin((origin - self.origin) / self.pulse.samples_per_symbol)
        self.origin = origin

    @property
    def exact(self) -> bool:
        """Whether the stream has shown no offset of any kind from what was stated."""
        return self.delay.pinned and self.carrier.pinned

    @property
    def drift(self) -> float:
        """The radio's clock over the users' clock, less 1."""
        return 0.0 if self.delay.pinned else self.delay.slope

    def timing(self, slot: int) -> Timing:
        """The best guess so far."""
        time, rate = slot * self.waveform.slot_length, self.pulse.samples_per_symbol
        start = self.origin + rate * (time + self.delay.at(time))
        return Timing(start, rate * (1 + self.drift), self.carrier.at(time))

    def symbols(self, slot: int, late: float = 0.0, count: int | None = None) -> Complexes:
        """A slot (slot_length, antennas) or its first `count` symbols, taken `late` symbols late."""
        timing = self.timing(slot)
        if late:
            timing = replace(timing, start=timing.start + late * timing.step)
        return self.history.symbols(self.pulse, timing, count or self.waveform.slot_length)

    def pilots(self, slot: int, late: float = 0.0) -> Complexes:
        """The part of a slot that holds the pilots, without any tones."""
        return self.cleaned(self.symbols(slot, late, pilot_span(self.waveform)))

    def cleaned(self, symbols: Complexes) -> Complexes:
        """Symbols without any tones."""
        offset = self.carrier.at(self.carrier.time)
        return without_tones(symbols, tuple(round(tone - offset, 5) for tone in self.tones))

    def metric(self, slot: int, late: float = 0.0) -> float:
        """The concentration of a slot's pilots, in standard deviations of noise."""
        return sync_metric(self.waveform, self.pilots(slot, late))

    def observe(self, slot: int) -> None:
        """Learn from a slot, unless the estimates are good enough already."""
        time = slot * self.waveform.slot_length + pilot_span(self.waveform) / 2
        if self._resting(time):
            return
        pilots, batch = self.pilots(slot), self._batch
        level = sync_metric(self.waveform, pilots)
        batch.slots, batch.level = batch.slots + 1, batch.level + level
        if level > 1:
            batch.probed += level
            batch.moment += level * time
            batch.early += self.metric(slot, -TIMING_PROBE)
            batch.late += self.metric(slot, TIMING_PROBE)
            batch.lower += sync_metric(self.waveform, rotate(pilots, self._carrier_probe))
            batch.higher += sync_metric(self.waveform, rotate(pilots, -self._carrier_probe))
        if batch.level > 1.5 * SIGNIFICANT * math.sqrt(batch.slots) or batch.slots == _LONGEST_BATCH:
            self.conclude()

    def conclude(self) -> None:
        """Correct the estimates by what has been observed, if that was more than noise."""
        batch, self._batch = self._batch, _Probes()
        if batch.level <= SIGNIFICANT * math.sqrt(batch.slots):
            return
        time = batch.moment / batch.probed
        # Noise on noise, which falls with the square of the level, and noise on signal.
        on_signal = (1.5 + 3 / self.history.antennas) / math.sqrt(pilot_times(self.waveform).size)
        noise = batch.slots / batch.probed**2 + on_signal / batch.probed
        for trend, probe, below, above in (
            (self.delay, TIMING_PROBE, batch.early, batch.late),
            (self.carrier, self._carrier_probe, batch.lower, batch.higher),
        ):
            # Each probe lies where the level has fallen by about a quarter.
            error = probe * peak_of(below, batch.probed, above, least_bend=0.3 * batch.probed)[0]
            variance = 2 * noise * probe**2 + (0.3 * error) ** 2 + (trend.tolerance / 20) ** 2
            trend.correct(time, trend.at(time) + error, variance)

    @property
    def _carrier_probe(self) -> float:
        return 0.2 / pilot_duration(self.waveform)

    def _resting(self, time: float) -> bool:
        if self.exact and not (self.delay.doubted or self.carrier.doubted):
            # An exact stream is checked ever less often.
            self._observed, self._rest = self._observed + 1, self._rest - 1
            if self._rest > 0:
                return True
            self._rest = min(self._observed // 4, _LONGEST_REST)
        return self.delay.is_settled(time) and self.carrier.is_settled(time)


def peak_of(below: float, centre: float, above: float, least_bend: float = 1e-12) -> tuple[float, float]:
    """The top of the parabola through three equally spaced values, in spacings, and its curvature."""
    bend = max(2 * centre - below - above, least_bend)
    return min(max((above - below) / (2 * bend), -1.5), 1.5), bend
