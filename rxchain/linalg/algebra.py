"""Small-matrix kernels, at sizes where LAPACK spends most of its time on bookkeeping."""

import numpy as np

from rxchain.linalg.intrinsics import count_ones
from txsim._support.arrays import Bits, Complexes, Indices, Reals
from txsim._support.compiled import inlined, kernel

_VECTOR = 16  # floats


def power(samples: Complexes) -> float:
    """The mean of |x|²."""
    return _mean_square(samples.ravel())


@kernel
def _mean_square(samples: Complexes) -> float:
    parts, total = samples.view(np.float32), np.float32(0)
    for index in range(len(parts)):
        total += parts[index] * parts[index]
    return float(total) / len(samples)


@kernel
def row_powers(rows: Complexes) -> Reals:
    """The mean of |x|² along each row."""
    parts, powers = rows.view(np.float32), np.empty(len(rows), np.float32)
    for row in range(len(rows)):
        total = np.float32(0)
        for part in range(parts.shape[1]):
            total += parts[row, part] * parts[row, part]
        powers[row] = total / rows.shape[1]
    return powers


@kernel
def hermitian_inverse(matrix: Complexes, shift: float) -> Complexes:
    """The inverse of matrix + shift·I, positive definite, by Gauss-Jordan sweeps of its lower triangle.

    On a unit diagonal, a sweep is A − uᴴ·u/d for the pivot's row u less 1 at its pivot d, and then less 2
    there. Four are made in each pass over memory.
    """
    size = len(matrix)
    padded = -(-size // _VECTOR) * _VECTOR
    # Real and imaginary planes apart, and rows rounded up to whole vectors, let the update vectorise.
    planes, pivots = np.zeros((2, size, padded), np.float32), np.zeros((2, 4, padded), np.float32)
    scales, weights = np.empty(size, np.float32), np.zeros(4, np.float32)
    for row in range(size):
        scales[row] = 1 / np.sqrt(matrix[row, row].real + shift)
        planes[0, row, row] = 1
        for column in range(row):
            value, scale = matrix[row, column], scales[row] * scales[column]
            planes[0, row, column], planes[1, row, column] = scale * value.real, scale * value.imag
    for first in range(0, size, 4):
        for index in range(4):
            weights[index] = _take_pivot(planes, first, index, pivots, weights) if first + index < size else 0
        _sweep(planes, pivots, weights)
    inverse = np.empty((size, size), np.complex64)
    for row in range(size):
        planes[0, row, row], planes[1, row, row] = planes[0, row, row] - 2, 0
        for column in range(row + 1):
            scale = -scales[row] * scales[column]
            real, imaginary = scale * planes[0, row, column], scale * planes[1, row, column]
            inverse[row, column], inverse[column, row] = complex(real, imaginary), complex(real, -imaginary)
    return inverse


@inlined
def _take_pivot(planes: Reals, first: int, index: int, pivots: Reals, weights: Reals) -> np.float32:
    """Put the row `first + index` among the pivots, as those before it will leave it. Gives 1/d."""
    pivot = first + index
    for column in range(pivot):
        pivots[0, index, column], pivots[1, index, column] = (
            planes[0, pivot, column],
            planes[1, pivot, column],
        )
    for row in range(pivot, planes.shape[1]):
        pivots[0, index, row], pivots[1, index, row] = planes[0, row, pivot], -planes[1, row, pivot]
    for earlier in range(index):
        a, b = weights[earlier] * pivots[0, earlier, pivot], weights[earlier] * pivots[1, earlier, pivot]
        for column in range(pivots.shape[2]):
            x, y = pivots[0, earlier, column], pivots[1, earlier, column]
            pivots[0, index, column] -= a * x + b * y
            pivots[1, index, column] -= a * y - b * x
    value = max(pivots[0, index, pivot], np.float32(1e-6))  # rounding must not turn a pivot negative
    planes[0, pivot, pivot] += value - pivots[0, index, pivot]
    pivots[0, index, pivot], pivots[1, index, pivot] = value - 1, 0
    return np.float32(1) / value


@inlined
def _sweep(planes: Reals, pivots: Reals, weights: Reals) -> None:
    real, imaginary, x, y = planes[0], planes[1], pivots[0], pivots[1]
    for row in range(len(real)):
        a, b = _weighted(x, row, weights), _weighted(y, row, weights)
        for column in range((row // _VECTOR + 1) * _VECTOR):
            real[row, column] -= _mix(a, x, column) + _mix(b, y, column)
            imaginary[row, column] -= _mix(a, y, column) - _mix(b, x, column)


@inlined
def _weighted(rows: Reals, at: int, weights: Reals) -> tuple[np.float32, ...]:
    return (
        weights[0] * rows[0, at],
        weights[1] * rows[1, at],
        weights[2] * rows[2, at],
        weights[3] * rows[3, at],
    )


@inlined
def _mix(factors: tuple[np.float32, ...], rows: Reals, at: int) -> np.float32:
    a, b, c, d = factors
    return a * rows[0, at] + b * rows[1, at] + c * rows[2, at] + d * rows[3, at]


def symbol_gram(codewords: Bits) -> Complexes:
    """V*·Vᵀ (K, K) for the unit-power QPSK symbols V of codewords (K, N), by counting differing bits."""
    packed = np.packbits(codewords, axis=1, bitorder="little")
    return _gram_of_words(packed.view(np.uint32))


@kernel
def _gram_of_words(words: Indices) -> Complexes:
    count, width = words.shape
    gram, columns = np.empty((count, count), np.complex64), words.T.copy()
    in_phase, quadrature = np.empty(count, np.uint32), np.empty(count, np.uint32)
    for first in range(count):
        in_phase[:], quadrature[:] = 0, 0
        for index in range(width):
            # Multiplying a symbol by j swaps its two bits, and flips the one that becomes real.
            word = words[first, index]
            turned = np.uint32((word >> 1 & 0x55555555) | (~word << 1 & 0xAAAAAAAA))
            for second in range(min((first // _VECTOR + 1) * _VECTOR, count)):
                in_phase[second] += count_ones(np.uint32(word ^ columns[index, second]))
                quadrature[second] += count_ones(np.uint32(turned ^ columns[index, second]))
        for second in range(first + 1):
            gram[first, second] = complex(16 * width - in_phase[second], 16 * width - quadrature[second])
            gram[second, first] = gram[first, second].conjugate()
    return gram
