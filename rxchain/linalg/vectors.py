"""Sums over contiguous arrays of float32 or complex64, for use in kernels.

A row has about a hundred floats. On so few, a compiler's loop spends most of its time on the remainder.
"""

from typing import Any

from numba.core import cgutils, types
from numba.core.imputils import impl_ret_borrowed

from txsim._support.intrinsics import FLOAT, FLOATS, I64, VectorWriter, intrinsic


def _are_contiguous(*arrays: Any) -> bool:
    return all(array.layout == "C" and array.dtype in (types.float32, types.complex64) for array in arrays)


def _extent(context: Any, builder: Any, kind: Any, value: Any) -> tuple[Any, Any]:
    """An array's address, and its floats."""
    array = context.make_array(kind)(context, builder, value)
    return builder.ptrtoint(array.data, I64), builder.mul(array.nitems, I64(kind.dtype.bitwidth // 32))


@intrinsic
def contiguous(typing: Any, array: Any) -> Any:
    """The same array, which the caller knows to be contiguous though its type does not say so."""
    kind = array.copy(layout="C")
    return kind(array), lambda context, builder, _, values: impl_ret_borrowed(
        context, builder, kind, values[0]
    )


@intrinsic
def inner(typing: Any, first: Any, second: Any) -> Any:
    """Re Σ a*·b, over the length of the first."""
    return _sum_of_products(first, second, crossed=False)


@intrinsic
def crossed_inner(typing: Any, first: Any, second: Any) -> Any:
    """Im Σ a*·b."""
    return _sum_of_products(first, second, crossed=True)


def _sum_of_products(first: Any, second: Any, crossed: bool) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        writer = VectorWriter(builder, 2 * FLOATS)
        (a, floats), (b, _) = (
            _extent(context, builder, *pair) for pair in zip(signature.args, values, strict=True)
        )
        total = cgutils.alloca_once_value(builder, writer.vector(None))

        def add(offset: Any, mask: Any) -> None:
            x, y = (writer.load(writer.at(start, offset), mask) for start in (a, b))
            y = writer.shuffle(y, y, (lane ^ 1 for lane in range(writer.lanes))) if crossed else y
            builder.store(writer.fma(x, y, builder.load(total)), total)

        writer.along(floats, add)
        sums = builder.load(total)
        return writer.total(builder.fmul(sums, writer.repeat(FLOAT(1), FLOAT(-1))) if crossed else sums)

    return (types.float32(first, second), build) if _are_contiguous(first, second) else None


@intrinsic
def mix(typing: Any, out: Any, weight: Any, first: Any, other_weight: Any, second: Any) -> Any:
    """out = weight·first + other_weight·second, over the length of `out`. Gives Σ|out|²."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        writer = VectorWriter(builder, FLOATS)
        arrays = (_extent(context, builder, signature.args[index], values[index]) for index in (0, 2, 4))
        (target, floats), (a, _), (b, _) = arrays
        weights = writer.repeat(values[1]), writer.repeat(values[3])
        energy = cgutils.alloca_once_value(builder, writer.vector(None))

        def add(offset: Any, mask: Any) -> None:
            x, y = (writer.load(writer.at(start, offset), mask) for start in (a, b))
            result = writer.fma(weights[0], x, builder.fmul(weights[1], y))
            writer.store(result, writer.at(target, offset), mask)
            builder.store(writer.fma(result, result, builder.load(energy)), energy)

        writer.along(floats, add)
        return writer.total(builder.load(energy))

    signature = types.float32(out, types.float32, first, types.float32, second)
    return (signature, build) if _are_contiguous(out, first, second) else None


@intrinsic
def turn_row(typing: Any, out: Any, factor: Any, row: Any) -> Any:
    """out = factor·row, for a complex factor, over the length of `out`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        writer, factor = VectorWriter(builder), context.make_complex(builder, types.complex64, values[1])
        (target, floats), (source, _) = (
            _extent(context, builder, signature.args[at], values[at]) for at in (0, 2)
        )

        def turn(offset: Any, mask: Any) -> None:
            turned = writer.turned(writer.load(writer.at(source, offset), mask), factor.real, factor.imag)
            writer.store(turned, writer.at(target, offset), mask)

        writer.along(floats, turn)

    return (types.none(out, types.complex64, row), build) if _are_contiguous(out, row) else None
