"""Correlation with every Hadamard pilot at once."""

import numpy as np

from txsim.arrays import Complexes
from txsim.compiled import kernel


@kernel
def despread(segments: Complexes, pilot_length: int) -> Complexes:
    """u = B·Y / √n_p for each run of `pilot_length` rows of segments (stages·n_p, antennas).

    A fast Walsh-Hadamard transform. It is orthonormal, so white noise keeps its power.
    """
    rows, width = segments.shape[0], 2 * segments.shape[1]
    parts = segments.reshape(-1).view(np.float32) * np.float32(pilot_length**-0.5)
    span = 1
    while span < pilot_length:
        run = span * width
        for start in range(0, rows * width, 2 * run):
            upper, lower = parts[start : start + run], parts[start + run : start + 2 * run]
            for index in range(run):
                upper[index], lower[index] = upper[index] + lower[index], upper[index] - lower[index]
        span *= 2
    return parts.view(np.complex64).reshape(segments.shape)
