"""Steady tones, which gather in a few Hadamard rows as pilots do, and would mislead the estimates."""

from functools import lru_cache

import numpy as np

from txsim._support.arrays import Complexes

_SEGMENT = 256
_MOST_SEGMENTS = 32
_PIECE = 128
_MOST_TONES = 4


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
    if not tones:
        return symbols
    basis = _basis(tones, len(symbols))
    return symbols - basis @ (basis.conj().T @ symbols)


def stream_without_tones(symbols: Complexes, tones: tuple[float, ...]) -> Complexes:
    """The same where the slots' edges are not known. A piece in which a tone jumps is turned down."""
    if not tones:
        return symbols
    pieces = [without_tones(symbols[top : top + _PIECE], tones) for top in range(0, len(symbols), _PIECE)]
    norms = np.array([np.linalg.norm(piece) for piece in pieces], np.float64)
    limit = 1.5 * np.median(norms) + 1e-300
    scales = (limit / np.maximum(norms, limit)) ** 2
    return np.vstack([piece * float(scale) for piece, scale in zip(pieces, scales, strict=True)])


@lru_cache(maxsize=4)
def _basis(tones: tuple[float, ...], length: int) -> Complexes:
    envelopes = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), 2 + length // 512)
    phasors = np.exp(2j * np.pi * np.outer(np.arange(length), tones))
    columns = (phasors[:, :, None] * envelopes[:, None, :]).reshape(length, -1)
    return np.linalg.qr(columns).Q.astype(np.complex64)
