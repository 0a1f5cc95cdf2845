"""Small-matrix kernels, at sizes where LAPACK spends most of its time on bookkeeping."""

import numpy as np
from numba import types

from rxchain.linalg.intrinsics import count_ones
from rxchain.linalg.products import (
    CONJUGATE_LEFT,
    CONJUGATE_RIGHT,
    HERMITIAN,
    LEFT_LOWER,
    LEFT_UPPER,
    MATRIX,
    OPERAND,
    RIGHT_LOWER,
    times,
    times_into,
)
from rxchain.linalg.vectors import inner
from txsim._support.arrays import Bits, Complexes, Indices, Reals
from txsim._support.compiled import inlined, kernel, linked

_BLOCK = 16  # rows that a factor gains at a time
_LEAST_PIVOT = 1e-6  # of its diagonal element: rounding must not turn a pivot negative
_VECTOR = 16  # words


def power(samples: Complexes) -> float:
    """The mean of |x|²."""
    return _mean_square(samples.ravel())


@kernel
def _mean_square(samples: Complexes) -> float:
    return float(inner(samples, samples)) / len(samples)


@kernel
def row_powers(rows: Complexes) -> Reals:
    """The mean of |x|² along each row."""
    powers = np.empty(len(rows), np.float32)
    for row in range(len(rows)):
        powers[row] = inner(rows[row], rows[row]) / rows.shape[1]
    return powers


@linked(MATRIX(OPERAND, types.float64))
def hermitian_inverse(matrix: Complexes, shift: float) -> Complexes:
    """The inverse of matrix + shift·I, positive definite, from its lower triangle."""
    factor = inverse_factor(matrix, shift)
    return times(factor.T, factor, CONJUGATE_LEFT | LEFT_UPPER | HERMITIAN, 1.0)


@linked(MATRIX(OPERAND, types.float64))
def inverse_factor(matrix: Complexes, shift: float) -> Complexes:
    """T, the inverse of the Cholesky factor of matrix + shift·I: it is lower triangular, and Tᴴ·T inverts it.

    T grows by a block of rows at a time. For the rows (B, D) of the matrix they are F·(−B·Tᴴ·T, I), where F
    is the same kind of factor for what B leaves of D, which is D − B·Tᴴ·T·Bᴴ.
    """
    size = len(matrix)
    factor = np.zeros((size, size), np.complex64)
    for first in range(0, size, _BLOCK):
        last = min(first + _BLOCK, size)
        known, block = factor[:first, :first], factor[first:last, first:last]
        whitened = times(known, matrix[first:last, :first].T, CONJUGATE_RIGHT | LEFT_LOWER, 1.0)
        times_into(block, whitened.T, whitened, CONJUGATE_LEFT, -1.0)
        _factor_block(block, matrix[first:last, first:last], np.float32(shift))
        weights = times(whitened.T, known, CONJUGATE_LEFT | RIGHT_LOWER, 1.0)
        times_into(factor[first:last, :first], block, weights, LEFT_LOWER, -1.0)
    return factor


@inlined
def _factor_block(block: Complexes, added: Complexes, shift: np.float32) -> None:
    """Replace a small block by the inverse of the Cholesky factor of block + added + shift·I."""
    size = len(block)
    for row in range(size):
        # First the row of the Cholesky factor, from the right so that it can take the place of its source.
        pivot = block[row, row].real + added[row, row].real + shift
        for column in range(row):
            block[row, column] += added[row, column]
        for column in range(row - 1, -1, -1):
            total = np.complex64(0)
            for term in range(column + 1):
                total += block[row, term] * block[column, term].conjugate()
            block[row, column] = total
            pivot -= total.real * total.real + total.imag * total.imag
        scale = np.float32(1) / np.sqrt(max(pivot, np.float32(_LEAST_PIVOT) * (added[row, row].real + shift)))
        for column in range(row):
            total = np.complex64(0)
            for term in range(column, row):
                total -= block[row, term] * block[term, column]
            block[row, column] = total * scale
        for column in range(row, size):
            block[row, column] = scale if column == row else np.float32(0)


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
