"""A slot's messages in order of payload, as the columns of its result."""

from typing import TypeAlias

import numpy as np

from rxchain.linalg.vectors import mix
from txsim._support.arrays import Bits, Complexes, Indices, RealRows, Reals
from txsim._support.compiled import inlined, linked
from txsim.whitening import hex_digits

# The payloads' digits, SNRs in dB, channels, carrier offsets, timing offsets and groups.
ResultRows: TypeAlias = tuple[Bits, Reals, Complexes, Reals, Reals, Indices]


@linked
def result_rows(
    messages: Bits,
    channels: Complexes,
    offsets: RealRows,
    groups: Indices,
    noise_power: float,
    pilot_bits: int,
    whitened: bool,
) -> ResultRows:
    """From K messages, their channels (K, M), and their carriers and timings (K, 2)."""
    count, digits = len(messages), hex_digits(messages, pilot_bits, whitened)
    order, text, ordered = (
        np.empty(count, np.int64),
        np.empty(digits.shape, np.uint8),
        np.empty(channels.shape, np.complex64),
    )
    _sort(digits, order)
    reals, own_groups = np.empty((3, count), np.float32), np.empty(count, np.int64)
    for place, row in enumerate(order):
        for digit in range(digits.shape[1]):
            text[place, digit] = digits[row, digit]
        energy = mix(ordered[place], 1, channels[row], 0, channels[row])
        reals[0, place] = 10 * np.log10(energy / (channels.shape[1] * noise_power) + 1e-12)
        reals[1, place], reals[2, place], own_groups[place] = offsets[row, 0], offsets[row, 1], groups[row]
    return text, reals[0], ordered, reals[1], reals[2], own_groups


@inlined
def _sort(digits: Bits, order: Indices) -> None:
    for row in range(len(digits)):
        low, high = 0, row
        while low < high:
            middle, place = (low + high) // 2, 0
            while place < digits.shape[1] - 1 and digits[row, place] == digits[order[middle], place]:
                place += 1
            is_earlier = digits[row, place] < digits[order[middle], place]
            low, high = (low, middle) if is_earlier else (middle + 1, high)
        for later in range(row - low):
            order[row - later] = order[row - later - 1]
        order[low] = row
