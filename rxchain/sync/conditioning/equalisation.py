"""Each antenna's DC offset and noise level, and the dead ones among them."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from txsim._support.arrays import Complexes, Flags, Reals
from txsim._support.compiled import kernel
from txsim.pulse import Pulse, writable

_FIRST_SURVEYS = 6  # the stream's start is held back for these
_KEPT_SURVEYS = 15
_SURVEY_INTERVAL = 64  # blocks
_MOST_GLANCES = 15  # a survey takes milliseconds, so a steady stream mostly gets a glance
_LARGEST = 1e12  # far beyond this, sums of powers overflow float32
_DEAD = 1e-3  # an antenna with this share of the others' noise power is dead
_SIGNIFICANT = 4.0


@dataclass(frozen=True)
class Levels:
    """The correction y = (x - dc)·gain for each antenna (antennas,). A dead antenna has no gain."""

    dc: Complexes
    gains: Reals

    @property
    def dead(self) -> Flags:
        """The antennas that are given out as zeros."""
        return np.asarray(self.gains == 0)

    @cached_property
    def _change_nothing(self) -> bool:
        return not self.dc.any() and bool((self.gains == 1).all())

    def apply(self, samples: Complexes) -> Complexes:
        """Correct samples (time, antennas). With nothing to correct, they are not even copied.

        An exact zero stands for a missing sample, and stays zero.
        """
        if self._change_nothing:
            return samples
        return _shift_and_scale(writable(samples), self.dc, self.gains)


class Leveller:
    """Corrects a stream by the medians of short surveys, and only for what those show beyond doubt.

    A user on Hadamard row 0 looks like DC, and a strong user like gain, but only for one slot.
    """

    def __init__(self, pulse: Pulse, slot_length: int, antennas: int) -> None:
        self.levels = Levels(np.zeros(antennas, np.complex64), np.ones(antennas, np.float32))
        self.invalid_samples = 0
        self._rate = pulse.samples_per_symbol
        self._block = round(self._rate * max(slot_length, 1024, 4 * antennas))
        self._surveys: deque[tuple[Complexes, Reals]] = deque(maxlen=_KEPT_SURVEYS)
        self._outline: Reals = np.zeros((3, antennas))  # of the last block surveyed
        self._glances = 0  # blocks that may still go unsurveyed, if they look like it
        self._gathered: list[Complexes] = []
        self._position = self._next_survey = 0  # counting the samples that have come
        self._held: list[tuple[int, Complexes]] = []

    def level(self, start: int, samples: Complexes) -> Iterator[tuple[int, Complexes]]:
        """Take a run (time, antennas) at a stream index, and yield corrected runs with theirs."""
        while len(samples):
            edge = self._next_survey + self._block
            piece, samples = samples[: edge - self._position], samples[edge - self._position :]
            piece = self._valid(piece)
            self._held.append((start, piece))
            if len(self._surveys) >= _FIRST_SURVEYS:
                yield from self._release()
            if self._position + len(piece) > self._next_survey:
                self._gathered.append(piece[max(self._next_survey - self._position, 0) :])
            start, self._position = start + len(piece), self._position + len(piece)
            if self._position == edge:
                yield from self._survey()

    def finish(self) -> Iterator[tuple[int, Complexes]]:
        """Yield what a short stream has left held back."""
        yield from self._release()

    def _survey(self) -> Iterator[tuple[int, Complexes]]:
        block, self._gathered = np.concatenate(self._gathered), []
        outline = _outline(block)
        starting, useful = len(self._surveys) < _FIRST_SURVEYS, bool(outline.any())
        self._next_survey = self._position
        if self._glances and _is_alike(outline, self._outline):
            self._glances -= 1
            self._next_survey += _SURVEY_INTERVAL * self._block
        elif useful:
            self._outline, self._glances = outline, 0
            self._surveys.append(survey(block, self._rate))
            means, noises = (np.array(values) for values in zip(*self._surveys, strict=True))
            self.levels = estimate(means, noises, self._block)
            # After a sudden change, survey without a pause until the medians have followed it.
            if len(self._surveys) >= _FIRST_SURVEYS and not _departs(means, noises):
                self._next_survey += _SURVEY_INTERVAL * self._block
                self._glances = _MOST_GLANCES * (len(self._surveys) == _KEPT_SURVEYS)
        if starting and (len(self._surveys) == _FIRST_SURVEYS or not useful):
            yield from self._release()

    def _release(self) -> Iterator[tuple[int, Complexes]]:
        held, self._held = self._held, []
        for start, piece in held:
            yield start, self.levels.apply(piece)

    def _valid(self, samples: Complexes) -> Complexes:
        """The samples with zeros for those that are NaN, infinite or too large to compute with."""
        if np.vdot(samples, samples).real < _LARGEST**2:
            return samples
        invalid = ~((np.abs(samples.real) < _LARGEST) & (np.abs(samples.imag) < _LARGEST))
        self.invalid_samples += int(invalid.any(axis=1).sum())
        return np.where(invalid, np.complex64(0), samples)


def survey(block: Complexes, samples_per_symbol: float) -> tuple[Complexes, Reals]:
    """Each antenna's mean and noise power (antennas,) in one block (time, antennas).

    The noise is what the other antennas cannot predict, within the signal's band and away from tones.
    """
    spectrum = np.fft.fft(block, axis=0, norm="forward")
    mean, half = spectrum[0], int(len(block) / (2 * samples_per_symbol))
    band = np.concatenate([spectrum[1:half], spectrum[1 - half :]])
    scales = np.abs(band.view(np.float32)).reshape(len(band), -1, 2).mean(axis=(0, 2), dtype=np.float64)
    # A constant leaves only rounding errors in the band.
    alive = scales > np.maximum(1e-7 * np.abs(mean), 1e-30)
    noise = np.zeros(block.shape[1])
    if alive.any():
        band = band.compress(alive, axis=1) * (1 / scales[alive]).astype(np.float32)
        powers = np.vecdot(band, band).real
        band = band[powers <= 5 * np.median(powers)]
        covariance = (band.conj().T @ band).astype(np.complex128)
        totals = covariance.diagonal().real + 1e-6
        shares = 1 / (totals * np.linalg.inv(covariance + np.diag(1e-4 * totals)).diagonal().real)
        # Two copies of one antenna predict each other, though they are no quieter than the rest.
        shares = np.where(shares < 0.03 * shares.max(), np.median(shares) if shares.size > 4 else 1, shares)
        noise[alive] = shares * totals * scales[alive] ** 2 * len(block) / len(band)
    return mean, noise


def estimate(means: Complexes, noises: Reals, block: int) -> Levels:
    """The correction that surveys (count, antennas) of so many samples each call for."""
    noise = np.median(noises, axis=0)
    alive = noise > _DEAD * np.quantile(noise, 0.75, method="higher")
    dc, gains = np.zeros(len(noise), np.complex64), alive.astype(np.float32)
    if not alive.any():
        return Levels(dc, np.ones_like(gains))
    parts = (means[:, alive] / np.sqrt(noise[alive])).copy().view(np.float64)
    if _stands_out(parts, least_spread=math.sqrt(0.5 / block)):
        dc[alive] = np.median(parts, axis=0).view(np.complex128) * np.sqrt(noise[alive])
    logs = _relative_logs(noises[:, alive])
    # Noise that is level to 0.2 dB is left alone.
    if _stands_out(logs, least_spread=0.03, least_size=0.05):
        typical = np.median(logs, axis=0)
        gains[alive] = np.exp((typical.mean() - typical) / 2)
    return Levels(dc, gains)


def _outline(block: Complexes) -> Reals:
    """Each antenna's power, and the two parts of its mean: (3, antennas)."""
    parts = block.view(np.float32)
    squares, means = np.einsum("ij,ij->j", parts, parts), parts.mean(axis=0)
    return np.array([(squares[::2] + squares[1::2]) / len(block), means[::2], means[1::2]], float)


def _is_alike(outline: Reals, other: Reals) -> bool:
    """Whether no antenna's power differs by 1.5 dB, and the means by no more than users can move them."""
    powers, others = outline[0] + 1e-300, other[0] + 1e-300
    moved = np.square(outline[1:] - other[1:]).sum(axis=0) / others
    return bool(np.abs(np.log(powers / others)).max() < 0.35 and moved.mean() < 0.02)


def _relative_logs(noises: Reals) -> Reals:
    """Log noise powers (count, antennas), without what all antennas of a survey share."""
    logs = np.log(noises + 1e-12 * noises.max())
    return logs - np.median(logs, axis=1, keepdims=True)


def _stands_out(values: Reals, least_spread: float, least_size: float = 0.0) -> bool:
    """Whether the medians of values (count, quantities) differ from zero, all together or any one."""
    medians = np.median(values, axis=0)
    spread = 1.5 * np.median(np.abs(np.diff(values, axis=0))) / math.sqrt(2) if len(values) > 1 else 0.0
    errors = np.abs(medians) / (1.25 * max(spread, least_spread) / math.sqrt(len(values)))
    together = np.mean(errors**2) > 2 + _SIGNIFICANT * math.sqrt(2 / len(errors))
    if together and np.sqrt(np.mean(medians**2)) > least_size:
        return True
    return bool(np.any((errors > 1.5 * _SIGNIFICANT) & (np.abs(medians) > 3 * least_size)))


def _departs(means: Complexes, noises: Reals) -> bool:
    """Whether the last survey is far from the usual."""
    usual = np.median(noises, axis=0) + 1e-6 * noises.max() + 1e-300
    logs = _relative_logs(np.maximum(noises / usual, 1e-3 * (usual > 1e-3 * usual.max())) + 1e-9)
    moved = np.abs(means[-1] - np.median(means.real, axis=0) - 1j * np.median(means.imag, axis=0)) ** 2
    return bool(np.abs(logs[-1] - np.median(logs, axis=0)).max() > 0.7 or np.mean(moved / usual) > 0.02)


@kernel
def _shift_and_scale(samples: Complexes, dc: Complexes, gains: Reals) -> Complexes:
    levelled = np.empty_like(samples)
    for time in range(len(samples)):
        for antenna in range(samples.shape[1]):
            sample = samples[time, antenna]
            gain = gains[antenna] * np.float32((sample.real != 0) | (sample.imag != 0))
            centred = sample - dc[antenna]
            levelled[time, antenna] = complex(gain * centred.real, gain * centred.imag)
    return levelled
