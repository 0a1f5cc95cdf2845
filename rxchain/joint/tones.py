"""Removal of DC and of narrow-band jammers, which would light up every pilot row."""

import numpy as np

from txsim.arrays import Complexes

_MOST_TONES = 4
_PEAK_OVER_MEAN = 25.0  # the spectrum of one random signal gets there once in 10⁸ slots


def remove_tones(received: Complexes, data_start: int) -> Complexes:
    """The slot (L, M) without its tones. They are sought from `data_start` on, as pilots resemble tones."""
    for _ in range(_MOST_TONES):
        frequency = _strongest_tone(received[data_start:])
        if frequency is None:
            break
        received = received - _fit_tone(received, frequency)
    return received


def _strongest_tone(data: Complexes) -> float | None:
    """In radians a sample."""
    # Data and noise are white, so one inner product spares most slots the transform.
    if abs(np.vdot(data[:-1], data[1:])) <= 4 * np.vdot(data, data).real / data.size**0.5:
        return None
    spectra = np.fft.fft(np.ascontiguousarray(data.T), 2 * len(data))
    spectrum = np.vecdot(spectra, spectra, axis=0).real
    peak = int(np.argmax(spectrum))
    return np.pi * peak / len(data) if spectrum[peak] > _PEAK_OVER_MEAN * spectrum.mean() else None


def _fit_tone(received: Complexes, frequency: float) -> Complexes:
    """The least-squares tone near `frequency`, by Gauss-Newton steps on its frequency."""
    times = np.arange(len(received)) - (len(received) - 1) / 2
    for _ in range(6):
        tone = np.exp(1j * frequency * times).astype(np.complex64)
        gains = tone.conj() @ received / len(received)
        slopes = (times.astype(np.float32) * tone.conj()) @ received / float(times @ times)
        frequency += float(np.vdot(gains, slopes).imag / np.vdot(gains, gains).real)
    return np.outer(tone, gains)
