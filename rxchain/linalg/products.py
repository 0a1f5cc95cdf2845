"""Complex matrix products at a receiver's sizes.

For a few dozen users, BLAS spends as long on packing its operands as on multiplying them. This kernel packs
nothing, and conjugates and scales for free. Without AVX-512 it gains little, and BLAS does the work.
"""

from typing import Literal

import numpy as np

from rxchain.linalg.intrinsics import FLOATS, HAS_AVX512, TILE_ROWS, TILE_VECTORS, multiply_tile
from txsim._support.arrays import Complexes
from txsim._support.compiled import kernel

Side = Literal["left", "right"] | None


def product(
    left: Complexes, right: Complexes, *, transpose: Side = None, conjugate: Side = None, scale: float = 1.0
) -> Complexes:
    """scale·left·right in complex64, with one side transposed and one conjugated if asked."""
    left, right = np.ascontiguousarray(left, np.complex64), np.ascontiguousarray(right, np.complex64)
    if HAS_AVX512:
        # a·b* is the conjugate of a*·b.
        turns = transpose == "left", transpose == "right"
        return _tiled_product(left, right, *turns, conjugate is not None, conjugate == "right", float(scale))
    left, right = (
        left.conj() if conjugate == "left" else left,
        right.conj() if conjugate == "right" else right,
    )
    result = (left.T if transpose == "left" else left) @ (right.T if transpose == "right" else right)
    return result if scale == 1 else result * float(scale)


@kernel
def _tiled_product(
    left: Complexes,
    right: Complexes,
    turn_left: bool,
    turn_right: bool,
    conjugate_left: bool,
    conjugate_result: bool,
    scale: float,
) -> Complexes:
    rows, terms = (left.shape[1], left.shape[0]) if turn_left else left.shape
    row_step, term_step = (8, 8 * rows) if turn_left else (8 * terms, 8)
    columns = right.shape[0 if turn_right else 1]
    if right.shape[1 if turn_right else 0] != terms:
        raise ValueError("the matrices do not fit together")
    real, imaginary = np.float32(scale), np.float32(-scale if conjugate_result else scale)
    weights = (real, imaginary, real, -imaginary) if conjugate_left else (real, imaginary, -real, imaginary)
    span = TILE_VECTORS * FLOATS // 2
    result, panel = (
        np.empty((rows, columns), np.complex64),
        np.empty((terms if turn_right else 0, span), np.complex64),
    )
    for column in range(0, columns, span):
        width = min(span, columns - column)
        source = (np.int64(right.ctypes.data) + 8 * column, 8 * columns)
        if turn_right:
            for offset in range(width):
                for term in range(terms):
                    panel[term, offset] = right[column + offset, term]
            source = (np.int64(panel.ctypes.data), 8 * span)
        for first in range(0, rows, TILE_ROWS):
            # Past the last row, a tile repeats it.
            second, third = min(first + 1, rows - 1), min(first + 2, rows - 1)
            a, c = np.int64(left.ctypes.data), np.int64(result.ctypes.data) + 8 * column
            multiply_tile(
                (a + first * row_step, a + second * row_step, a + third * row_step, term_step),
                source,
                (c + 8 * columns * first, c + 8 * columns * second, c + 8 * columns * third),
                (terms, 2 * width),
                weights,
            )
    return result
