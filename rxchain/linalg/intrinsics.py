"""The LLVM that the matrix kernels need: one register tile of a complex product, and a bit count."""

from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, config, types
from numba.core.codegen import get_host_cpu_features

_CHOSEN_FEATURES = vars(config)["CPU_FEATURES"]  # from NUMBA_CPU_FEATURES
_FEATURES = (get_host_cpu_features() if _CHOSEN_FEATURES is None else _CHOSEN_FEATURES).split(",")
HAS_AVX2 = "+avx2" in _FEATURES and "-avx" not in _FEATURES
HAS_AVX512 = HAS_AVX2 and "+avx512bw" in _FEATURES and "-avx512f" not in _FEATURES

# Each of a tile's 3 × 4 vectors has two accumulators, which leaves 8 of AVX-512's registers for operands.
TILE_ROWS, TILE_VECTORS, FLOATS = 3, 4, 16

intrinsic: Any = extending.intrinsic  # its own annotations count the typing context as an argument

_I32, _I64, _FLOAT = ir.IntType(32), ir.IntType(64), ir.FloatType()
_VECTOR = ir.VectorType(_FLOAT, FLOATS)


@intrinsic
def count_ones(typing: Any, word: Any) -> Any:
    """The number of set bits."""
    return word(word), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@intrinsic
def multiply_tile(typing: Any, left: Any, right: Any, out: Any, sizes: Any, weights: Any) -> Any:
    """out = own·Σ Re(a)·b + crossed·swap(Σ Im(a)·b), for three rows of a, and up to 64 floats of b.

    `left` is (address of each row, step) and `right` is (address, step), in bytes; `out` is each row's
    address; `sizes` is (terms, floats). `weights` is (own, crossed), each for real and then imaginary parts.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values = [cgutils.unpack_tuple(builder, argument) for argument in arguments]
        vectors = builder.udiv(builder.add(values[3][1], _I64(FLOATS - 1)), _I64(FLOATS))
        for count in range(1, TILE_VECTORS + 1):
            with builder.if_then(builder.icmp_signed("==", vectors, _I64(count))):
                _Tile(builder, count, values[3][1]).build(
                    values[0], values[1], values[2], values[3][0], values[4]
                )

    return types.none(left, right, out, sizes, weights), build


class _Tile:
    """Writes the code for a tile that is `count` vectors wide; the last is masked to `floats`."""

    def __init__(self, builder: Any, count: int, floats: Any) -> None:
        self.builder, self.count = builder, count
        lanes = ir.Constant(ir.VectorType(_I32, FLOATS), list(range((count - 1) * FLOATS, count * FLOATS)))
        self.mask = builder.icmp_signed("<", lanes, self._repeat(builder.trunc(floats, _I32)))

    def build(self, left: Any, right: Any, out: Any, terms: Any, weights: Any) -> None:
        builder, (*rows, left_step), (start, right_step) = self.builder, left, right
        sums = {
            (row, part, vector): cgutils.alloca_once_value(builder, _VECTOR(None))
            for row in range(TILE_ROWS)
            for part in range(2)
            for vector in range(self.count)
        }
        with cgutils.for_range(builder, terms) as loop:
            address = builder.add(start, builder.mul(loop.index, right_step))
            loaded = [self._load(address, vector) for vector in range(self.count)]
            for (row, part, vector), total in sums.items():
                address = builder.add(rows[row], builder.mul(loop.index, left_step))
                factor = self._repeat(builder.load(self._pointer(address, 4 * part, _FLOAT)))
                builder.store(self._fma(factor, loaded[vector], builder.load(total)), total)
        own, crossed = self._repeat(*weights[:2]), self._repeat(*weights[2:])
        for row in range(TILE_ROWS):
            for vector in range(self.count):
                swapped = self._shuffle(
                    builder.load(sums[row, 1, vector]), [lane ^ 1 for lane in range(FLOATS)]
                )
                result = self._fma(own, builder.load(sums[row, 0, vector]), builder.fmul(crossed, swapped))
                self._store(result, out[row], vector)

    def _pointer(self, address: Any, offset: int, kind: Any) -> Any:
        return self.builder.inttoptr(self.builder.add(address, _I64(offset)), kind.as_pointer())

    def _load(self, address: Any, vector: int) -> Any:
        pointer = self._pointer(address, 4 * FLOATS * vector, _VECTOR)
        if vector < self.count - 1:
            return self.builder.load(pointer, align=4)
        return self._call("llvm.masked.load.v16f32.p0", _VECTOR, pointer, _I32(4), self.mask, _VECTOR(None))

    def _store(self, value: Any, address: Any, vector: int) -> None:
        pointer = self._pointer(address, 4 * FLOATS * vector, _VECTOR)
        if vector < self.count - 1:
            self.builder.store(value, pointer, align=4)
        else:
            self._call("llvm.masked.store.v16f32.p0", ir.VoidType(), value, pointer, _I32(4), self.mask)

    def _repeat(self, *scalars: Any) -> Any:
        vector = ir.VectorType(scalars[0].type, FLOATS)(None)
        for lane, scalar in enumerate(scalars):
            vector = self.builder.insert_element(vector, scalar, _I32(lane))
        return self._shuffle(vector, [lane % len(scalars) for lane in range(FLOATS)])

    def _shuffle(self, vector: Any, order: list[int]) -> Any:
        return self.builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_I32, FLOATS), order))

    def _fma(self, *operands: Any) -> Any:
        return self._call("llvm.fmuladd.v16f32", _VECTOR, *operands)

    def _call(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), arguments)
