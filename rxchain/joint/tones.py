"""Removal of DC and of narrow-band jammers, which light up every pilot row and resemble some codewords."""

import numpy as np

from rxchain.linalg.algebra import row_powers
from txsim._support.arrays import Bits, Complexes, Flags
from txsim._support.compiled import kernel

_MOST_TONES = 4
_SURPRISE = 16.0  # nats: how unlikely a peak of the spectrum must be


def holds_strong_tone(data: Complexes) -> bool:
    """A quick test of data (n, M): noise and users' symbols are white, and a tone is not."""
    return bool(abs(np.vdot(data[:-1], data[1:])) > 4 * np.vdot(data, data).real / data.size**0.5)


@kernel
def any_tone_like(codewords: Bits, chosen: Flags) -> bool:
    """Whether the symbols of any chosen codeword (K, N) turn by much the same angle from each to the next."""
    symbols, found = codewords.view(np.uint16), False  # the two bits of a symbol, a byte each
    count = symbols.shape[1]
    for word in range(len(symbols)):
        real = imaginary = np.int16(0)
        for index in range(count - 1):
            this, following = symbols[word, index], symbols[word, index + 1]
            alike, crossed = this ^ following, this ^ (following >> 8 | (following & 1) << 8)
            real = np.int16(real + 1 - (alike & 1) - (alike >> 8))
            imaginary = np.int16(imaginary + (crossed & 1) - (crossed >> 8))
        found |= chosen[word] and real**2 + imaginary**2 > 25 * count
    return found


def remove_tones(received: Complexes, data_start: int) -> Complexes:
    """The slot (L, M) without its tones, or the same array if it has none.

    They are sought from `data_start` on, since pilots resemble tones.
    """
    for _ in range(_MOST_TONES):
        frequency = _strongest_tone(received[data_start:])
        if frequency is None:
            break
        received = received - _fit_tone(received, frequency)
    return received


def _strongest_tone(data: Complexes) -> float | None:
    """Its frequency, in radians a sample."""
    spectrum = row_powers(np.ascontiguousarray(np.fft.fft(data, 2 * len(data), axis=0, norm="ortho")))
    # Each bin is about Gamma distributed, with a shape that falls from M to 1 as one user dominates.
    low, level = np.quantile(spectrum, [0.16, 0.5]).tolist()
    spread = 1.25 * (level - low) / (level + 1e-30)
    peak = int(np.argmax(spectrum))
    stands_out = spectrum[peak] > level * (
        1 + spread * (2 * _SURPRISE) ** 0.5 + spread**2 * _SURPRISE * (0.5 + spread)
    )
    return np.pi * peak / len(data) if stands_out else None


def _fit_tone(received: Complexes, frequency: float) -> Complexes:
    """The least-squares tone near `frequency`, by Gauss-Newton steps on its frequency."""
    times = np.arange(len(received)) - (len(received) - 1) / 2
    for _ in range(6):
        tone = np.exp(1j * frequency * times).astype(np.complex64)
        gains = tone.conj() @ received / len(received)
        slopes = (times.astype(np.float32) * tone.conj()) @ received / float(times @ times)
        frequency += float(np.vdot(gains, slopes).imag) / (float(np.vdot(gains, gains).real) + 1e-36)
    return np.outer(tone, gains)
