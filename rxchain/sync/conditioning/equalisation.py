"""DC removal and gain equalisation of a stream, which follow DC that settles and steps of gain."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from rxchain.sync.conditioning.survey import (
    BlockSurvey,
    Correction,
    correction,
    dc_distance,
    gain_change,
    survey,
)
from rxchain.sync.history import History
from txsim._support.arrays import Complexes, RealRows, Reals
from txsim._support.compiled import linked
from txsim.pulse import Pulse, writable

_FIRST_SURVEYS = 6  # a stream that needs correcting is held back for these, and so is each step
_KEPT_SURVEYS = 15
_INTERVAL = 512  # blocks between a steady stream's surveys, which begin close together
_CONFIRMING = 3  # surveys in a row that must show a step
_GLANCE, _GLANCE_INTERVAL = 256, 4  # samples whose power and mean can call for a survey; blocks apart
_HINDSIGHT = _GLANCE_INTERVAL + 1  # blocks that a file keeps back, since a step shows only after it
_SURVEYED_VALUES = 1e4  # what each block earns towards such surveys
_DC_CELLS, _DC_DEGREE = 8, 3  # means in each block, and the polynomial through those of three blocks
_LARGEST = 1e12  # far beyond this, sums of powers overflow float32


class Leveller:
    """Corrects a stream by surveys of its blocks, each about a slot long. A clean stream passes untouched.

    A `live` stream is held back only while a change is in doubt, so its correction may come late.
    Positions count the samples that have come, and leave gaps out.
    """

    def __init__(self, pulse: Pulse, slot_length: int, antennas: int, live: bool = True) -> None:
        self.levels = Correction(np.zeros(antennas, np.complex64), np.ones(antennas, np.float32))
        self.invalid_samples = self.steps = 0
        self._pulse, self._live = pulse, live
        self._block = _DC_CELLS * round(
            pulse.samples_per_symbol * max(slot_length, 1024, 4 * antennas) / _DC_CELLS
        )
        self._samples = History()
        self._held: deque[tuple[int, Complexes]] = deque()
        self._released = 0
        self._scale = 1.0  # undoes the steps that all antennas have shared
        self._outline: Reals = np.zeros((3, antennas), np.float32)  # of the last block surveyed
        self._tokens = float(_FIRST_SURVEYS)
        self._earned = _SURVEYED_VALUES / (self._block * antennas * (1 + antennas / 16))
        self._begin(0)

    def level(self, start: int, samples: Complexes) -> Iterator[tuple[int, Complexes]]:
        """Take a run (time, antennas) at a stream index, and yield corrected runs with theirs."""
        if not len(samples):
            return
        samples = self._valid(np.ascontiguousarray(samples))
        self._held.append((start, samples))
        self._samples.append(self._samples.end, samples)
        yield from self._judge_blocks()
        if self._live and self._is_steady:
            yield from self._release(self._samples.end)
        self._samples.forget(min(self._released, self._judged) - 2 * self._block)

    def finish(self) -> Iterator[tuple[int, Complexes]]:
        """Yield what is held back."""
        end = self._samples.end
        if self._surveys and self._released < end:  # a step in the last blocks has had no time to show
            last = survey(self._samples.read(end - self._block, end), self._pulse)
            if last.floor is not None and gain_change(list(self._surveys), [last]).any():
                self._departing.append(last)
                yield from self._step()
                yield from self._judge_blocks()
        yield from self._release(end)

    def _begin(self, position: int) -> None:
        """Start afresh, at the stream's start or after a step."""
        self._origin = self._judged = self._next_survey = position
        self._surveys: deque[BlockSurvey] = deque(maxlen=_KEPT_SURVEYS)
        self._departing: list[BlockSurvey] = []
        self._starting, self._dc_moves = True, False

    @property
    def _is_steady(self) -> bool:
        return not (self._starting or self._departing or self._dc_moves)

    @property
    def _lag(self) -> int:
        """The blocks that are kept back."""
        return int(self._dc_moves) if self._live else _HINDSIGHT

    def _judge_blocks(self) -> Iterator[tuple[int, Complexes]]:
        while self._judged + self._block <= self._samples.end:
            self._judged += self._block
            if steady := self._is_steady:
                yield from self._release(self._judged - self._lag * self._block)
            if not steady or self._is_survey_due():
                yield from self._survey()
            if not (steady or self._starting or self._departing):
                yield from self._release(self._judged - self._lag * self._block)

    def _is_survey_due(self) -> bool:
        if self._judged >= self._next_survey:
            return True
        if (self._judged - self._origin) // self._block % _GLANCE_INTERVAL:
            return False
        self._tokens = min(self._tokens + _GLANCE_INTERVAL * self._earned, _FIRST_SURVEYS)
        return self._calls_for_survey()

    def _calls_for_survey(self) -> bool:
        """Whether the end of the last block is unlike the last survey, and another can be afforded."""
        stride = int(self._pulse.samples_per_symbol)
        glance = self._samples.read(self._judged - _GLANCE * stride, self._judged)[::stride]
        unlike = self._tokens >= 1 and not _is_alike(_outline(writable(glance)), self._outline)
        self._tokens -= unlike
        return unlike

    def _survey(self) -> Iterator[tuple[int, Complexes]]:
        """Measure the block that has just ended."""
        block = self._samples.read(self._judged - self._block, self._judged)
        outline = _outline(writable(block))
        if not outline.any():
            yield from self._release(self._judged)
            return
        new, usual = survey(block, self._pulse), list(self._surveys)
        if usual and self._departs([new]):
            if len(self._departing) + 1 < _CONFIRMING:
                self._departing.append(new)
                return
            if self._departs([*self._departing, new]):
                self._departing.append(new)
                yield from self._step()
                return
        self._surveys.extend([*self._departing, new])
        self._departing, self._outline, usual = [], outline, list(self._surveys)
        if self._starting or len(usual) >= _FIRST_SURVEYS:
            self.levels = correction(usual, self._scale)
        if self._starting or self._dc_moves:
            half = min(len(usual) // 2, 4)
            self._dc_moves = half > 1 and dc_distance(usual[-2 * half : -half], usual[-half:]) > 1
            if self._starting:
                clean = len(usual) == 1 and self.levels.changes_nothing
                self._starting = len(usual) < _FIRST_SURVEYS and not clean
            elif not self._dc_moves:  # the older means no longer hold
                self._surveys = deque(usual[-2 * half :], _KEPT_SURVEYS)
                self.levels = correction(list(self._surveys), self._scale)
        # A change that came late in this block is plain only in the next.
        interval = 1 if self._calls_for_survey() else min(2 ** len(usual), _INTERVAL)
        self._next_survey = self._judged + interval * self._block

    def _departs(self, new: list[BlockSurvey]) -> bool:
        usual = list(self._surveys)
        if gain_change(usual, new).any():
            return True
        return not (self._starting or self._dc_moves) and dc_distance(usual, new) > 2

    def _step(self) -> Iterator[tuple[int, Complexes]]:
        """Give out all up to the change with the old correction, and start afresh from there."""
        usual, new = list(self._surveys), self._departing
        change = gain_change(usual, new)
        seen = self._judged - len(new) * self._block
        first = max(self._released, seen - _HINDSIGHT * self._block, self._origin + self._block // 2)
        samples = self._samples.read(first, min(seen + 2 * self._block, self._samples.end))
        position = first + _change_point(samples, usual[-1].mean, new[-1].mean, change)
        yield from self._release(position)
        lasting = np.abs(change) < math.log(1e3)  # an antenna may also have died, or come back
        if change.any() and (lasting & ~self.levels.dead).any():
            self._scale *= math.exp(-change[lasting & ~self.levels.dead].mean() / 2)
            self.steps += 1
        self.levels = correction(new, self._scale)
        self._begin(position)

    def _release(self, stop: int) -> Iterator[tuple[int, Complexes]]:
        while self._released < stop:
            start, samples = self._held.popleft()
            count, into_block = min(len(samples), stop - self._released), 0
            if self._dc_moves:
                into_block = (self._released - self._origin) % self._block
                count = min(count, self._block - into_block)
            if count < len(samples):
                self._held.appendleft((start + count, samples[count:]))
            samples = samples[:count]
            if self._dc_moves:
                dc = self._moving_dc(self._released - into_block, stop)[into_block : into_block + count]
                samples = np.where(samples == 0, samples, samples - dc + self.levels.dc)
            self._released += count
            yield start, self.levels.apply(samples)

    def _moving_dc(self, first: int, stop: int) -> Complexes:
        """The DC (block, antennas) of the block at a position, from it and the blocks on either side."""
        cell = self._block // _DC_CELLS
        # What lies past a step, or has not been judged, must not count.
        known = stop if self._departing or stop > self._judged else self._judged
        low, high = max(first - self._block, self._origin), min(first + 2 * self._block, known)
        cells = self._samples.read(low, low + max((high - low) // cell, 1) * cell)
        return _smooth_dc(cells.reshape(-1, cell, cells.shape[1]), first - low, self._block)

    def _valid(self, samples: Complexes) -> Complexes:
        """The samples with zeros for those that are NaN, infinite or too large to compute with."""
        if np.vdot(samples, samples).real < _LARGEST**2:
            return samples
        invalid = ~((np.abs(samples.real) < _LARGEST) & (np.abs(samples.imag) < _LARGEST))
        self.invalid_samples += int(invalid.any(axis=1).sum())
        return np.where(invalid, np.complex64(0), samples)


def _smooth_dc(cells: Complexes, first: int, count: int) -> Complexes:
    """A polynomial through the means of cells (cells, time, antennas), at `count` samples from `first`."""
    length, size = cells.shape[1], cells.shape[0] * cells.shape[1]
    window = np.hanning(length + 1)[:-1].astype(np.float32)  # keeps a strong neighbour out of the means
    means = window @ cells.view(np.float32) / window.sum()
    degree = min(len(cells) // 4, _DC_DEGREE)
    powers = np.vander((np.arange(len(cells)) + 0.5) * length / size - 0.5, degree + 1)
    weights = np.ones((len(cells), 1))
    for _ in range(4):  # a pilot on row 0 is an outlier
        factors = np.linalg.lstsq(powers * weights, means * weights)[0]
        errors = np.square(means - powers @ factors).sum(axis=1, keepdims=True)
        weights = 1 / (1 + errors / (4 * np.median(errors) + 1e-300))
    times = (first + np.arange(count)) / size - 0.5
    return np.asarray(np.vander(times, degree + 1) @ factors, np.float32).view(np.complex64)


def _change_point(samples: Complexes, old_dc: Complexes, new_dc: Complexes, change: Reals) -> int:
    """The likeliest row at which each antenna's DC changes, and the log of its power by `change`."""
    if len(samples) < 2:
        return 0
    before, after = (np.square(np.abs(samples - dc), dtype=np.float64) for dc in (old_dc, new_dc))
    after *= np.exp(-change)
    powers = after[-len(samples) // 8 :].mean(axis=0) + 1e-12 * after.max() + 1e-300
    evidence = ((after - before) / powers + change).sum(axis=1)
    return int(np.argmax(np.concatenate([[0], np.cumsum(evidence)])))


@linked
def _outline(block: Complexes) -> RealRows:
    """Each antenna's RMS, and the two parts of its mean: (3, antennas)."""
    parts, outline = block.view(np.float32), np.empty((3, block.shape[1]), np.float32)
    squares, sums = np.zeros(parts.shape[1], np.float32), np.zeros(parts.shape[1], np.float32)
    for time in range(len(parts)):
        for part in range(len(sums)):
            squares[part] += parts[time, part] * parts[time, part]
            sums[part] += parts[time, part]
    for antenna in range(block.shape[1]):
        outline[0, antenna] = np.sqrt((squares[2 * antenna] + squares[2 * antenna + 1]) / len(block))
        outline[1, antenna], outline[2, antenna] = (
            sums[2 * antenna] / len(block),
            sums[2 * antenna + 1] / len(block),
        )
    return outline


@linked
def _is_alike(outline: RealRows, other: RealRows) -> bool:
    """Whether the powers agree to 1.3 dB in all and 2.4 dB each, and the means as well as users allow."""
    count, logs, largest, moved = outline.shape[1], 0.0, 0.0, 0.0
    for antenna in range(count):
        size = other[0, antenna] + 1e-100
        change = 2 * np.log((outline[0, antenna] + 1e-100) / size)
        logs, largest = logs + change, max(largest, abs(change))
        for part in 1, 2:
            moved += ((outline[part, antenna] - other[part, antenna]) / size) ** 2
    return abs(logs) < 0.3 * count and largest < 0.55 and moved < 0.02 * count
