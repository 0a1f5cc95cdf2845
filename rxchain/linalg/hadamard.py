"""Correlation with every Hadamard pilot at once."""

import numpy as np

from txsim._support.arrays import Complexes, Reals
from txsim._support.compiled import kernel


def despread(samples: Complexes, pilot_length: int, rows: int | None = None) -> Complexes:
    """u = B·Y / √n_p for each run of `pilot_length` among the first `rows` of samples (time, antennas).

    Later rows are copied. This fast Walsh-Hadamard transform is orthonormal, and its own inverse.
    """
    rows = len(samples) if rows is None else rows
    return _transform(samples.view(np.float32), pilot_length, rows).view(np.complex64)


@kernel
def _transform(samples: Reals, pilot_length: int, rows: int) -> Reals:
    result, width = np.empty_like(samples), samples.shape[1]
    source, parts, scale = samples.reshape(-1), result.reshape(-1), np.float32(pilot_length**-0.5)
    for index in range(len(parts)):
        parts[index] = source[index] * (scale if index < rows * width else np.float32(1))
    run = width
    while 4 * run <= pilot_length * width:  # two levels of butterflies in each pass over memory
        for start in range(0, rows * width, 4 * run):
            first, second = parts[start:], parts[start + run :]
            third, fourth = parts[start + 2 * run :], parts[start + 3 * run :]
            for index in range(run):
                a, b = first[index] + second[index], first[index] - second[index]
                c, d = third[index] + fourth[index], third[index] - fourth[index]
                first[index], second[index], third[index], fourth[index] = a + c, b + d, a - c, b - d
        run *= 4
    if run < pilot_length * width:
        for start in range(0, rows * width, 2 * run):
            first, second = parts[start:], parts[start + run :]
            for index in range(run):
                first[index], second[index] = first[index] + second[index], first[index] - second[index]
    return result
