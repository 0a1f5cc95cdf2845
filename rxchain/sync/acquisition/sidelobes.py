"""Telling the carrier from its sidelobes.

A Hadamard row that is turned by 1/32 of the symbol rate, or any other such round fraction, is the sum of a
few other rows. So plain pilots show a peak near every carrier, up to half as high as the true one. That lets
a narrow scan find a signal far outside its range, but the true carrier must then be sought.
"""

from functools import cache

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from rxchain.linalg.products import product
from txsim._support.arrays import Complexes, Indices
from txsim.waveform import Waveform

WIDEST_CARRIER = 0.25  # cycles a symbol; at twice that, every row is exactly another
_LONGEST_PILOT = 256  # a part of a row is a row too, and enough for this
_FINENESS = 4  # carriers to the reciprocal of that length
_CLEARLY = 1.1  # times the height of the peak at zero


def carrier_error(waveform: Waveform, slots: list[Complexes], spread: float) -> float:
    """The carrier of slots (symbols, antennas) whose users lie within ±`spread` of it, or 0 if near 0."""
    length = min(waveform.pilot_length, _LONGEST_PILOT)
    size, (earlier, later, cells) = _FINENESS * length, _pairs(length)
    heights = np.zeros(size)
    for symbols in slots:
        for start in range(0, waveform.data_start, waveform.pilot_length):
            pilot = symbols[start : start + length]
            pilot = pilot / np.float32(np.abs(pilot).max() + 1e-30)
            gram = product(pilot, pilot, transpose="right", conjugate="left")
            products = gram[earlier, later] / (gram.trace().real + 1e-30)
            sums = np.bincount(cells, products.view(np.float32), 2 * length**2).astype(np.float32)
            # The dyadic autocorrelation (shifts, carriers), as in `dyadic`, but for all carriers at once.
            correlation = fft.hfft(sums.view(np.complex64).reshape(length, length), size, axis=1)
            heights += np.einsum("ij,ij->j", correlation, correlation)
    heights = gaussian_filter1d(heights - np.median(heights), 0.5 * spread * size + 0.1, mode="wrap")
    carriers = fft.fftfreq(size)
    best = int(np.argmax(np.where(np.abs(carriers) <= WIDEST_CARRIER, heights, -np.inf)))
    near_zero = heights[np.abs(carriers) <= 0.5 / length].max()
    return float(carriers[best]) if heights[best] > _CLEARLY * near_zero else 0.0


@cache
def _pairs(length: int) -> tuple[Indices, Indices, Indices]:
    """All pairs of times, and where the two parts of their product go in a table by shift and lag."""
    earlier, later = np.triu_indices(length, 1)
    cells = 2 * ((earlier ^ later) * length + later - earlier)
    return earlier, later, np.stack([cells, cells + 1], axis=1).ravel()
