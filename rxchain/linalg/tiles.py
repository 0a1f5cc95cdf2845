"""The LLVM of a matrix product: one tile of the result in registers, and the packing of its operands.

An operand is (address, step to the next row), in bytes. A left operand also has its step to the next term.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from txsim._support.intrinsics import FLOAT, FLOATS, HAS_AVX512, I32, I64, VectorWriter, intrinsic

# A tile has 6 accumulators for each vector across, which leaves a quarter of the registers for operands.
TILE_VECTORS = 4 if HAS_AVX512 else 2
EXACT_ROWS, ROUNDED_ROWS = 3, 6
COMPLEXES = FLOATS // 2  # in a vector

_WORDS, _HALVES = ir.VectorType(I32, FLOATS), ir.VectorType(ir.IntType(16), 2 * FLOATS)


def _emit(write: Callable[..., None], *kinds: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        unpacked = (
            cgutils.unpack_tuple(builder, value) if isinstance(kind, types.BaseTuple) else value
            for kind, value in zip(kinds, values, strict=True)
        )
        write(VectorWriter(builder), *unpacked)

    return types.none(*kinds), build


@intrinsic
def exact_tile(typing: Any, out: Any, left: Any, right: Any, sizes: Any, weights: Any, adds: Any) -> Any:
    """out = own·Σ Re(a)·b + crossed·swap(Σ Im(a)·b), plus out itself if `adds`.

    `sizes` is (rows, terms, floats). `weights` is (own, crossed), each for real and then imaginary parts.
    """
    return _emit(partial(_write_tiles, False), out, left, right, sizes, weights, adds)


@intrinsic
def rounded_tile(typing: Any, out: Any, left: Any, right: Any, sizes: Any, weights: Any, adds: Any) -> Any:
    """The same from operands that `round_left` and `round_right` made. One instruction gives Σ a·b."""
    return _emit(partial(_write_tiles, True), out, left, right, sizes, weights, adds)


def _write_tiles(rounded: bool, writer: VectorWriter, *operands: Any) -> None:
    """One tile for each width."""
    builder, floats = writer.builder, operands[3][2]
    vectors = builder.udiv(writer.at(floats, FLOATS - 1), I64(FLOATS))
    for count in range(1, TILE_VECTORS + 1):
        with builder.if_then(builder.icmp_signed("==", vectors, I64(count))):
            masks = [*[None] * (count - 1), writer.mask(writer.at(floats, 1 - count, FLOATS))]
            _write_tile(rounded, writer, masks, *operands)


def _write_tile(rounded: bool, writer: VectorWriter, masks: list[Any], *operands: Any) -> None:
    builder, (out, left, right, (rows, terms, _), weights, adds) = writer.builder, operands
    height, parts = (ROUNDED_ROWS, 1) if rounded else (EXACT_ROWS, 2)
    starts = [writer.at(left[0], _clamped(writer, row, rows), left[1]) for row in range(height)]
    sums = {
        (row, part, vector): cgutils.alloca_once_value(builder, writer.vector(None))
        for row in range(height)
        for part in range(parts)
        for vector in range(len(masks))
    }
    with cgutils.for_range(builder, terms) as loop:
        address = writer.at(right[0], loop.index, right[1])
        loaded = [
            writer.load(writer.at(address, vector, 4 * FLOATS), None if rounded else mask)
            for vector, mask in enumerate(masks)
        ]
        for (row, part, vector), total in sums.items():
            address = writer.at(writer.at(starts[row], loop.index, left[2]), part, 4)
            factors = writer.repeat(writer.load(address, kind=FLOAT)), loaded[vector]
            add = partial(_add_pairs, writer) if rounded else writer.fma
            builder.store(add(*factors, builder.load(total)), total)
    own, crossed = writer.repeat(*weights[:2]), writer.repeat(*weights[2:])
    for row in range(height):
        with builder.if_then(builder.icmp_signed(">", rows, I64(row))):
            for vector, mask in enumerate(masks):
                result = builder.fmul(own, builder.load(sums[row, 0, vector]))
                if not rounded:
                    other = builder.load(sums[row, 1, vector])
                    swapped = writer.shuffle(other, other, (lane ^ 1 for lane in range(FLOATS)))
                    result = writer.fma(crossed, swapped, result)
                address = writer.at(writer.at(out[0], row, out[1]), vector, 4 * FLOATS)
                # What is added is read under a mask, so that fresh memory is never read at all.
                kept = writer.repeat(adds) if mask is None else builder.and_(mask, writer.repeat(adds))
                writer.store(builder.fadd(result, writer.load(address, kept)), address, mask)


def _clamped(writer: VectorWriter, row: int, rows: Any) -> Any:
    """Past the last row, a tile repeats it."""
    builder = writer.builder
    return builder.select(builder.icmp_signed(">", rows, I64(row)), I64(row), writer.at(rows, -1))


def _add_pairs(writer: VectorWriter, first: Any, second: Any, total: Any) -> Any:
    """In each lane, the total plus the two products of its pairs of 16-bit floats."""
    pairs = (writer.builder.bitcast(factor, _WORDS) for factor in (first, second))
    return writer.call("llvm.x86.avx512bf16.dpbf16ps.512", writer.vector, total, *pairs)


def _rounded(writer: VectorWriter, address: Any, mask: Any, order: Iterable[int]) -> Any:
    """The floats at an address, in this order, as bfloat16: the upper half of each."""
    words = writer.builder.bitcast(writer.load(address, mask), _WORDS)
    halves = writer.builder.bitcast(writer.builder.add(words, _WORDS([0x8000] * FLOATS)), _HALVES)
    return writer.shuffle(halves, halves, (2 * lane + 1 for lane in order))


@intrinsic
def round_left(typing: Any, to: Any, source: Any, floats: Any) -> Any:
    """Each a as (Re a, Im a), in 32 bits. Whole vectors are written."""

    def write(writer: VectorWriter, to: Any, source: Any, floats: Any) -> None:
        def convert(offset: Any, mask: Any) -> None:
            halves = _rounded(writer, writer.at(source, offset), mask, range(FLOATS))
            writer.store(halves, writer.at(to, writer.builder.lshr(offset, I64(1))))

        writer.along(floats, convert)

    return _emit(write, *[types.int64] * 3)


@intrinsic
def round_right(typing: Any, to: Any, source: Any, floats: Any, signs: Any) -> Any:
    """Each b as (Re b, Im b, Im b, Re b), in 64 bits, with `signs` flipped. Whole vectors are written."""
    order = [lane + part for lane in range(0, FLOATS, 2) for part in (0, 1, 1, 0)]

    def write(writer: VectorWriter, to: Any, source: Any, floats: Any, signs: Any) -> None:
        builder, flips = writer.builder, VectorWriter(writer.builder, COMPLEXES).repeat(signs)

        def convert(offset: Any, mask: Any) -> None:
            halves = _rounded(writer, writer.at(source, offset), mask, order)
            writer.store(builder.xor(builder.bitcast(halves, flips.type), flips), writer.at(to, offset))

        writer.along(floats, convert)

    return _emit(write, *[types.int64] * 4)


@intrinsic
def transpose_block(typing: Any, out: Any, source: Any, sizes: Any) -> Any:
    """Transpose up to a square of complex numbers, a vector wide. The whole square is written."""

    def write(writer: VectorWriter, out: Any, source: Any, sizes: Any) -> None:
        mask, half = writer.mask(writer.at(sizes[1], sizes[1])), COMPLEXES // 2
        rows = [
            writer.load(writer.at(source[0], _clamped(writer, row, sizes[0]), source[1]), mask)
            for row in range(COMPLEXES)
        ]
        zipped = [lane // 4 * 2 + lane % 2 + lane // 2 % 2 * FLOATS for lane in range(2 * FLOATS)]
        for _ in range(half.bit_length()):
            rows = [
                writer.shuffle(rows[row], rows[row + half], order)
                for row in range(half)
                for order in (zipped[:FLOATS], zipped[FLOATS:])
            ]
        for row, vector in enumerate(rows):
            writer.store(vector, writer.at(out[0], row, out[1]))

    return _emit(write, out, source, sizes)
