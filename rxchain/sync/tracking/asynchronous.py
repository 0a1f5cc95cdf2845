"""Following the centre of users who each have their own timing and carrier."""

import math
from dataclasses import replace

import numpy as np

from rxchain.receiver import Receiver
from rxchain.sync.history import History
from rxchain.sync.metric import has_sidelobes, pilot_duration, pilot_span, sync_metric
from rxchain.sync.tracking.fit import SlotFit
from rxchain.sync.tracking.kalman import KalmanFilter
from rxchain.sync.tracking.tracker import Candidate, Tracker
from rxchain.tones import without_tones
from txsim._support.arrays import Complexes, Reals
from txsim.pulse import Pulse, rotate
from txsim.window import WIDEST_OFFSETS, OffsetRange, SlotWindow

_RESTS = 4, 64  # the fewest and the most slots between two that are decoded
_LEAST_METRIC = 2.0  # of a slot that is worth decoding
_MARGIN_STEPS = 4  # a range is widened by quarters, so that windows have few different forms
_PRECISION = 0.05  # of a user's measured offset, as a part of the range


class AsynchronousTracker(Tracker):
    """Decodes a slot now and then, and takes the middle between the outermost users for the centre.

    The pilots would draw it to the strongest users, and so lose weak ones on the other side. The range that
    the receiver searches is widened by as much as the centre may be wrong. A stated centre needs no margin,
    and is kept until a user is seen outside its range.
    """

    def __init__(self, receiver: Receiver, pulse: Pulse, history: History, candidate: Candidate) -> None:
        # A range of zero must still leave room for the tracker's own error.
        self._scales = OffsetRange(
            carrier=max(candidate.offsets.searched().carrier, 0.5 / receiver.waveform.slot_length),
            timing=max(candidate.offsets.searched().timing, 1.0),
        )
        super().__init__(receiver, pulse, history, candidate)
        self.reopen()
        self.delay.tolerance, self.carrier.tolerance = self._scales.timing / 4, self._scales.carrier / 4
        self._outermost: dict[str, Reals] = {}  # the least and the greatest timing and carrier of any user
        self._stated = frozenset[str]()  # which of the two are still as stated
        self._observed, self._rest = 0, _RESTS[0]

    def reopen(self, timing_spread: float = 0.0, drift_spread: float = Candidate.drift_spread) -> None:
        self.carrier_probe = self._scales.carrier
        super().reopen(max(timing_spread, self._scales.timing), drift_spread)

    def window(self, slot: int) -> SlotWindow:
        return self._window(slot, least=0)

    def reach(self, slot: int) -> int:
        # Enough for any window, since the next slot that is decoded may widen it.
        return super().reach(slot) + math.ceil(2 * (self._scales.timing + 1) * self.pulse.samples_per_symbol)

    def pilots(self, slot: int) -> list[Complexes]:
        timing, span, side = self.timing(slot), pilot_span(self.waveform), round(self.offsets.timing)
        early = replace(timing, start=timing.start - side * timing.step)
        symbols = without_tones(self.history.symbols(self.pulse, early, span + 2 * side), self.tones_in(slot))
        # A pilot with sidelobes shows at every offset, so a few will do.
        few = has_sidelobes(self.waveform)
        steps = min(round(self.offsets.carrier * pilot_duration(self.waveform)), 1 if few else 3)
        carriers = np.arange(-steps, steps + 1) * self.offsets.carrier / (steps + 0.5)
        shifts = range(0, 2 * side + 1, max(side // 2, 1) if few else 1)
        turned = [rotate(symbols, carrier) for carrier in carriers]
        return [each[shift : shift + span] for each in turned for shift in shifts]

    def metric(self, slot: int) -> float:
        metrics = [sync_metric(self.waveform, pilots) for pilots in self.pilots(slot)]
        return sum(metrics) / (len(metrics) if has_sidelobes(self.waveform) else math.sqrt(len(metrics)))

    def observe(self, slot: int) -> None:
        self._observed, self._rest = self._observed + 1, self._rest - 1
        slots, repeats = self.waveform.slots, self.waveform.repeats
        first = slot - (repeats - 1) * slots
        if self._rest > 0 or first // slots % repeats or self.metric(slot) < _LEAST_METRIC:
            return
        self._rest = min(max(self._observed // 2, _RESTS[0]), _RESTS[1])
        if fit := self.decode(first):
            self._rest = min(self._rest, _RESTS[0] * len(fit))  # few users tell little, and cost little
            self.learn_phase_noise([fit])
            self.refine(first, fit)

    def refine(self, slot: int, fit: SlotFit) -> None:
        length, repeats = self.waveform.slot_length, self.sub_frames(slot)
        middle, rate = (repeats[-1] - slot + 1) * length / 2, self.pulse.samples_per_symbol
        time = slot * length + middle
        delay = (fit.timing.start + middle * fit.timing.step - self.origin) / rate - time
        users = {"timing": delay + fit.timing_offsets, "carrier": fit.timing.carrier + fit.carrier_offsets}
        _centre(self.delay, time, users["timing"], self._scales.timing)
        _centre(self.carrier, time, users["carrier"], self._scales.carrier, self._walk_variance(length))
        seen = {name: np.append(self._outermost.get(name, []), users[name]) for name in users}
        self._outermost = {name: np.array([values.min(), values.max()]) for name, values in seen.items()}
        self._keep_stated()

    def pin_if_steady(self) -> None:
        # A centre that stays put also lets users' offsets be compared from slot to slot.
        self.delay.pin(self.delay.value)
        self.carrier.pin(self.carrier.value)

    def pin_as_stated(self, origin: float) -> None:
        if self._outermost:
            moved = (origin - self.origin) / self.pulse.samples_per_symbol
            self._outermost = self._outermost | {"timing": self._outermost["timing"] - moved}
        super().pin_as_stated(origin)
        self._stated = frozenset(self._filters)
        self._keep_stated()

    @property
    def _filters(self) -> dict[str, KalmanFilter]:
        return {"timing": self.delay, "carrier": self.carrier}

    def _keep_stated(self) -> None:
        for name in self._stated & self._outermost.keys():
            stated = getattr(self.offsets, name)
            if np.abs(self._outermost[name]).max() > stated + 2 * _PRECISION * getattr(self._scales, name):
                self._stated -= {name}
            elif stated < getattr(WIDEST_OFFSETS, name):  # else no user could be seen outside it
                self._filters[name].pinned = 0.0

    def _decoded_window(self, slot: int) -> SlotWindow:
        return self._window(slot, least=_MARGIN_STEPS // 2)  # to see the users that are being missed

    def _window(self, slot: int, least: int) -> SlotWindow:
        time, searched = slot * self.waveform.slot_length, {}
        for name, kalman in self._filters.items():
            step = getattr(self._scales, name) / _MARGIN_STEPS
            error = abs(kalman.expected(time) - kalman.at(time)) + 2.5 * kalman.spread(time)
            steps = 0 if name in self._stated else min(math.ceil(error / step), _MARGIN_STEPS)
            searched[name] = getattr(self.offsets, name) + max(steps, least) * step
        return SlotWindow.of(OffsetRange(**searched), self.pulse)


def _centre(kalman: KalmanFilter, time: float, offsets: Reals, scale: float, floor: float = 0.0) -> None:
    """The middle of K values that are uniform within ±R has the variance 2R² / ((K + 1)(K + 2))."""
    variance = scale**2 * (2 / ((len(offsets) + 1) * (len(offsets) + 2)) + _PRECISION**2) + floor
    kalman.correct(time, float(offsets.max() + offsets.min()) / 2, variance, trusted=True)
    if abs(kalman.value - kalman.at(time)) > scale / 2 + kalman.spread(time):
        kalman.pinned = None  # the widest margin would soon be too narrow
