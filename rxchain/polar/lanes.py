"""Integer vectors for numba kernels, so that the decoder itself needs no LLVM.

A vector has LANES lanes of 16 or 32 bits. It takes the operators defined below; a scalar on
its right is repeated in every lane. `+` and `-` saturate on 16 bits. A comparison gives a mask for `where`.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from txsim._support.intrinsics import HAS_AVX2, HAS_AVX512, intrinsic

LANES = 32 if HAS_AVX512 else 16
LANE_BITS = LANES.bit_length() - 1


class Vector(types.Type):
    def __init__(self, bits: int) -> None:
        self.bits = bits
        self.llvm = ir.VectorType(ir.IntType(bits), LANES)
        super().__init__(f"Vector{bits}")


class LaneTable(types.Type):
    """Vectors in memory, indexed [chunk, row] without bounds checks or reference counts."""

    def __init__(self, vector: Vector) -> None:
        self.vector = vector
        self.llvm = ir.LiteralStructType([vector.llvm.as_pointer(), ir.IntType(64)])
        super().__init__(f"LaneTable{vector.bits}")


@register_model(Vector)
@register_model(LaneTable)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector | LaneTable) -> None:
        super().__init__(manager, kind, kind.llvm)


_MASK, _SHORT, _WIDE = Vector(1), Vector(16), Vector(32)
_I8, _I32, _I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)


def _constant(values: Sequence[int], element: Any = _I32) -> Any:
    return ir.Constant(ir.VectorType(element, len(values)), list(values))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    name = name.format(f"v{LANES}{getattr(arguments[0].type, 'element', '')}")
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _shuffle(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, _constant(order))


def _spread(builder: Any, value: Any, kind: Vector) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    resize = builder.trunc if value.type.width > kind.bits else builder.sext
    single = builder.insert_element(kind.llvm(None), resize(value, kind.llvm.element), _I32(0))
    return _shuffle(builder, single, single, [0] * LANES)


def _define(function: Any, typer: Callable[..., Any], build: Callable[..., Any], *patterns: Any) -> None:
    """Teach numba a built-in function. Unlike `overload`, this compiles nothing of its own."""

    class Template(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            fits = any(len(p) == len(arguments) and all(map(isinstance, arguments, p)) for p in patterns)
            return typer(*arguments)(*arguments) if fits else None

    infer_global(function)(Template)
    for pattern in patterns:
        lower_builtin(function, *pattern)(lambda _, builder, call, values: build(builder, call, *values))


def _binary(function: Any, name: str, short_name: str | None = None) -> None:
    """Map an operator to an LLVM instruction, intrinsic or comparison."""

    def build(builder: Any, call: Any, left: Any, right: Any) -> Any:
        kind = call.args[0]
        chosen = short_name if short_name and kind == _SHORT else name
        right = _spread(builder, right, kind)
        if call.return_type == _MASK:
            return builder.icmp_signed(chosen, left, right)
        if chosen.startswith("llvm."):
            return _call(builder, chosen, kind.llvm, left, right)
        return getattr(builder, chosen)(left, right)

    compares = not name[0].isalpha()
    _define(function, lambda a, _: _MASK if compares else a, build, (Vector, Vector), (Vector, types.Integer))


_binary(operator.add, "add", "llvm.sadd.sat.{}")
_binary(operator.sub, "sub", "llvm.ssub.sat.{}")
_binary(operator.and_, "and_")
_binary(operator.or_, "or_")
_binary(operator.xor, "xor")
_binary(operator.lshift, "shl")
_binary(operator.rshift, "lshr")
_binary(operator.le, "<=")
_binary(operator.ge, ">=")
_binary(operator.eq, "==")
_binary(min, "llvm.smin.{}")
_binary(max, "llvm.smax.{}")


def _address(builder: Any, rows: Any, index: Any) -> Any:
    start, stride = cgutils.unpack_tuple(builder, rows, 2)
    chunk, row = cgutils.unpack_tuple(builder, index, 2)
    return builder.gep(start, [builder.add(builder.mul(chunk, stride), row)])


_define(
    operator.getitem,
    lambda rows, _: rows.vector,
    lambda builder, _, rows, index: builder.load(_address(builder, rows, index), align=2),
    (LaneTable, types.BaseTuple),
)
_define(
    operator.setitem,
    lambda *_: types.none,
    lambda builder, _, rows, index, value: builder.store(value, _address(builder, rows, index), align=2),
    (LaneTable, types.BaseTuple, Vector),
)


def _emit(signature: Any, build: Callable[..., Any]) -> Any:
    return signature, lambda _, builder, __, values: build(builder, *values)


@intrinsic
def table(_: Any, array: Any) -> Any:
    """View a C-ordered integer array as vectors. Its first axis is the chunks."""
    kind = LaneTable(Vector(array.dtype.bitwidth))

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        view = context.make_array(array)(context, builder, values[0])
        start = builder.bitcast(view.data, kind.llvm.elements[0])
        stride = builder.udiv(builder.extract_value(view.strides, 0), _I64(LANES * kind.vector.bits // 8))
        return cgutils.make_anonymous_struct(builder, [start, stride])

    return kind(array), build


@intrinsic
def full(_: Any, value: Any) -> Any:
    """A 16-bit vector with `value` in every lane."""
    return _emit(_SHORT(value), lambda builder, value: _spread(builder, value, _SHORT))


@intrinsic
def lane_numbers(_: Any) -> Any:
    """0, 1, 2, … in 32 bits."""
    return _emit(_WIDE(), lambda _: _constant(range(LANES)))


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    """One lane's value."""
    return _emit(types.int64(vector, index), lambda b, v, i: b.sext(b.extract_element(v, i), _I64))


@intrinsic
def widen(_: Any, vector: Any) -> Any:
    """16 bits to 32, with the sign."""
    return _emit(_WIDE(_SHORT), lambda builder, vector: builder.sext(vector, _WIDE.llvm))


@intrinsic
def narrow(_: Any, vector: Any) -> Any:
    """The low 16 bits of 32."""
    return _emit(_SHORT(_WIDE), lambda builder, vector: builder.trunc(vector, _SHORT.llvm))


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    return _emit(chosen(_MASK, chosen, chosen), lambda builder, *values: builder.select(*values))


@intrinsic
def count(_: Any, mask: Any) -> Any:
    """How many lanes of a mask are set."""
    return _emit(
        types.int64(_MASK), lambda b, mask: b.ctpop(b.zext(b.bitcast(mask, ir.IntType(LANES)), _I64))
    )


@intrinsic
def smallest(_: Any, vector: Any) -> Any:
    return _emit(types.int32(_WIDE), lambda b, vector: _call(b, "llvm.vector.reduce.smin.{}", _I32, vector))


@intrinsic
def largest(_: Any, vector: Any) -> Any:
    return _emit(types.int32(_WIDE), lambda b, vector: _call(b, "llvm.vector.reduce.smax.{}", _I32, vector))


@intrinsic
def interleave(_: Any, even: Any, odd: Any) -> Any:
    """even[0], odd[0], even[1], odd[1], … as two vectors."""
    order = [index // 2 + index % 2 * LANES for index in range(2 * LANES)]

    def build(builder: Any, even: Any, odd: Any) -> Any:
        halves = [_shuffle(builder, even, odd, half) for half in (order[:LANES], order[LANES:])]
        return cgutils.pack_array(builder, halves)

    return _emit(types.UniTuple(even, 2)(even, odd), build)


@intrinsic(prefer_literal=True)
def sort_groups(_: Any, vector: Any, size: Any, descending: Any) -> Any:
    """Sort each group of `size` lanes, a power of two, with a bitonic network."""

    def exchange(builder: Any, keys: Any, partner: int) -> Any:
        others = _shuffle(builder, keys, keys, [index ^ partner for index in range(LANES)])
        low, high = (
            _call(builder, f"llvm.{name}.{{}}", keys.type, keys, others) for name in ("smin", "smax")
        )
        takes_high = [(index ^ partner < index) != descending.literal_value for index in range(LANES)]
        return _shuffle(builder, low, high, [index + LANES * takes_high[index] for index in range(LANES)])

    def build(builder: Any, keys: Any, size: Any, _: Any) -> Any:
        result = cgutils.alloca_once_value(builder, keys)
        for stage in range(1, LANE_BITS + 1):
            with builder.if_then(builder.icmp_signed(">=", size, size.type(1 << stage))):
                keys = builder.load(result)
                for partner in [(1 << stage) - 1, *(1 << step for step in reversed(range(stage - 1)))]:
                    keys = exchange(builder, keys, partner)
                builder.store(keys, result)
        return builder.load(result)

    return _emit(vector(vector, size, descending), build)


@intrinsic
def append(_: Any, rows: Any, length: Any, vector: Any, mask: Any) -> Any:
    """Write the masked lanes after a table's first `length`, and rubbish after them. Gives the new length."""

    def build(builder: Any, rows: Any, length: Any, keys: Any, mask: Any) -> Any:
        start = builder.bitcast(builder.extract_value(rows, 0), _I32.as_pointer())
        step = 16 if HAS_AVX512 else 1
        for first in range(0, LANES, step):
            part, kept = (_shuffle(builder, v, v, range(first, first + step)) for v in (keys, mask))
            if HAS_AVX512:
                part = _call(builder, "llvm.x86.avx512.mask.compress.v16i32", part.type, part, part, kept)
            builder.store(
                part, builder.bitcast(builder.gep(start, [length]), part.type.as_pointer()), align=4
            )
            added = builder.ctpop(builder.zext(builder.bitcast(kept, ir.IntType(step)), _I64))
            length = builder.add(length, added)
        return length

    return _emit(types.int64(rows, types.int64, _WIDE, _MASK), build)


def _permute_avx2(builder: Any, vector: Any, indices: Any) -> Any:
    """A byte shuffle cannot cross a register's halves, so look in each half, then choose."""
    octets = ir.VectorType(_I8, 32)
    pairs = builder.mul(builder.and_(indices, _SHORT.llvm([7] * 16)), _SHORT.llvm([0x202] * 16))
    control = builder.bitcast(builder.add(pairs, _SHORT.llvm([0x100] * 16)), octets)
    found = []
    for first in (0, 8):
        half = builder.bitcast(_shuffle(builder, vector, vector, [*range(first, first + 8)] * 2), octets)
        found.append(
            builder.bitcast(_call(builder, "llvm.x86.avx2.pshuf.b", octets, half, control), _SHORT.llvm)
        )
    in_first = builder.icmp_signed("==", builder.and_(indices, _SHORT.llvm([8] * 16)), _SHORT.llvm(None))
    return builder.select(in_first, *found)


@intrinsic
def permute(_: Any, vector: Any, indices: Any) -> Any:
    """vector[indices % LANES], on 16 bits."""

    def build(builder: Any, vector: Any, indices: Any) -> Any:
        if HAS_AVX512:
            return _call(builder, "llvm.x86.avx512.permvar.hi.512", vector.type, vector, indices)
        if HAS_AVX2:
            return _permute_avx2(builder, vector, indices)
        result, indices = vector, builder.and_(indices, _SHORT.llvm([LANES - 1] * LANES))
        for index in map(_I32, range(LANES)):
            value = builder.extract_element(vector, builder.extract_element(indices, index))
            result = builder.insert_element(result, value, index)
        return result

    return _emit(_SHORT(_SHORT, _SHORT), build)


@intrinsic
def unpack_word(_: Any, bits: Any, position: Any, word: Any) -> Any:
    """Write a word's 16 bits, lowest first, to the bytes of `bits` from `position` on."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        array, position, word = values
        flags = builder.bitcast(word, ir.VectorType(ir.IntType(1), 16))
        octets = builder.zext(flags, ir.VectorType(_I8, 16))
        address = builder.gep(context.make_array(bits)(context, builder, array).data, [position])
        builder.store(octets, builder.bitcast(address, octets.type.as_pointer()), align=1)

    return types.none(bits, types.int64, types.int16), build
