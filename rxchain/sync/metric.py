"""The sync metric: how strongly a slot's energy gathers in a few Hadamard rows, as at the right timing."""

import math
from functools import cache

import numpy as np

from rxchain.layout import descramble, send_times
from rxchain.linalg.hadamard import despread
from txsim._support.arrays import Complexes, Flags, Indices, Reals
from txsim.pulse import writable
from txsim.waveform import Waveform

SIGNIFICANT = 4.0  # standard deviations of noise
_MOST_GROUPS = 3  # the weaker groups add more noise than signal


@cache
def pilot_times(waveform: Waveform) -> Indices:
    """When each pilot symbol of the strongest groups is sent: (groups·stages, pilot_length)."""
    times = send_times(waveform)[-_MOST_GROUPS:, : waveform.data_start]
    return np.ascontiguousarray(times).reshape(-1, waveform.pilot_length)


def pilot_span(waveform: Waveform) -> int:
    """The leading symbols of a slot that hold all its pilots."""
    return waveform.data_start if waveform.groups == 1 else waveform.slot_length


def pilot_duration(waveform: Waveform) -> int:
    """The symbols that one pilot is spread over."""
    return waveform.pilot_length if waveform.groups == 1 else waveform.slot_length


def has_sidelobes(waveform: Waveform) -> bool:
    """Whether a pilot that is shifted in time or frequency resembles other pilots."""
    return waveform.groups == 1 and not waveform.scramble


def live_antennas(symbols: Complexes) -> Flags:
    """The antennas (antennas,) that are not all zeros, judged from a few of the symbols."""
    return np.asarray(symbols[:: max(len(symbols) // 16, 1)].any(axis=0))


def row_excess(waveform: Waveform, symbols: Complexes) -> Reals:
    """E_r / mean(E) - 1 (groups·stages, pilot_length), where E_r is row r's energy over all antennas."""
    symbols = descramble(waveform, symbols)
    pilots = (
        symbols[: waveform.data_start] if waveform.groups == 1 else symbols[pilot_times(waveform).ravel()]
    )
    parts = despread(writable(pilots), waveform.pilot_length).view(np.float32)
    energies = np.vecdot(parts, parts).astype(np.float64).reshape(-1, waveform.pilot_length)
    means = energies.sum(axis=1, keepdims=True) / waveform.pilot_length
    # In a pilot that a gap has swallowed, a filter's faint tail must not score.
    return (energies - means) / (np.maximum(means, 0.01 * means.max()) + 1e-300)


def sync_metric(waveform: Waveform, symbols: Complexes) -> float:
    """Σ_r (E_r / mean(E) - 1)², in standard deviations above its mean for noise alone."""
    antennas = int(np.count_nonzero(live_antennas(symbols)))
    if not antennas:
        return 0.0
    excess, rows = row_excess(waveform, symbols), waveform.pilot_length
    # A row far below the rest marks a notch in the noise, not a pilot.
    excess = np.maximum(excess, -2.5 / math.sqrt(antennas))
    mean = excess.size * (rows - 1) / (rows * antennas + 1)
    return (float(np.vdot(excess, excess)) - mean) / noise_spread(excess.size, antennas)


def noise_spread(rows: float, antennas: int) -> float:
    """The standard deviation of that sum over so many rows of noise."""
    return math.sqrt(2 * rows * (1 + 1 / antennas)) / antennas
