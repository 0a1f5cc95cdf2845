"""Following users who share one timing and one carrier, from their pilots alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rxchain.linalg.products import product
from rxchain.sync.metric import SIGNIFICANT, pilot_duration, pilot_span, pilot_times, sync_metric
from rxchain.sync.tracking.fit import SlotFit
from rxchain.sync.tracking.kalman import KalmanFilter
from rxchain.sync.tracking.tracker import Tracker
from rxchain.tones import without_tones
from txsim._support.arrays import Complexes
from txsim.pulse import rotate

_TIMING_PROBE = 0.25  # symbols early and late
_NARROW, _WIDE = range(-1, 2), range(-6, 7)  # steps of a probe
_DOMINANT = 2.0  # times the power of the next strongest direction
_MOST_POOLED = 64  # slots
_LONGEST_REST = 128  # slots between the measurements of an exact stream


@dataclass(frozen=True)
class _Probes:
    """Sync metrics that are added up until together they stand out from the noise."""

    slots: int = 0
    metric: float = 0.0
    probed: float = 0.0  # the part of `metric` from slots that were probed
    moment: float = 0.0  # Σ metric·time over those
    early: float = 0.0
    late: float = 0.0
    lower: float = 0.0
    higher: float = 0.0

    def __add__(self, other: "_Probes") -> "_Probes":
        return _Probes(*(value + getattr(other, name) for name, value in vars(self).items()))


class SynchronousTracker(Tracker):
    """Compares the sync metric a little early and late, and a little below and above the carrier."""

    _probes = _Probes()
    _observed = _rest = 0

    def pilots(self, slot: int) -> list[Complexes]:
        return [self._symbols(slot, pilot_span(self.waveform))]

    def metric(self, slot: int) -> float:
        return sync_metric(self.waveform, *self.pilots(slot))

    def observe(self, slot: int) -> None:
        time = slot * self.waveform.slot_length + pilot_span(self.waveform) / 2
        if self._resting(time):
            return
        span, [pilots] = pilot_span(self.waveform), self.pilots(slot)
        limiter = _limiter(pilots)
        pilots = limiter(pilots)
        metric = sync_metric(self.waveform, pilots)
        self._probes += _Probes(slots=1, metric=metric)
        if metric > 1:
            self._probes += _Probes(
                probed=metric,
                moment=metric * time,
                early=sync_metric(self.waveform, limiter(self._symbols(slot, span, -_TIMING_PROBE))),
                late=sync_metric(self.waveform, limiter(self._symbols(slot, span, _TIMING_PROBE))),
                lower=sync_metric(self.waveform, rotate(pilots, self.carrier_probe)),
                higher=sync_metric(self.waveform, rotate(pilots, -self.carrier_probe)),
            )
        probes = self._probes
        if probes.metric > 1.5 * SIGNIFICANT * math.sqrt(probes.slots) or probes.slots == _MOST_POOLED:
            self.conclude()

    def conclude(self) -> None:
        """Correct the estimates by what has been observed, if that was more than noise."""
        probes, self._probes = self._probes, _Probes()
        if probes.metric <= SIGNIFICANT * math.sqrt(probes.slots):
            return
        time = probes.moment / probes.probed
        # Noise on noise, which falls with the square of the metric, and noise on signal.
        on_signal = (1.5 + 3 / self.history.antennas) / math.sqrt(pilot_times(self.waveform).size)
        noise = probes.slots / probes.probed**2 + on_signal / probes.probed
        walk = self._walk_variance(pilot_duration(self.waveform))
        for kalman, probe, below, above, floor in (
            (self.delay, _TIMING_PROBE, probes.early, probes.late, 0.0),
            (self.carrier, self.carrier_probe, probes.lower, probes.higher, walk),
        ):
            # Each probe lies where the metric has fallen by about a quarter.
            error = probe * _peak_of(below, probes.probed, above, least_bend=0.3 * probes.probed)[0]
            variance = 2 * noise * probe**2 + (0.3 * error) ** 2 + (kalman.tolerance / 20) ** 2 + floor
            kalman.correct(time, kalman.at(time) + error, variance)

    def refine(self, slot: int, fit: SlotFit) -> None:
        length, slots = self.waveform.slot_length, self.sub_frames(slot)
        half, carrier_probe = len(slots) // 2, 0.2 / length
        # A frame of repeats is long enough for its two halves to show the drift.
        for part in filter(None, (slots[:half], slots[half:])):
            time, received = (part[0] + part[-1] + 1) * length / 2, self._side_by_side(part)
            steps = _WIDE if self.delay.spread(time) > _TIMING_PROBE / 2 and half else _NARROW
            energies = [fit.explained(self._side_by_side(part, step * _TIMING_PROBE)) for step in steps]
            _climb(self.delay, time, _TIMING_PROBE, energies)
            energies = [fit.explained(rotate(received, -step * carrier_probe)) for step in _NARROW]
            _climb(self.carrier, time, carrier_probe, energies, self._walk_variance(length))

    def pin_if_steady(self) -> None:
        # A stream with no pulse shape is most likely on its samples, where it needs no filter.
        if self.pulse.samples_per_symbol == 1:
            self.pin_timing(round(self.timing(0).start))

    def _symbols(self, slot: int, count: int, late: float = 0.0) -> Complexes:
        """The first symbols (count, antennas) of a slot, taken `late` symbols late, and without tones."""
        timing = self.timing(slot)
        if late:
            timing = replace(timing, start=timing.start + late * timing.step)
        return without_tones(self.history.symbols(self.pulse, timing, count), self.tones_in(slot))

    def _side_by_side(self, slots: range, late: float = 0.0) -> Complexes:
        return np.hstack([self._symbols(slot, self.waveform.slot_length, late) for slot in slots])

    def _resting(self, time: float) -> bool:
        if self.exact and not (self.delay.doubted or self.carrier.doubted):
            # An exact stream is checked ever less often.
            self._observed, self._rest = self._observed + 1, self._rest - 1
            if self._rest > 0:
                return True
            self._rest = min(self._observed // 2, _LONGEST_REST)
        return self.delay.is_settled(time) and self.carrier.is_settled(time)


def _limiter(symbols: Complexes) -> Callable[[Complexes], Complexes]:
    """Turns a direction that dominates symbols (time, antennas) down to the next: it may be other traffic."""
    scaled = symbols / np.float32(np.linalg.norm(symbols) + 1e-30)
    covariance = product(scaled, scaled, transpose="left", conjugate="left")
    if len(covariance) == 1 or not _may_have_dominant(covariance):
        return lambda others: others
    powers, directions = np.linalg.eigh(covariance)
    if not powers[-1] > _DOMINANT * powers[-2] > 1e-4 * powers[-1]:
        return lambda others: others
    direction, cut = directions[:, -1:], 1 - np.sqrt(powers[-2] / powers[-1])
    return lambda others: others - (others @ direction) @ (cut * direction.conj().T)


def _may_have_dominant(covariance: Complexes) -> bool:
    """A quick test. In the eighth power of such a matrix, each other eigenvalue is 256 times smaller."""
    for _ in range(3):
        covariance = product(covariance, covariance, scale=1 / (float(covariance.trace().real) ** 2 + 1e-30))
    most_trace = 1 + (len(covariance) - 1) / _DOMINANT**8  # in units of the largest eigenvalue
    return bool(covariance.trace().real < 1.01 * most_trace * np.linalg.norm(covariance))


def _climb(kalman: KalmanFilter, time: float, probe: float, energies: list[float], floor: float = 0) -> None:
    """Move a filter to the top of log-likelihoods that were taken one `probe` apart on both sides of it."""
    best = 1 + int(np.argmax(energies[1:-1]))
    error, bend = _peak_of(*energies[best - 1 : best + 2])
    variance = probe**2 * (2 / bend + (0.15 * error) ** 2) + (kalman.tolerance / 20) ** 2 + floor
    measured = kalman.at(time) + (best - len(energies) // 2 + error) * probe
    kalman.correct(time, measured, variance, trusted=True)


def _peak_of(below: float, centre: float, above: float, least_bend: float = 1e-12) -> tuple[float, float]:
    """The top of the parabola through three equally spaced values, in spacings, and its curvature."""
    bend = max(2 * centre - below - above, least_bend)
    return min(max((above - below) / (2 * bend), -1.5), 1.5), bend
