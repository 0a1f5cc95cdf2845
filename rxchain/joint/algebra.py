"""Small-matrix kernels, at sizes where LAPACK spends most of its time on bookkeeping."""

import numpy as np

from rxchain.intrinsics import count_ones
from txsim.arrays import Bits, Complexes, Indices, Reals
from txsim.compiled import kernel

_VECTOR = 16  # floats


def power(samples: Complexes) -> float:
    """The mean of |x|²."""
    return float(np.vdot(samples, samples).real) / samples.size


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
def hermitian_inverse(matrix: Complexes) -> Complexes:
    """The inverse of a positive definite matrix, by Gauss-Jordan sweeps of its lower triangle."""
    size = len(matrix)
    padded = -(-size // _VECTOR) * _VECTOR
    # Real and imaginary planes apart, and rows rounded up to whole vectors, let the update vectorise.
    real, imaginary = np.zeros((size, padded), np.float32), np.zeros((size, padded), np.float32)
    pivot_real, pivot_imaginary = np.zeros(padded, np.float32), np.zeros(padded, np.float32)
    for row in range(size):
        for column in range(row + 1):
            real[row, column], imaginary[row, column] = matrix[row, column].real, matrix[row, column].imag
    for pivot in range(size):
        for index in range(pivot):
            pivot_real[index], pivot_imaginary[index] = real[pivot, index], imaginary[pivot, index]
        for index in range(pivot, size):
            pivot_real[index], pivot_imaginary[index] = real[index, pivot], -imaginary[index, pivot]
        # Rounding must not turn a pivot negative.
        scale = np.float32(1) / max(real[pivot, pivot], np.float32(1e-6) * matrix[pivot, pivot].real)
        for row in range(size):
            a, b = scale * pivot_real[row], scale * pivot_imaginary[row]
            for column in range((row // _VECTOR + 1) * _VECTOR):
                real[row, column] -= a * pivot_real[column] + b * pivot_imaginary[column]
                imaginary[row, column] -= a * pivot_imaginary[column] - b * pivot_real[column]
        for index in range(pivot):
            real[pivot, index], imaginary[pivot, index] = (
                scale * pivot_real[index],
                scale * pivot_imaginary[index],
            )
        for index in range(pivot, size):
            real[index, pivot], imaginary[index, pivot] = (
                scale * pivot_real[index],
                -scale * pivot_imaginary[index],
            )
        real[pivot, pivot], imaginary[pivot, pivot] = -scale, 0
    inverse = np.empty((size, size), np.complex64)
    for row in range(size):
        for column in range(row + 1):
            inverse[column, row] = complex(-real[row, column], imaginary[row, column])
            inverse[row, column] = complex(-real[row, column], -imaginary[row, column])
    return inverse


def symbol_gram(codewords: Bits) -> Complexes:
    """V*·Vᵀ (K, K) for the unit-power QPSK symbols V of codewords (K, N), by counting differing bits."""
    packed = np.packbits(codewords, axis=1, bitorder="little")
    return _gram_of_words(packed.view(np.uint32))


@kernel
def _gram_of_words(words: Indices) -> Complexes:
    count, width = words.shape
    gram, turned = np.empty((count, count), np.complex64), np.empty(width, np.uint32)
    for first in range(count):
        # Multiplying a symbol by j swaps its two bits, and flips the one that becomes real.
        for index in range(width):
            word = words[first, index]
            turned[index] = (word >> 1 & 0x55555555) | (~word << 1 & 0xAAAAAAAA)
        for second in range(first + 1):
            in_phase = quadrature = np.uint32(0)
            for index in range(width):
                in_phase = np.uint32(in_phase + count_ones(words[first, index] ^ words[second, index]))
                quadrature = np.uint32(quadrature + count_ones(turned[index] ^ words[second, index]))
            gram[first, second] = complex(16 * width - in_phase, 16 * width - quadrature)
            gram[second, first] = gram[first, second].conjugate()
    return gram
