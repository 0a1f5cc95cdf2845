"""Users' symbols as pulses that arrive at any time, made in the frequency domain."""

import math

import numpy as np

from txsim._support.arrays import Complexes, Reals
from txsim.channel.noise import phasors

PULSE_TAIL = 16  # symbols; at the usual roll-off, a pulse's energy beyond them is over 50 dB down


def delayed_pulses(
    symbols: Complexes, delays: Reals, duration: int, samples_per_symbol: float, rolloff: float
) -> Complexes:
    """Σ_n symbols[k, n]·p(t − n − delays[..., k]) for each user k, from t = 0 to `duration` symbols.

    p is the root-raised cosine whose samples have unit energy. At one sample a symbol it is the raised cosine
    that a matched filter makes of that. The delays must leave `PULSE_TAIL` free at both ends.
    """
    from scipy import fft  # slow to import, and synchronous users do without

    length = 2 * fft.next_fast_len(math.ceil(duration / 2))  # even, for 1.5 samples a symbol
    edge = min(math.floor(length * (1 + rolloff) / 2), length - 1)
    bins = np.arange(-edge, edge + 1)
    response = _raised_cosine_spectrum(bins / length, rolloff)
    if samples_per_symbol != 1:
        response = np.sqrt(response * np.float32(samples_per_symbol))
    band = (
        fft.fft(symbols, length).take(bins, axis=1) * response * phasors(-delays[..., None] / length * bins)
    )
    spectrum = np.zeros((*band.shape[:-1], round(length * samples_per_symbol)), np.complex64)
    spectrum[..., : edge + 1] = band[..., edge:]
    spectrum[..., -edge:] += band[..., :edge]  # at one sample a symbol, the two sides overlap
    return fft.ifft(spectrum, overwrite_x=True)[..., : round(duration * samples_per_symbol)]


def _raised_cosine_spectrum(frequencies: Reals, rolloff: float) -> Reals:
    slope = np.clip((abs(frequencies) - 0.5) / max(rolloff, 1e-9), -0.5, 0.5)
    return ((1 - np.sin(np.pi * slope)) / 2).astype(np.float32)
