"""How one point of a sweep is found.

A procedure is a generator: it yields a `Request` for an experiment's first frames, and is sent their tally.
Its course depends on those counts alone, and so not on who ran the frames, or when.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

from flowgraphs.sweeps.experiment import Experiment
from flowgraphs.sweeps.points import Finding, Point
from flowgraphs.sweeps.tally import ErrorTally, crossing

_LOWEST_EBN0_DB = -50.0
_FIRST_STRIDE_DB, _LONGEST_STRIDE_DB = 1.0, 3.0
_TOO_FLAT = "too flat here for an interval: raise --step or --messages"


class Request(NamedTuple):
    """Frames 0 to `frames` − 1 of an experiment."""

    experiment: Experiment
    frames: int


T = TypeVar("T")
Procedure: TypeAlias = Generator[Request, ErrorTally, T]


def find(point: Point) -> Procedure[Finding]:
    """The procedure for a point of any kind."""
    if point.goal == "pupe":
        return _measure_pupe(point)
    return (_Ebn0Search if point.goal == "required-ebn0" else _UsersSearch)(point).run()


def _measure_pupe(point: Point) -> Procedure[Finding]:
    """Add frames until the interval is narrow enough."""
    experiment, effort = point.experiment, point.effort
    if refusal := experiment.allocation_refusal():
        return Finding("no allocation", experiment, note=refusal)
    frames, most = effort.least_frames(experiment.users), effort.most_frames(experiment.users)
    while True:
        tally = yield Request(experiment, frames)
        low, high = tally.interval()
        if frames == most or (high - low) / 2 <= effort.precision * tally.pupe:
            return Finding("ok", experiment, tally)
        frames = min(math.ceil(1.5 * frames), most)


class _Search(ABC):
    """Finds where PUPE crosses the target on a ladder of rungs `step_db` apart. Higher ones are easier."""

    def __init__(self, point: Point) -> None:
        self.point, self.step_db = point, point.effort.step_db
        self.tallies: dict[int, ErrorTally] = {}
        self.refusal = ""

    @abstractmethod
    def value(self, rung: float) -> float:
        """The searched quantity at a rung, or between two."""

    @abstractmethod
    def experiment(self, rung: int) -> Experiment:
        """The experiment at a rung."""

    @abstractmethod
    def span(self) -> tuple[int, int, int]:
        """The hardest rung, the one to begin at, and the easiest."""

    def run(self) -> Procedure[Finding]:
        """Locate the crossing with few frames, then settle it with all of them."""
        _, start, easiest = self.span()
        stride_db = _FIRST_STRIDE_DB if self.point.first_guess_db is None else self.step_db
        rough = yield from self._first_passing(partial(self._passes, rough=True), start, stride_db)
        if not self.tallies:
            return Finding("no allocation", self.point.experiment, note=self.refusal)
        if rough > easiest:
            rough = self._best_rung()
            if not (yield from self._passes(rough)):
                return self._not_reached(rough)
        rung = yield from self._first_passing(self._passes, rough, self.step_db)
        return (
            self._not_reached(self._best_rung()) if rung > easiest else (yield from self._interpolate(rung))
        )

    def _first_passing(
        self, passes: Callable[[int], Procedure[bool]], start: int, stride_db: float
    ) -> Procedure[int]:
        """Stride out until the outcome changes, then bisect. One above the easiest rung if none passes."""
        hardest, _, easiest = self.span()
        failing, passing, rung = hardest - 1, easiest + 1, min(max(start, hardest), easiest)
        while passing - failing > 1:
            failing, passing = (failing, rung) if (yield from passes(rung)) else (rung, passing)
            stride = max(round(stride_db / self.step_db), 1)
            if passing > easiest:
                rung = min(failing + stride, easiest)
            elif failing < hardest:
                rung = max(passing - stride, hardest)
            else:
                rung = (failing + passing) // 2
            stride_db = min(1.5 * stride_db, _LONGEST_STRIDE_DB)
        return passing

    def _passes(self, rung: int, rough: bool = False) -> Procedure[bool]:
        """A rough answer takes a quarter of the frames at most, and fewer if PUPE is far from the target."""
        experiment, target = self.experiment(rung), self.point.target_pupe
        if refusal := experiment.allocation_refusal():
            self.refusal = self.refusal or refusal
            return False
        frames = most = self.point.effort.least_frames(experiment.users)
        if rough:
            most = math.ceil(most / 4)
            frames = min(math.ceil(10 / (target * experiment.users)), most)
        while True:
            tally = self.tallies[rung] = yield Request(experiment, frames)
            if frames == most or not target / 2.5 < tally.pupe < target * 2.5:
                return tally.pupe <= target
            frames = min(2 * frames, most)

    def _interpolate(self, rung: int) -> Procedure[Finding]:
        experiment, passing, target = self.experiment(rung), self.tallies[rung], self.point.target_pupe
        if rung - 1 not in self.tallies:
            why = self.refusal if rung > self.span()[0] else "the search goes no further"
            return Finding(
                "bound", experiment, passing, self.value(rung), note=f"the target is met here, and {why}"
            )
        # Rungs with more users take fewer frames, and the interval needs the same frames on both.
        failing = yield Request(self.experiment(rung - 1), passing.frames)
        if failing.pupe <= target:
            return Finding("ok", experiment, passing, self.value(rung - 1), note=_TOO_FLAT)
        share, shares = crossing(failing, passing, target)
        if shares is None:
            return Finding("ok", experiment, passing, self.value(rung - 1 + share), note=_TOO_FLAT)
        hardest, _, easiest = self.span()
        low, high = sorted(self.value(min(max(rung - 1 + end, hardest), easiest)) for end in shares)
        return Finding("ok", experiment, passing, self.value(rung - 1 + share), (low, high))

    def _best_rung(self) -> int:
        return min(self.tallies, key=lambda rung: (self.tallies[rung].pupe, -rung))

    def _not_reached(self, rung: int) -> Finding:
        experiment, last = self.experiment(rung), self.experiment(self.span()[2])
        note = f"PUPE stays above the target as far as {last.ebn0_db:g} dB and {last.users} users"
        return Finding("not reached", experiment, self.tallies[rung], note=note)


class _Ebn0Search(_Search):
    def value(self, rung: float) -> float:
        return rung * self.step_db

    def experiment(self, rung: int) -> Experiment:
        return replace(self.point.experiment, ebn0_db=round(self.value(rung), 9))

    def span(self) -> tuple[int, int, int]:
        if (start_db := self.point.first_guess_db) is None:
            # Light loads need about 5.5 dB, less the gain of the array.
            start_db = 5.5 - 10 * math.log10(self.point.experiment.antennas)
        hardest, start, easiest = (
            math.floor(db / self.step_db + 1e-9)
            for db in (_LOWEST_EBN0_DB, start_db, self.point.experiment.ebn0_db)
        )
        return min(hardest, easiest), start, easiest


class _UsersSearch(_Search):
    def value(self, rung: float) -> float:
        return 10 ** (-rung * self.step_db / 10)

    def experiment(self, rung: int) -> Experiment:
        return replace(self.point.experiment, users=round(self.value(rung)))

    def span(self) -> tuple[int, int, int]:
        waveform = self.point.experiment.waveform
        most, start = waveform.slots * waveform.slot_length, self.point.experiment.users
        return (
            -math.floor(10 * math.log10(most) / self.step_db),
            -round(10 * math.log10(start) / self.step_db),
            0,
        )
