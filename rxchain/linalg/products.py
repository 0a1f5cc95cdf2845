"""Complex matrix products at a receiver's sizes.

For a few dozen users, BLAS spends as long on packing its operands as on multiplying them. This kernel packs
only what it must, conjugates and scales for free, and skips the zeros of triangles.
"""

from typing import Annotated, Literal, TypeAlias

import numpy as np
from numba import types

from rxchain.linalg import tiles
from rxchain.linalg.tiles import COMPLEXES, EXACT_ROWS, ROUNDED_ROWS, TILE_VECTORS
from rxchain.linalg.vectors import contiguous, crossed_inner, inner, mix
from txsim._support.arrays import Complexes
from txsim._support.compiled import inlined, linked
from txsim._support.intrinsics import HAS_BF16, STACK_BYTES, stack_memory

Side = Literal["left", "right"] | None

# How to multiply; join them with |.
PLAIN = 0
CONJUGATE_LEFT, CONJUGATE_RIGHT = 1, 2  # one at most
ADD = 4  # to what the result holds
ROUGH = 8  # operands may be rounded to bfloat16, whose errors are 55 dB down, for twice the speed
HERMITIAN = 16  # the result is, so half of it is mirrored
LEFT_LOWER, LEFT_UPPER, RIGHT_LOWER = 32, 64, 128  # that operand is a triangle, and zero elsewhere

# Either may be a transpose or a slice.
Operand: TypeAlias = Annotated[Complexes, types.Array(types.complex64, 2, "A", readonly=True)]
_Target: TypeAlias = Annotated[Complexes, types.Array(types.complex64, 2, "A")]

_SPAN = TILE_VECTORS * COMPLEXES  # columns of a tile
_LEAST_ROUNDED = 9  # rows and terms; for fewer, rounding costs more than it saves
_CONJUGATED, _MOST_DOTS = CONJUGATE_LEFT | CONJUGATE_RIGHT, 36
_CONJUGATES = {None: 0, "left": CONJUGATE_LEFT, "right": CONJUGATE_RIGHT}
_OF_SECOND, _OF_LAST = 1 << 31, -(1 << 63)  # the sign that `round_right` flips: for a·b, and for a*·b


def product(
    left: Complexes,
    right: Complexes,
    *,
    transpose: Side = None,
    conjugate: Side = None,
    scale: float = 1.0,
    rough: bool = False,
) -> Complexes:
    """scale·left·right in complex64, with one side transposed and one conjugated if asked. See `ROUGH`."""
    how = _CONJUGATES[conjugate] | (ROUGH if rough else 0)
    if left is right and transpose and conjugate:
        how |= HERMITIAN
    left, right = np.ascontiguousarray(left, np.complex64), np.ascontiguousarray(right, np.complex64)
    return times(
        left.T if transpose == "left" else left, right.T if transpose == "right" else right, how, scale
    )


@linked
def subtract(
    rows: Complexes, signals: Complexes, channels: Complexes, scale: float
) -> tuple[Complexes, float]:
    """scale·(Y − Xᵀ·H), roughly, for rows Y (n, M) and the first channels H; and its mean power."""
    left = times(signals.T, channels[: len(signals)], ROUGH, 1.0)
    return left, float(mix(left, scale, rows, -scale, left)) / left.size


@linked
def times(left: Operand, right: Operand, how: int, scale: float) -> Complexes:
    """`product` for kernels. Either the rows or the columns of each operand must be contiguous."""
    out = np.empty((left.shape[0], right.shape[1]), np.complex64)
    times_into(out, left, right, how, scale)
    return out


@linked
def times_into(out: _Target, left: Operand, right: Operand, how: int, scale: float) -> None:
    """`times`, into a matrix with contiguous rows."""
    if left.shape[1] != right.shape[0]:
        raise ValueError("the matrices do not fit together")
    rows, terms = left.shape
    if rows * right.shape[1] <= _MOST_DOTS and left.strides[1] == right.strides[0] == 8 and how & _CONJUGATED:
        _multiply_by_dots(out, left, right, how, np.float32(scale))
        return
    rounded = HAS_BF16 and how & ROUGH != 0 and min(rows, terms) >= _LEAST_ROUNDED
    panel_size = (terms + COMPLEXES) * _SPAN if rounded or right.strides[1] != 8 else 0
    left_size = (rows + 2 * COMPLEXES) * (terms + 2 * COMPLEXES) // 2 if rounded else 0
    size = panel_size + left_size + 8
    heap = np.empty(size, np.complex64) if 8 * size > STACK_BYTES else None
    _multiply_by_tiles(out, left, right, how, np.float32(scale), rounded, heap)


@inlined
def _multiply_by_dots(out: Complexes, left: Complexes, right: Complexes, how: int, scale: np.float32) -> None:
    """For few results, transposing the right operand would take longer than this."""
    imaginary = -scale if how & CONJUGATE_RIGHT else scale
    for row in range(len(out)):
        for column in range(out.shape[1]):
            first, second = contiguous(left[row]), contiguous(right[:, column])
            earlier = out[row, column] if how & ADD else np.complex64(0)
            out[row, column] = earlier + complex(
                scale * inner(first, second), imaginary * crossed_inner(first, second)
            )


@inlined
def _multiply_by_tiles(
    out: Complexes,
    left: Complexes,
    right: Complexes,
    how: int,
    scale: np.float32,
    rounded: bool,
    heap: Complexes | None,
) -> None:
    (rows, terms), columns = left.shape, right.shape[1]
    panel = ((stack_memory() if heap is None else _address(heap)) + 63) & -64
    a, row_step, term_step = _address(left), left.strides[0], left.strides[1]
    # a·b* is the conjugate of a*·b.
    conjugated, imaginary = (
        how & _CONJUGATED,
        -scale if how & CONJUGATE_RIGHT else scale,
    )
    weights = (scale, imaginary, scale, -imaginary) if conjugated else (scale, imaginary, -scale, imaginary)
    if rounded:
        a, row_step, term_step = _round_left(left, panel + 8 * (terms + COMPLEXES) * _SPAN)
    height, adds = ROUNDED_ROWS if rounded else EXACT_ROWS, how & ADD != 0
    for column in range(0, columns, _SPAN):
        width = min(_SPAN, columns - column)
        b, step = _pack_right(right, column, width, panel, rounded, conjugated != 0)
        for row in range(column if how & HERMITIAN else 0, rows, height):
            count = min(height, rows - row)
            first = max(row if how & LEFT_UPPER else 0, column if how & RIGHT_LOWER else 0)
            last = min(terms, row + count) if how & LEFT_LOWER else terms
            target = (_address(out) + row * out.strides[0] + 8 * column, out.strides[0])
            factors = (a + row * row_step + first * term_step, row_step, term_step), (b + first * step, step)
            sizes = (
                count,
                last - first,
                2 * (min(width, row + count - column) if how & HERMITIAN else width),
            )
            if HAS_BF16:  # noqa: SIM102  (numba must see that the other branch is never compiled)
                if rounded:
                    tiles.rounded_tile(target, factors[0], factors[1], sizes, weights, adds)
                    continue
            tiles.exact_tile(target, factors[0], factors[1], sizes, weights, adds)
    for row in range(rows if how & HERMITIAN else 0):
        for column in range(row):
            out[column, row] = out[row, column].conjugate()


@inlined
def _round_left(left: Complexes, to: int) -> tuple[int, int, int]:
    """Round it to this address. Gives the operand that a tile takes."""
    by_rows = left.strides[1] == 8
    runs, length = left.shape if by_rows else (left.shape[1], left.shape[0])
    step = 4 * (length + 2 * COMPLEXES)  # with a spare line, which keeps the runs in different cache sets
    for run in range(runs):
        source = _address(left) + run * left.strides[0 if by_rows else 1]
        tiles.round_left(to + run * step, source, 2 * length)
    return (to, step, 4) if by_rows else (to, 4, step)


@inlined
def _pack_right(
    right: Complexes, column: int, width: int, panel: int, rounded: bool, conjugated: bool
) -> tuple[int, int]:
    """Some columns as the operand that a tile takes: in the panel, unless they will do as they are."""
    terms, (step, column_step) = len(right), right.strides
    source = _address(right) + column * column_step
    if column_step != 8:
        for offset in range(0, width, COMPLEXES):
            for term in range(0, terms, COMPLEXES):
                tiles.transpose_block(
                    (panel + 8 * (term * _SPAN + offset), 8 * _SPAN),
                    (source + offset * column_step + 8 * term, column_step),
                    (width - offset, terms - term),
                )
        source, step = panel, 8 * _SPAN
    if not rounded:
        return source, step
    for term in range(terms):
        to = panel + 8 * _SPAN * term
        tiles.round_right(to, source + term * step, 2 * width, _OF_LAST if conjugated else _OF_SECOND)
    return panel, 8 * _SPAN


@inlined
def _address(array: Complexes) -> int:
    return int(np.int64(array.ctypes.data))
