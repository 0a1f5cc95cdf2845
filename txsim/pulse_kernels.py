"""The kernels of `pulse`, which loads them on first use: describing a pulse or a slot needs no numba."""

import math

import numpy as np

from txsim._support.arrays import Complexes, Reals
from txsim._support.compiled import kernel

_ROWS = 16  # outputs in one matrix product


@kernel
def banded_product(inputs: Reals, taps: Reals, first: float, step: float, count: int) -> Reals:
    """The filter as a banded matrix, applied a few rows at a time. Inputs beyond either end are zero."""
    phases, width = len(taps) - 1, taps.shape[1]
    outputs = np.zeros((count, inputs.shape[1]), np.float32)
    for top in range(0, count, _ROWS):
        rows = min(_ROWS, count - top)
        low = max(math.floor(first + top * step) + 1 - width // 2, 0)
        high = min(math.floor(first + (top + rows - 1) * step) + 1 + width // 2, len(inputs))
        if high <= low:
            continue
        band = np.zeros((rows, high - low), np.float32)
        for row in range(rows):
            time = first + (top + row) * step
            whole = math.floor(time)
            column = whole + 1 - width // 2 - low
            weights = taps[round((time - whole) * phases), max(-column, 0) :]
            target = band[row, max(column, 0) :]
            for index in range(min(len(weights), len(target))):
                target[index] = weights[index]
        np.dot(band, inputs[low:high], outputs[top : top + rows])
    return outputs


@kernel
def rotated_rows(samples: Complexes, frequency: float, turns: float) -> Complexes:
    rotated = np.empty_like(samples)
    phasor, advance = np.exp(2j * np.pi * turns), np.exp(2j * np.pi * frequency)
    for time in range(len(samples)):
        factor = np.complex64(phasor)
        for antenna in range(samples.shape[1]):
            rotated[time, antenna] = samples[time, antenna] * factor
        phasor *= advance
    return rotated
