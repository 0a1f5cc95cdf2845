"""The fixed delay of each antenna, from the lags at which the antennas resemble one another.

Two antennas hear the same users, so they correlate at the difference of their delays. The size and phase of
that correlation are new in each slot. It needs neither the timing, nor the carrier, nor the waveform.
"""

import numpy as np
from scipy import fft

from rxchain.sync.history import advance_filters
from rxchain.sync.tracking.fit import SlotFit
from txsim._support.arrays import Complexes, Indices, Reals

BLOCK = 1024  # symbols over which a correlation is summed before it is squared
_SEGMENT = 128  # symbols in one transform
MOST_DELAY = 16  # symbols, early or late
_FARTHEST = 2 * MOST_DELAY + 1
_SURPRISE = 16.0  # nats: how unlikely the fit of an antenna to the others must be in noise
_SURE = 5.0  # standard deviations
_SECOND_PATH = 2.2  # less than the fall of the peak in half a symbol
_HARMLESS = 0.08  # symbols
ROWS = 2  # lags in a symbol
_SLOPE = 0.88  # of (late − early) / (early + centre + late) against the lag in rows, for a sinc²


def antenna_delays(blocks: list[Complexes]) -> Reals | None:
    """The delays (antennas,) in symbols behind the earliest antenna, or None if none is shown beyond doubt.

    Each block holds `ROWS` rows for each symbol: (BLOCK·ROWS, antennas).
    """
    powers, antennas = _correlation_powers(blocks), blocks[0].shape[1]
    lags = np.arange(-_FARTHEST * ROWS, _FARTHEST * ROWS + 1)
    best_lags = lags[powers[:, :, lags].argmax(axis=2)]
    anchor = int(powers[:, :, lags].max(axis=2).sum(axis=1).argmax())
    starts = (np.zeros(antennas, np.int64), np.where(np.arange(antennas) == anchor, 0, best_lags[:, anchor]))
    whole = max(
        (_climb(powers, start, lags) for start in starts), key=lambda at: _profiles(powers, at, 0).sum()
    )
    # An antenna that hears too little to be placed goes with most of the others.
    by_chance = np.sqrt(2 * _SURPRISE * (antennas - 1)) + _SURPRISE / np.sqrt(len(blocks))
    heard = _profiles(powers, whole, 0) > by_chance
    if np.count_nonzero(heard) < max(antennas / 2, 2):
        return None
    usual = np.sort(whole[heard])[np.count_nonzero(heard) // 2]
    # So does one that fits there nearly as well: a second path also makes a peak.
    elsewhere = _profiles(powers, whole, 0) > _SECOND_PATH * _profiles(powers, whole, usual - whole)
    whole = np.where(heard & elsewhere, whole, usual)
    fractions, errors = _fractions(powers, whole)
    delays, errors = (whole + fractions * heard) / ROWS, errors / ROWS
    apart, errors = np.abs(delays - np.median(delays))[heard], errors[heard]
    together = np.mean(apart**2) > _HARMLESS**2 and np.mean((apart / errors) ** 2) > 2 * _SURE
    if not (together or np.any(apart > _HARMLESS + _SURE * errors)):
        return None
    # A fraction is measured best when it is small, so what is left is measured again.
    advances = advance_filters(tuple(delays * ROWS), BLOCK * ROWS)
    aligned = _correlation_powers([fft.ifft(fft.fft(block, axis=0) * advances, axis=0) for block in blocks])
    delays += _fractions(aligned, 0 * whole)[0] * heard / ROWS
    return delays - delays.min()


def looks_aligned(fit: SlotFit) -> bool:
    """A quick test that may save the measurement: each antenna hears the messages, neither early nor late."""
    fitted = fit.fitted() / np.float32(np.sqrt(fit.noise_power))
    residual = fit.received / np.float32(np.sqrt(fit.noise_power)) - fitted
    energies = np.vecdot(fitted.T, fitted.T).real[fit.received.any(axis=0)]
    slopes = np.vecdot((fitted[:-2] - fitted[2:]).T, residual[1:-1].T).real[fit.received.any(axis=0)]
    late = slopes / (2 * energies + 1e-9)  # in symbols, roughly
    on_time = np.abs(late - np.median(late)) < _HARMLESS / 2 + _SURE / np.sqrt(4 * energies + 1e-9)
    return bool(np.all(on_time & (energies - len(fit) > (energies.mean() - len(fit)) / 5)))


def _correlation_powers(blocks: list[Complexes]) -> Reals:
    """|Σ_t y_a[t + lag]·y_b*[t]|² (a, b, lag), in standard deviations of noise. Negative lags wrap round."""
    antennas, size = blocks[0].shape[1], _SEGMENT * ROWS
    band = np.flatnonzero(np.abs(fft.fftfreq(size)) <= 0.5 / ROWS)
    powers = np.zeros((size, antennas, antennas), np.float32)
    for block in blocks:
        scaled = block / np.float32(np.abs(block).max() + 1e-30)
        spectra = fft.fft(scaled.reshape(-1, size, antennas), axis=1)[:, band].transpose(1, 2, 0)
        # With a flat spectrum, neither a pilot's lines nor a tone widen the peak.
        spectra = spectra / (np.linalg.norm(spectra, axis=(1, 2), keepdims=True) + np.float32(1e-20))
        crossed = np.zeros((size, antennas, antennas), np.complex64)
        crossed[band] = spectra @ spectra.conj().transpose(0, 2, 1)
        correlations = fft.ifft(crossed, axis=0, overwrite_x=True)
        powers += correlations.real**2 + correlations.imag**2
    far = powers[size // 2 - 16 * ROWS : size // 2 + 16 * ROWS].mean(axis=0)
    standard = (powers - far) * (np.sqrt(np.float32(len(blocks))) / (far + np.float32(1e-30)))
    return (standard * ~np.eye(antennas, dtype=bool)).transpose(1, 2, 0)


def _profiles(powers: Reals, delays: Indices, late: Indices | int) -> Reals:
    """How well each antenna (antennas,) fits all the others, if it alone is so many rows later."""
    lags = ((delays + late)[:, None] - delays) % powers.shape[2]
    return np.take_along_axis(powers, lags[:, :, None], axis=2).sum(axis=(1, 2))


def _climb(powers: Reals, delays: Indices, lags: Indices) -> Indices:
    """Move one antenna after another to where it best fits the rest, until none moves."""
    delays, antennas = delays.copy(), np.arange(len(delays))
    for _ in range(6):
        before = delays.copy()
        for antenna in antennas:
            fits = powers[antenna][antennas, (lags[:, None] - delays) % powers.shape[2]].sum(axis=1)
            delays[antenna] = lags[fits.argmax()]
        if np.array_equal(before, delays):
            break
    return delays


def _fractions(powers: Reals, whole: Indices) -> tuple[Reals, Reals]:
    """What is left of each delay (antennas,), in rows, and its standard error."""
    lags = (whole[:, None] - whole)[:, :, None] + np.arange(-1, 2)
    early, centre, late = np.moveaxis(np.take_along_axis(powers, lags % powers.shape[2], axis=2), 2, 0)
    weights = np.maximum(early + centre + late, 0).astype(np.float64)
    laplacian = np.diag(weights.sum(axis=1) + 1e-9) - weights
    fractions = np.linalg.pinv(laplacian, rcond=1e-6) @ (late - early).sum(axis=1) / _SLOPE
    noise = np.sqrt((2 + weights).sum(axis=1)) / (_SLOPE * weights.sum(axis=1) + 1e-9)
    return np.clip(fractions, -1, 1), noise
