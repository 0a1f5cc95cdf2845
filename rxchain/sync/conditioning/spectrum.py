"""Coarse carriers: the places where the power spectrum has the width and the edges of our signal."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from rxchain.sync.conditioning.conversion import Band
from txsim._support.arrays import Complexes, Reals

_BINS = 64  # in each symbol rate
_VALUES_AT_ONCE = 1 << 17  # so that a transform stays in the cache
_NARROW = 0.7  # of the symbol rate: anything narrower is not our signal, and is cut down
_UNEVEN = 0.15  # how far the log spectrum of plain pilots strays, beyond the noise
_SIGNIFICANT = 4.0  # standard deviations
_LEAST_RISE = 0.02  # of the log spectrum; a radio's own passband ripples by this much


@dataclass(frozen=True)
class Periodogram:
    """The power spectrum of a stretch of a stream, summed over its antennas."""

    powers: Reals  # (bins,), from the centre frequency upwards, and round
    averages: int  # the independent spectra in it


@dataclass(frozen=True)
class CoarseCarrier:
    """A place where the signal may be. Frequencies are in parts of the symbol rate."""

    frequency: float  # from the centre of the band
    error: float = 0.0  # a standard deviation
    misfit: float = 0.0  # of the spectrum's shape, relative to its height


def periodogram(band: Band, samples: Complexes) -> Periodogram:
    """Welch's estimate from samples (time, antennas), with a Hann window and no overlap."""
    length, antennas = fft.next_fast_len(round(_BINS * band.samples_per_symbol)), samples.shape[1]
    segments = samples[: len(samples) // length * length].reshape(-1, length, antennas)
    window = np.repeat(np.hanning(length).astype(np.float32), 2 * antennas).reshape(length, -1)
    powers, step = np.zeros(length), max(_VALUES_AT_ONCE // (length * antennas), 1)
    for first in range(0, len(segments), step):
        tapered = (segments[first : first + step].view(np.float32) * window).view(np.complex64)
        parts = fft.fft(tapered, axis=1, norm="forward", overwrite_x=True).view(np.float32)
        powers += np.einsum("sbm,sbm->b", parts, parts)
    return Periodogram(powers / max(len(segments), 1), len(segments) * antennas)


def coarse_carriers(band: Band, stretches: list[Periodogram]) -> list[CoarseCarrier]:
    """The candidates in the spectra of several stretches, with the likeliest first."""
    stretches = [stretch for stretch in stretches if stretch.powers.any()]
    if not stretches:
        return []
    powers = np.array([stretch.powers for stretch in stretches])
    averages = np.array([stretch.averages for stretch in stretches])
    found = _candidates(band, averages @ powers, averages.sum())
    if len(stretches) >= 4:
        # The mean shows a signal that comes in bursts, and a low quantile one that others' bursts cover.
        found += _candidates(band, np.sort(powers, axis=0)[len(powers) // 4], averages.sum() / 3)
    distinct: list[CoarseCarrier] = []
    for candidate in sorted(found, key=lambda candidate: candidate.misfit):
        if all(abs(band.wrapped(candidate.frequency - other.frequency)) > 0.03 for other in distinct):
            distinct.append(candidate)
    return distinct


def _candidates(band: Band, powers: Reals, averages: float) -> list[CoarseCarrier]:
    """The peaks of the log spectrum's correlation with the pulse's.

    Plain pilots make the spectrum uneven, but they are real, so they leave it symmetric about the carrier.
    """
    spacing = band.samples_per_symbol / len(powers)
    logs = np.log(powers + 1e-12 * powers.max())
    scatter = _scatter(logs, averages)
    smooth = ndimage.median_filter(logs, 5, mode="wrap")
    wide = ndimage.grey_opening(smooth, round(_NARROW / spacing) | 1, mode="wrap")
    logs = np.minimum(logs, wide + 3 * scatter + _UNEVEN)
    reach = math.ceil((band.cutoff + 0.1) / spacing)
    offsets = np.arange(-reach, reach + 1)
    shape = _pulse_spectrum(offsets * spacing, band.rolloff)
    fits = ndimage.correlate1d(logs, shape, mode="wrap")
    peaks = np.flatnonzero(fits == ndimage.maximum_filter1d(fits, round(0.25 / spacing), mode="wrap"))
    spectra = logs.take(peaks[:, None] + offsets, mode="wrap")
    # A neighbour may stand on one side, so the noise floor is taken from the quieter one.
    side = (shape < 0.05) & (offsets > 0)
    floors = np.minimum(spectra[:, side].mean(axis=1), spectra[:, side[::-1]].mean(axis=1))
    rises = spectra[:, shape > 0.7].mean(axis=1) - floors
    clear = rises > max(_SIGNIFICANT * scatter * math.sqrt(2 / side.sum()), _LEAST_RISE)
    found = []
    for peak, around, floor, rise in zip(
        *(part[clear] for part in (peaks, spectra, floors, rises)), strict=True
    ):
        model = np.log1p(np.expm1(rise) * shape)
        misfit = np.abs(around - floor - model)[shape > 0].mean() / rise
        error = (scatter + _UNEVEN * min(rise, 1)) * spacing / np.linalg.norm(np.diff(model))
        before, top, after = fits.take(peak + np.arange(-1, 2), mode="wrap")
        between = (after - before) / (2 * (2 * top - before - after) + 1e-300)
        found.append(CoarseCarrier(band.wrapped((peak + between) * spacing), float(error), float(misfit)))
    return found


def _scatter(logs: Reals, averages: float) -> float:
    """The noise's standard deviation in each bin. Correlated antennas average less than their number."""
    return max(1 / math.sqrt(averages), float(np.median(np.abs(logs - np.roll(logs, 3)))))


def _pulse_spectrum(frequencies: Reals, rolloff: float) -> Reals:
    """The raised cosine."""
    across = np.clip((np.abs(frequencies) - 0.5) / max(rolloff, 2 / _BINS), -0.5, 0.5)
    return np.asarray((1 - np.sin(np.pi * across)) / 2)
