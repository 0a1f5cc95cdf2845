"""Where the parts of a signal lie in a slot."""

from functools import cache

import numpy as np

from rxchain.linalg.products import product
from txsim._support.arrays import Complexes, Indices, Reals
from txsim.encoder import interleavers, scrambler
from txsim.waveform import Waveform


@cache
def send_times(waveform: Waveform) -> Indices:
    """π⁻¹ (groups, slot_length): the time at which each group sends each symbol of its signal."""
    return np.argsort(interleavers(waveform), axis=1)


def deinterleave(waveform: Waveform, samples: Complexes, group: int, start: int, stop: int) -> Complexes:
    """The rows of samples (slot_length, ...) that hold symbols `start` to `stop` of a group's signals."""
    if waveform.groups == 1:
        return samples[start:stop]
    return samples[send_times(waveform)[group, start:stop]]


def descramble(waveform: Waveform, symbols: Complexes) -> Complexes:
    """The first symbols (n, M) of a slot as if they had not been scrambled."""
    return symbols * scrambler(waveform)[: len(symbols), None].conj() if waveform.scramble else symbols


def soft_bits(combiners: Complexes, data: Complexes) -> Reals:
    """The symbols wᴴ·y of combiners (K, M) on data (n, M), as reals (K, 2·n) in the order of their bits."""
    # Even bits ride on the imaginary part, and j·conj(v) holds (Im v, Re v) in that order.
    return product(1j * combiners, data, transpose="right", conjugate="right").view(np.float32)
