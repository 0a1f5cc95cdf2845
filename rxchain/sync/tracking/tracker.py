"""What all trackers share: two Kalman filters that move the slots, and decoding a slot to check them."""

import math
from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rxchain.receiver import Receiver
from rxchain.sync.grid import SlotGrid
from rxchain.sync.history import History, SymbolTiming
from rxchain.sync.metric import SIGNIFICANT, pilot_duration
from rxchain.sync.tracking.fit import SlotFit, fit_slot
from rxchain.sync.tracking.kalman import KalmanFilter
from rxchain.sync.tracking.phase_noise import common_phase, phase_noise
from txsim._support.arrays import Complexes
from txsim.pulse import Pulse, rotate
from txsim.window import OffsetRange, SlotWindow

MAX_CLOCK_DRIFT = 50e-6
CARRIER_TRIAL = 0.35  # turns in a slot, between the carriers at which a slot is decoded
_PHASE_TRIALS = (0, -1, 1, -0.5, 0.5, -2, 2, -1.5, 1.5)  # of those
_PROGRESS = 1.1  # times the log-likelihood, for a slot to be turned and decoded once more
_NEARLY_ALL = 0.05  # of a slot's sync metric may be left unexplained, for its phase to be taken as known
_CARRIER_DRIFT = 1.2e-8  # a standard deviation, in cycles a symbol²: 120 Hz a second at 100,000 symbols


@dataclass(frozen=True)
class Candidate:
    """A timing to start from, and how well it is known."""

    timing: SymbolTiming
    offsets: OffsetRange  # of the users around it
    height: float = 0.0  # its score in a scan, over the threshold's
    tones: tuple[float, ...] = ()  # cycles a symbol
    timing_spread: float = 0.3  # standard deviations: of the start, in symbols,
    drift_spread: float = 0.7 * MAX_CLOCK_DRIFT  # and of the drift
    stated: bool = False  # it is the user's word, and is decoded as it stands

    @property
    def is_clear(self) -> bool:
        """Whether it is far above anything that noise gives."""
        return self.height > 2

    def mirrored(self) -> Self:
        """The same, if the spectrum is the other way up."""
        timing = replace(self.timing, carrier=-self.timing.carrier, inverted=not self.timing.inverted)
        return replace(self, timing=timing, tones=tuple(-tone for tone in self.tones))


class Tracker(SlotGrid, ABC):
    """A grid of slots that follows the signal's timing and carrier."""

    def __init__(self, receiver: Receiver, pulse: Pulse, history: History, candidate: Candidate) -> None:
        super().__init__(receiver.waveform, pulse, history, candidate.timing.start, candidate.offsets)
        self.receiver, self.inverted = receiver, candidate.timing.inverted
        self.tones = candidate.tones  # in the upright stream, with its carrier offset
        self.phase_noise = 0.0  # in rad² a symbol, if it is worth removing
        self.lone_until: int | None = None  # while one device alone has been heard, where its last burst ends
        self.carrier_probe = 0.2 / pilot_duration(self.waveform)  # the sync metric falls by a quarter there
        self.delay = KalmanFilter(  # in symbols
            value=0.0,
            variance=candidate.timing_spread**2,
            wander=4e-9,
            slope=candidate.timing.step / pulse.samples_per_symbol - 1,
            slope_variance=candidate.drift_spread**2,
            slope_wander=1e-17,
            tolerance=0.02,
        )
        self.carrier = KalmanFilter(  # in cycles a symbol
            value=candidate.timing.carrier,
            variance=self.carrier_probe**2,
            wander=1.6e-14,
            slope_variance=_CARRIER_DRIFT**2,
            slope_wander=2e-22,
            mostly_flat=True,
            tolerance=0.025 / self.waveform.slot_length,
        )

    @abstractmethod
    def pilots(self, slot: int) -> list[Complexes]:
        """The part of a slot that holds the pilots, without tones, at each offset where users may be."""

    @abstractmethod
    def metric(self, slot: int) -> float:
        """The sync metric of a slot, in standard deviations of noise."""

    @abstractmethod
    def observe(self, slot: int) -> None:
        """Learn from a slot, unless the estimates are good enough already."""

    @abstractmethod
    def refine(self, slot: int, fit: SlotFit) -> None:
        """Learn from a decoded slot, whose messages tell far more than their pilots do."""

    @abstractmethod
    def pin_if_steady(self) -> None:
        """Pin what is likely to be constant in a stream that has just been found."""

    def fork(self) -> Self:
        """A tracker that goes its own way from here."""
        other = copy(self)
        other.delay, other.carrier = copy(self.delay), copy(self.carrier)
        return other

    def reopen(
        self, timing_spread: float = Candidate.timing_spread, drift_spread: float = Candidate.drift_spread
    ) -> None:
        """Keep the estimates as a starting point only, so that the same slots can be measured again."""
        self.delay.reopen(timing_spread, drift_spread)
        self.carrier.reopen(self.carrier_probe, _CARRIER_DRIFT)

    def absorb(self, other: "Tracker") -> bool:
        """Learn from a tracker found after a long silence, if drift and wander explain how it differs."""
        timing = other.timing(0)
        time = round(self.slot_at(timing.start)) * self.waveform.slot_length
        delay = (timing.start - self.origin) / self.pulse.samples_per_symbol - time
        readings = (
            (self.delay, delay, other.delay.spread(0) ** 2),
            (self.carrier, timing.carrier, other.carrier.spread(0) ** 2),
        )
        alike = (other.inverted, other.offsets) == (self.inverted, self.offsets)
        if not (alike and all(kalman.allows(time, *reading) for kalman, *reading in readings)):
            return False
        for kalman, value, variance in readings:
            kalman.correct(time, value, variance)
        self.lone_until = None if self.lone_until is None else other.lone_until
        return True

    def renumber(self, slot: int) -> None:
        """Call this slot number 0."""
        time = slot * self.waveform.slot_length
        self.origin += time * self.pulse.samples_per_symbol
        self.delay.time -= time
        self.carrier.time -= time

    def pin_timing(self, origin: float) -> None:
        """Take it that slot 0 starts at exactly this sample, with no drift, until that is ruled out."""
        self.delay.value -= (origin - self.origin) / self.pulse.samples_per_symbol
        self.origin = origin
        self.delay.pin(0.0)

    def pin_as_stated(self, origin: float) -> None:
        """The same for a stated frame start, whose carrier offset is taken to be zero as well."""
        self.lone_until = None
        self.pin_timing(origin)
        self.carrier.pin(0.0)

    @property
    def exact(self) -> bool:
        """Whether the stream has shown no offset of any kind from what was stated."""
        return self.delay.pinned == 0 and self.carrier.pinned == 0

    @property
    def drift(self) -> float:
        """The radio's clock over the users' clock, less 1."""
        return self.delay.slope if self.delay.pinned is None else 0.0

    def timing(self, slot: int) -> SymbolTiming:
        """The best estimate so far."""
        length, rate = self.waveform.slot_length, self.pulse.samples_per_symbol
        start = self.origin + rate * (slot * length + self.delay.at(slot * length))
        return SymbolTiming(
            start, rate * (1 + self.drift), self.carrier.at((slot + 0.5) * length), self.inverted
        )

    def sub_frames(self, slot: int) -> range:
        """A slot and its repeats."""
        return range(slot, slot + self.waveform.repeats * self.waveform.slots, self.waveform.slots)

    def tones_in(self, slot: int, window: SlotWindow | None = None) -> tuple[float, ...]:
        """The frequencies of the tones in a slot as it is cut, in cycles a row."""
        rate = 1 if window is None else window.samples_per_symbol
        return tuple(round((tone - self.timing(slot).carrier) / rate, 5) for tone in self.tones)

    def decode(self, slot: int) -> SlotFit | None:
        """Decode a slot and its repeats."""
        window = self._decoded_window(slot)
        rows = np.hstack([self.cut(each, window) for each in self.sub_frames(slot)])
        return self._fit(slot, self.without_phase_noise(slot, rows, window), window)

    def without_phase_noise(self, slot: int, rows: Complexes, window: SlotWindow | None) -> Complexes:
        """A slot that has been cut, turned back by the phase that its first messages show."""
        if not self.phase_noise or self.metric(slot) < SIGNIFICANT / 2:
            return rows
        best, gain = rows, 0.0
        # The phase may have walked so far between pilots and data that only another carrier decodes.
        for step in _PHASE_TRIALS if window is None else (0,):
            turned, reached = rotate(rows, step * CARRIER_TRIAL / len(rows)), 0.0
            while (fit := self._fit(slot, turned, window)) and fit.gain > _PROGRESS * reached:
                turned, reached = turned * common_phase(fit, self.phase_noise).conj(), fit.gain
                if fit.crowded or fit.metric_left < _NEARLY_ALL * fit.metric + SIGNIFICANT:
                    return turned
            if reached > gain:
                best, gain = turned, reached
        return best

    def learn_phase_noise(self, fits: list[SlotFit]) -> None:
        """Start to remove phase noise, if decoded slots show any. A repeat by itself is too weak for that."""
        if not self.phase_noise and self.waveform.repeats == 1:
            self.phase_noise = phase_noise(fits, self.waveform.slot_length)

    def _decoded_window(self, slot: int) -> SlotWindow | None:
        return None

    def _fit(self, slot: int, rows: Complexes, window: SlotWindow | None) -> SlotFit | None:
        return fit_slot(self.receiver, rows, self.timing(slot), window, self.tones_in(slot, window))

    def _walk_variance(self, symbols: int) -> float:
        """What phase noise adds to the variance of a carrier that is measured over so many symbols."""
        return 1.2 * self.phase_noise / ((2 * math.pi) ** 2 * symbols)
