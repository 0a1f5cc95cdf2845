"""DC and narrow-band jammers, which gather in a few Hadamard rows as pilots do, and resemble some codewords.

A receiver finds them in one slot's data (`remove_tones`), and the front end in a stream whose slots' edges it
does not know (`find_tones`). Both take them out by the same projection.
"""

from functools import lru_cache

import numpy as np

from rxchain.linalg.algebra import row_powers
from rxchain.linalg.products import PLAIN, times
from rxchain.linalg.vectors import crossed_inner, inner
from txsim._support.arrays import Bits, Complexes, Flags
from txsim._support.compiled import linked

_SEGMENT = 256
_MOST_SEGMENTS = 32
_PIECE = 128
_MOST_TONES = 4
_SURPRISE = 16.0  # nats: how unlikely a peak of a slot's spectrum must be


@linked
def holds_strong_tone(data: Complexes) -> bool:
    """A quick test of data (n, M): noise and users' symbols are white, and a tone is not."""
    earlier, later = data[:-1], data[1:]
    lagged = np.hypot(inner(earlier, later), crossed_inner(earlier, later))
    return bool(lagged > 4 * inner(data, data) / np.sqrt(data.size))


def any_holds_tone(streams: Complexes) -> bool:
    """Whether any stream (K, n) has a spectral line that noise reaches less than once in a thousand."""
    return _any_has_line(streams, *_fourier_factors(streams.shape[1]))


@lru_cache(maxsize=4)
def _fourier_factors(length: int) -> tuple[Complexes, Complexes, Complexes]:
    """The transform of a power of two of samples, padded to twice as many, is ((A·x) ∘ T)·B for x in rows."""
    width = 1 << length.bit_length() // 2
    bins, columns = np.arange(2 * length // width), np.arange(width)
    turns = (
        np.outer(bins, bins[: length // width]) / len(bins),
        np.outer(bins, columns) / (2 * length),
        np.outer(columns, columns) / width,
    )
    first, twiddles, second = (np.exp(-2j * np.pi * each).astype(np.complex64) for each in turns)
    return first, twiddles, second


@linked
def _any_has_line(streams: Complexes, first: Complexes, twiddles: Complexes, second: Complexes) -> bool:
    """At these lengths, a call of an FFT library takes ten times as long."""
    lines = 0
    for stream in range(len(streams)):
        halfway = times(first, streams[stream].reshape(-1, len(second)), PLAIN, 1.0)
        for row in range(len(halfway)):
            for column in range(len(second)):
                halfway[row, column] *= twiddles[row, column]
        spectrum = times(halfway, second, PLAIN, 1.0)
        least = np.float32((np.log(spectrum.size) + 7) * inner(spectrum, spectrum) / spectrum.size)
        for row in range(len(spectrum)):
            for column in range(len(second)):
                value = spectrum[row, column]
                lines += value.real * value.real + value.imag * value.imag > least
    return lines > 0


@linked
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
        received = _projected(received, _unit_tone(received, frequency)[:, None])
    return received


def find_tones(symbols: Complexes) -> tuple[float, ...]:
    """The frequencies, in cycles a symbol, that stand out for most of the time in (time, antennas)."""
    count, antennas = len(symbols) // _SEGMENT, symbols.shape[1]
    if count < 4:
        return ()
    segments = symbols[: count * _SEGMENT].reshape(count, _SEGMENT, antennas)[:: -(-count // _MOST_SEGMENTS)]
    spectra = np.fft.fft(segments * np.hanning(_SEGMENT).astype(np.float32)[:, None], axis=1)
    # A pilot's spectral lines last for one segment, so a low quantile over time leaves them out.
    steady = np.quantile(np.vecdot(spectra, spectra).real, 0.3, axis=0).astype(np.float64) + 1e-300
    least = np.median(steady) * (1.3 + 10 / np.sqrt(antennas * len(segments)))
    before, after = np.roll(steady, 1), np.roll(steady, -1)
    peaks = np.flatnonzero((steady > least) & (steady > before) & (steady >= after))
    peaks = peaks[np.argsort(-steady[peaks])[:_MOST_TONES]]
    left, top, right = np.log([before[peaks], steady[peaks], after[peaks]])
    return tuple(((peaks + (right - left) / (2 * (2 * top - left - right))) / _SEGMENT).tolist())


def without_tones(symbols: Complexes, tones: tuple[float, ...]) -> Complexes:
    """Project tones out of symbols (time, antennas), allowing for an error in their frequency."""
    return _projected(symbols, _basis(tones, len(symbols))) if tones else symbols


def stream_without_tones(symbols: Complexes, tones: tuple[float, ...]) -> Complexes:
    """The same where the slots' edges are not known. A piece in which a tone jumps is turned down."""
    if not tones:
        return symbols
    pieces = [without_tones(symbols[top : top + _PIECE], tones) for top in range(0, len(symbols), _PIECE)]
    norms = np.array([np.linalg.norm(piece) for piece in pieces], np.float64)
    limit = 1.5 * np.median(norms) + 1e-300
    scales = (limit / np.maximum(norms, limit)) ** 2
    return np.vstack([piece * float(scale) for piece, scale in zip(pieces, scales, strict=True)])


def _projected(samples: Complexes, basis: Complexes) -> Complexes:
    """Samples (time, antennas) without what lies along the orthonormal columns of a basis."""
    return samples - basis @ (basis.conj().T @ samples)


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


def _unit_tone(received: Complexes, frequency: float) -> Complexes:
    """The tone (time,) of unit norm that fits best near `frequency`, by Gauss-Newton steps."""
    times = np.arange(len(received)) - (len(received) - 1) / 2
    for _ in range(6):
        tone = np.exp(1j * frequency * times).astype(np.complex64)
        gains = tone.conj() @ received / len(received)
        slopes = (times.astype(np.float32) * tone.conj()) @ received / float(times @ times)
        frequency += float(np.vdot(gains, slopes).imag) / (float(np.vdot(gains, gains).real) + 1e-36)
    return tone * np.float32(len(tone) ** -0.5)


@lru_cache(maxsize=4)
def _basis(tones: tuple[float, ...], length: int) -> Complexes:
    envelopes = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), 2 + length // 512)
    phasors = np.exp(2j * np.pi * np.outer(np.arange(length), tones))
    columns = (phasors[:, :, None] * envelopes[:, None, :]).reshape(length, -1)
    return np.linalg.qr(columns).Q.astype(np.complex64)
