"""Small-matrix kernels, at sizes where LAPACK spends most of its time on bookkeeping."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from rxchain.linalg.products import (
    CONJUGATE_LEFT,
    CONJUGATE_RIGHT,
    HERMITIAN,
    LEFT_LOWER,
    LEFT_UPPER,
    PLAIN,
    RIGHT_LOWER,
    ROUGH,
    Operand,
    times,
    times_into,
)
from rxchain.linalg.vectors import inner, mix
from txsim._support.arrays import Bits, Complexes, Flags, Indices, Reals
from txsim._support.compiled import inlined, kernel, linked
from txsim._support.intrinsics import FLOATS, I32, I64, VectorWriter, intrinsic

_BLOCK, _WIDE_BLOCK = 16, 64  # rows that a factor gains at a time
_LEAST_PIVOT = 1e-6  # of its diagonal element: rounding must not turn a pivot negative
_EVEN_BITS = 0x55555555
_GATHER = 0x0102040810204080  # times eight bytes of one bit each, has those bits in its top byte


def power(samples: Complexes) -> float:
    """The mean of |x|²."""
    return mean_square(samples.reshape(1, -1) if samples.flags.carray else samples.flatten()[None])


@linked
def mean_square(samples: Complexes) -> float:
    """`power` for kernels."""
    return float(inner(samples, samples)) / samples.size


@linked
def indices(flags: Flags) -> Indices:
    """Of the flags that are set."""
    found, count = np.empty(len(flags), np.int64), 0
    for index in range(len(flags)):
        found[count], count = index, count + flags[index]
    return found[:count]


@linked
def ones(count: int) -> Reals:
    """In single precision."""
    values = np.empty(count, np.float32)
    values.fill(1)
    return values


@inlined
def total(values: Reals | Flags) -> float:
    """Their sum. numba's own takes long to compile."""
    result = 0.0
    for value in values:
        result += value
    return result


@kernel
def row_powers(rows: Complexes) -> Reals:
    """The mean of |x|² along each row."""
    powers = np.empty(len(rows), np.float32)
    for row in range(len(rows)):
        powers[row] = inner(rows[row], rows[row]) / rows.shape[1]
    return powers


@linked
def hermitian_inverse(matrix: Operand, shift: float) -> Complexes:
    """The inverse of matrix + shift·I, positive definite, from its lower triangle."""
    factor = inverse_factor(matrix, shift)
    return times(factor.T, factor, CONJUGATE_LEFT | LEFT_UPPER | HERMITIAN, 1.0)


@linked
def rough_inverse(matrix: Complexes) -> Complexes:
    """`hermitian_inverse` by `ROUGH` products, for a large matrix that is well conditioned."""
    size = len(matrix)
    factor, height = np.zeros((size, size), np.complex64), -(-size // -(-size // _WIDE_BLOCK))
    for first in range(0, size, height):
        last = min(first + height, size)
        weights, block = _begin_rows(factor, matrix, first, last, ROUGH), factor[first:last, first:last]
        for row in range(first, last):
            mix(factor[row, first:last], 1, factor[row, first:last], 1, matrix[row, first:last])
        own = inverse_factor(block, 0.0)
        for row in range(first, last):
            mix(factor[row, first:last], 1, own[row - first], 0, own[row - first])
        times_into(factor[first:last, :first], own, weights, LEFT_LOWER | ROUGH, -1.0)
    return times(factor.T, factor, CONJUGATE_LEFT | LEFT_UPPER | HERMITIAN | ROUGH, 1.0)


@linked
def inverse_factor(matrix: Operand, shift: float) -> Complexes:
    """T, the inverse of the Cholesky factor of matrix + shift·I: it is lower triangular, and Tᴴ·T inverts it.

    T grows by a block of rows at a time. For the rows (B, D) of the matrix they are F·(−B·Tᴴ·T, I), where F
    is the same kind of factor for what B leaves of D, which is D − B·Tᴴ·T·Bᴴ.
    """
    size = len(matrix)
    factor = np.zeros((size, size), np.complex64)
    _factor_block(factor[:_BLOCK, :_BLOCK], matrix[:_BLOCK, :_BLOCK], np.float32(shift))
    for first in range(_BLOCK, size, _BLOCK):
        last = min(first + _BLOCK, size)
        weights, block = _begin_rows(factor, matrix, first, last, PLAIN), factor[first:last, first:last]
        _factor_block(block, matrix[first:last, first:last], np.float32(shift))
        times_into(factor[first:last, :first], block, weights, LEFT_LOWER, -1.0)
    return factor


@linked
def _begin_rows(factor: Complexes, matrix: Operand, first: int, last: int, how: int) -> Complexes:
    """Put −B·Tᴴ·T·Bᴴ in the factor's next diagonal block, and give B·Tᴴ·T."""
    known = factor[:first, :first]
    whitened = times(known, matrix[first:last, :first].T, CONJUGATE_RIGHT | LEFT_LOWER | how, 1.0)
    times_into(factor[first:last, first:last], whitened.T, whitened, CONJUGATE_LEFT | how, -1.0)
    return times(whitened.T, known, CONJUGATE_LEFT | RIGHT_LOWER | how, 1.0)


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


@linked
def symbol_gram(codewords: Bits, weights: Reals, whole: bool) -> Complexes:
    """V*·Vᵀ (K, K), or only its lower triangle, for the weighted QPSK symbols V of K codewords (K, N).

    It counts the bits that differ.
    """
    count, width, eights = len(weights), codewords.shape[1] // 32, codewords.view(np.int64)
    gram, columns = np.empty((count, count), np.complex64), np.zeros((width, count + FLOATS), np.uint32)
    words = np.empty((count, width), np.uint32)
    octets = words.view(np.uint8)
    for user in range(count):
        for index in range(4 * width):
            octets[user, index] = eights[user, index] * _GATHER >> 56
        for index in range(width):
            columns[index, user] = words[user, index]
    sums, parts = np.empty((2, count + FLOATS), np.float32), gram.view(np.float32)
    for user in range(count):
        weight, others = weights[user], count if whole else user + 1
        for first in range(0, others, FLOATS):
            _agreements(sums, words, user, columns, first)
        for other in range(others):
            parts[user, 2 * other] = weight * weights[other] * sums[0, other]
            parts[user, 2 * other + 1] = weight * weights[other] * sums[1, other]
    return gram


@intrinsic
def _agreements(typing: Any, sums: Any, words: Any, user: Any, columns: Any, first: Any) -> Any:
    """The real and imaginary parts of Σ v*·w, for a user's symbols v and a vector of others' from `first`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        writer, kind = VectorWriter(builder), ir.VectorType(I32, FLOATS)

        def address(argument: int, *index: Any) -> Any:
            array = context.make_array(signature.args[argument])(context, builder, values[argument])
            pointer = cgutils.get_item_pointer(context, builder, signature.args[argument], array, index)
            return builder.ptrtoint(pointer, I64)

        width = builder.extract_value(context.make_array(words)(context, builder, values[1]).shape, 1)
        most = writer.repeat(builder.trunc(builder.mul(width, I64(16)), I32))
        totals = [cgutils.alloca_once_value(builder, most) for _ in range(2)]
        with cgutils.for_range(builder, width) as loop:
            own = writer.load(address(1, values[2], loop.index), kind=I32)
            # Multiplying a symbol by j swaps its two bits, and flips the one that becomes real.
            even = builder.and_(builder.lshr(own, I32(1)), I32(_EVEN_BITS))
            turned = builder.or_(even, builder.shl(builder.and_(builder.not_(own), I32(_EVEN_BITS)), I32(1)))
            others = writer.load(address(3, loop.index, values[4]), kind=kind)
            for total, word in zip(totals, (own, turned), strict=True):
                ones = writer.call(f"llvm.ctpop.v{FLOATS}i32", kind, builder.xor(others, writer.repeat(word)))
                builder.store(builder.sub(builder.load(total), ones), total)
        for part, total in enumerate(totals):
            writer.store(builder.sitofp(builder.load(total), writer.vector), address(0, I64(part), values[4]))

    return types.none(sums, words, types.int64, columns, types.int64), build
