"""Running measurements of a stream, in memory that does not grow with it."""

from dataclasses import dataclass

import numpy as np

from txsim._support.arrays import Complexes, Reals

SPECTRUM_BINS = 512
_TRANSFORMS_IN_A_RUN = 128  # the spectrum needs far fewer samples than a long file has
_RAIL, _TOP = 0.99, 0.9999  # of the peak. A strong carrier with noise on it passes the first, but not both.
# Noise that is not clipped touches its peak a few times, at over four standard deviations.
_RAIL_HITS, _LOWEST_NATURAL_CREST = 8, 3.8
_WEAK_DB = 20  # below the median antenna


@dataclass(frozen=True)
class AntennaLevel:
    """Levels are in dB from a sample of size 1. None stands for no power at all."""

    level_db: float | None  # without the DC
    peak_db: float | None  # of I or Q
    dc_db: float | None
    clipped: int  # samples
    invalid: int  # samples that are NaN or infinite
    dead: bool


class LevelMeter:
    def __init__(self, antennas: int, integers: bool) -> None:
        self._integers = integers
        self._sum = np.zeros(antennas, complex)
        self._energy, self._peak = np.zeros(antennas), np.zeros(antennas)
        self._at_rail, self._at_top, self._invalid = np.zeros((3, antennas), int)
        self.length = 0

    def add(self, samples: Complexes) -> None:
        """Sets invalid samples to zero, in place."""
        if (invalid := ~np.isfinite(samples)).any():
            self._invalid += invalid.sum(axis=0)
            samples[invalid] = 0
        self.length += len(samples)
        self._sum += samples.sum(axis=0, dtype=complex)
        for part in (samples.real, samples.imag):
            self._energy += np.einsum("tm,tm->m", part, part, dtype=float)
        sizes = np.maximum(np.abs(samples.real), np.abs(samples.imag))
        peak = np.maximum(self._peak, sizes.max(axis=0))
        for count, share in ((self._at_rail, _RAIL), (self._at_top, _TOP)):
            count[self._peak < share * peak] = 0
            count += (sizes >= (share * peak).astype(np.float32)).sum(axis=0)
        self._peak = peak

    def levels(self) -> list[AntennaLevel]:
        valid = np.maximum(1, self.length - self._invalid)
        total, dc = self._energy / valid, np.abs(self._sum / valid) ** 2
        power = np.where(total - dc > 1e-12 * total, total - dc, 0)
        dead = power <= np.median(power) / 10 ** (_WEAK_DB / 10)
        piled_up = (self._at_top >= _RAIL_HITS) & (self._peak**2 < _LOWEST_NATURAL_CREST**2 * power / 2)
        clipped = np.where(piled_up | (self._integers & (self._peak >= _RAIL)), self._at_rail, 0)
        decibels = (map(_decibels, values) for values in (power, self._peak**2, dc))
        counts = (values.tolist() for values in (clipped, self._invalid, dead))
        return [AntennaLevel(*row) for row in zip(*decibels, *counts, strict=True)]


class SpectrumMeter:
    """Welch's estimate for each antenna, scaled so that white noise shows its own power."""

    def __init__(self, antennas: int) -> None:
        window = np.hanning(SPECTRUM_BINS + 1)[:-1]
        self._window = window[:, None] / np.linalg.norm(window)
        self._sum = np.zeros((SPECTRUM_BINS, antennas))
        self._segments = 0

    def add(self, samples: Complexes) -> None:
        count = len(samples) // SPECTRUM_BINS
        segments = samples[: count * SPECTRUM_BINS].reshape(count, *self._sum.shape)
        segments = segments[:: max(1, count * samples.shape[1] // _TRANSFORMS_IN_A_RUN)]
        self._sum += (np.abs(np.fft.fft(segments * self._window, axis=1)) ** 2).sum(axis=0)
        self._segments += len(segments)

    def powers(self) -> Reals:
        """(frequencies from −1/2 to 1/2 of the sample rate, antennas)."""
        return np.fft.fftshift(self._sum, axes=0) / max(1, self._segments)


def _decibels(power: float) -> float | None:
    return round(10 * float(np.log10(power)), 2) if power else None
