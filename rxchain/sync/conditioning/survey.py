"""Each antenna's DC offset and noise power, and the correction that they call for."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import fft

from rxchain.linalg.products import product
from txsim._support.arrays import Complexes, Flags, Reals
from txsim._support.compiled import kernel
from txsim.pulse import Pulse, writable

_DEAD = 1e-3  # an antenna with this share of the others' noise power is dead
_SIGNIFICANT = 4.0
_LEAST_STEP = 0.35  # the log of a ratio of powers: 1.5 dB
_LOUD = 4.0  # a ratio of powers that an ordinary change of load does not reach
_FEWEST_FOR_SCATTER = 3  # surveys
_FEWEST_FREE_BINS = 256  # outside the signal's channel, to measure the noise there


@dataclass(frozen=True)
class Correction:
    """The correction y = (x - dc)·gain for each antenna (antennas,). A dead antenna has no gain."""

    dc: Complexes
    gains: Reals

    @property
    def dead(self) -> Flags:
        """The antennas that are given out as zeros."""
        return np.asarray(self.gains == 0)

    @cached_property
    def changes_nothing(self) -> bool:
        """Whether there is no DC, and every gain is 1."""
        return not self.dc.any() and bool((self.gains == 1).all())

    def apply(self, samples: Complexes) -> Complexes:
        """Correct samples (time, antennas). With nothing to correct, they are not even copied.

        An exact zero stands for a missing sample, and stays zero.
        """
        if self.changes_nothing:
            return samples
        return _shift_and_scale(writable(samples), self.dc, self.gains)


@dataclass(frozen=True)
class BlockSurvey:
    """What one block of samples shows of each antenna (antennas,)."""

    mean: Complexes
    spread: Reals  # the variance that noise and users give that mean
    noise: Reals  # the power that the other antennas cannot predict, in the channel and away from tones
    floor: Reals | None  # the power outside the channel, where there is room for any


def survey(block: Complexes, pulse: Pulse) -> BlockSurvey:
    """Measure a block (time, antennas)."""
    length, window = len(block), _window(len(block))
    mean = (window[:, 0] @ block.view(np.float32) / window.sum()).view(np.complex64)
    spectrum = fft.fft((block - mean) * window, axis=0, norm="forward", overwrite_x=True)
    half = int(length / (2 * pulse.samples_per_symbol))
    band = np.concatenate([spectrum[1:half], spectrum[1 - half :]])
    scales = np.abs(band.view(np.float32)).mean(axis=0).reshape(-1, 2).mean(axis=1, dtype=np.float64)
    # A constant leaves only rounding errors in the band.
    alive = scales > np.maximum(1e-6 * np.abs(mean), 1e-30)
    noise, spread = np.zeros((2, block.shape[1]))
    if alive.any():
        band = band.compress(alive, axis=1) * (1 / scales[alive]).astype(np.float32)
        powers = np.vecdot(band, band).real
        band = band[powers <= 5 * np.median(powers)]
        covariance = product(band, band, transpose="left", conjugate="left").astype(np.complex128)
        totals = covariance.diagonal().real + 1e-6
        shares = 1 / (totals * np.linalg.inv(covariance + np.diag(1e-4 * totals)).diagonal().real)
        # Two copies of one antenna predict each other, though they are no quieter than the rest.
        shares = np.where(shares < 0.03 * shares.max(), np.median(shares) if shares.size > 4 else 1, shares)
        spread[alive] = totals * scales[alive] ** 2 / len(band)
        noise[alive] = shares * spread[alive] * length
    edge = math.ceil(half * (1 + pulse.rolloff))
    free = spectrum[edge:-edge][:: max(length // 4096, 1)]
    floor = None
    if len(free) >= _FEWEST_FREE_BINS:
        floor = np.square(np.median(np.abs(free), axis=0).astype(np.float64)) * length / math.log(2)
    return BlockSurvey(mean, spread / window.mean() ** 2, noise, floor)


def correction(surveys: list[BlockSurvey], scale: float = 1.0) -> Correction:
    """From the medians of surveys, and only for what those show beyond doubt.

    A user on Hadamard row 0 looks like DC, and a strong user like gain, but only for one slot.
    """
    # Strong signals leak into the estimates of the noise, so the loud surveys are left out.
    totals = np.array([survey.spread.sum() for survey in surveys])
    limit = _LOUD * np.sort(totals)[:_FEWEST_FOR_SCATTER][-1]
    surveys = [survey for survey, total in zip(surveys, totals, strict=True) if total <= limit]
    noises = np.array([survey.noise for survey in surveys])
    noise = np.median(noises, axis=0)
    alive = noise > _DEAD * np.quantile(noise, 0.75, method="higher")
    dc, gains = np.zeros(len(noise), np.complex64), alive.astype(np.float32)
    if not alive.any():
        return Correction(dc, np.ones_like(gains))
    sizes = np.sqrt(np.median([survey.spread[alive] for survey in surveys], axis=0))
    parts = (np.array([survey.mean[alive] for survey in surveys]) / sizes).view(np.float64)
    if _stands_out(parts, least_spread=math.sqrt(0.5)):
        dc[alive] = np.median(parts, axis=0).view(np.complex128) * sizes
    logs = _relative_logs(noises[:, alive])
    # Noise that is level to 0.2 dB is left alone.
    if _stands_out(logs, least_spread=0.035, least_size=0.05):
        typical = np.median(logs, axis=0)
        gains[alive] = np.exp((typical.mean() - typical) / 2)
    return Correction(dc, gains * np.float32(scale))


def dc_distance(first: list[BlockSurvey], second: list[BlockSurvey]) -> float:
    """How far the DC of two groups of surveys differs: about 1 or less by chance."""
    means = [np.array([survey.mean for survey in group], complex).view(float) for group in (first, second)]
    moved = (np.median(means[0], axis=0) - np.median(means[1], axis=0)).view(complex)
    spread = np.median([survey.spread for survey in first + second], axis=0)
    alive = spread > 0
    chance = 1.4 * (1 / len(first) + 1 / len(second)) * (1 + 6 / math.sqrt(max(alive.sum(), 1)))
    return float(np.mean(np.abs(moved[alive]) ** 2 / spread[alive])) / chance if alive.any() else 0.0


def gain_change(first: list[BlockSurvey], second: list[BlockSurvey]) -> Reals:
    """The log of each antenna's step in power from one group of surveys to the next, or zeros if none.

    Users raise only the power within the channel, and neighbours only that outside it. Without an outside,
    a step that all antennas share cannot be told from a change of load.
    """
    change = _log_ratio([survey.noise for survey in first], [survey.noise for survey in second])
    floors = [[survey.floor for survey in group if survey.floor is not None] for group in (first, second)]
    if not floors[0]:
        # Strong users move each antenna's estimate, so there a step has to stand out from the usual scatter.
        change -= np.median(change)
        if len(first) < _FEWEST_FOR_SCATTER:
            return 0 * change
        scatter = max(_scatter(group) for group in (first, second) if len(group) > 1)
        return change * (np.abs(change).max() > _LEAST_STEP + _SIGNIFICANT * scatter)
    outside = _log_ratio(*floors)
    stepped = (np.abs(outside) > _LEAST_STEP) & (np.abs(change - outside) < 0.25 + 0.4 * np.abs(outside))
    # A burst spills outside the channel too, but it is far louder within.
    within = _log_ratio([survey.spread for survey in first], [survey.spread for survey in second])
    stepped &= np.abs(within - outside) < math.log(_LOUD)
    return outside * (2 * stepped.sum() > (np.abs(outside) > _LEAST_STEP).sum())


def _scatter(surveys: list[BlockSurvey]) -> float:
    logs = _relative_logs(np.array([survey.noise for survey in surveys]))
    return float(np.quantile(np.abs(np.diff(logs, axis=0)), 0.75))


def _log_ratio(first: list[Reals], second: list[Reals]) -> Reals:
    before, after = np.median(first, axis=0), np.median(second, axis=0)
    least = 1e-2 * _DEAD * max(before.max(), after.max()) + 1e-300
    return np.asarray(np.log((after + least) / (before + least)))


@cache
def _window(length: int) -> Reals:
    """Tukey's, of unit power: it keeps a strong neighbour out, and most of the samples in."""
    edges = np.minimum(np.arange(length), length - np.arange(length)) / (length / 8)
    window = np.sin(np.pi / 2 * np.minimum(edges, 1)) ** 2
    return np.asarray(window / np.sqrt(np.mean(window**2)), np.float32)[:, None]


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


@kernel
def _shift_and_scale(samples: Complexes, dc: Complexes, gains: Reals) -> Complexes:
    corrected = np.empty_like(samples)
    for time in range(len(samples)):
        for antenna in range(samples.shape[1]):
            sample = samples[time, antenna]
            gain = gains[antenna] * np.float32((sample.real != 0) | (sample.imag != 0))
            centred = sample - dc[antenna]
            corrected[time, antenna] = complex(gain * centred.real, gain * centred.imag)
    return corrected
