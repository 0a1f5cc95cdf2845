"""Correlation with every Hadamard pilot at once."""

from typing import Annotated, Any, TypeAlias

import numpy as np
from numba.core import types

from rxchain.linalg.intrinsics import HAS_AVX512, VectorWriter, intrinsic
from txsim._support.arrays import Complexes
from txsim._support.compiled import linked

_Samples: TypeAlias = Annotated[Complexes, types.Array(types.complex64, 2, "C", readonly=True)]
_MOST_LEVELS = 4 if HAS_AVX512 else 3  # of butterflies, whose rows take half of the registers


def despread(samples: Complexes, pilot_length: int, rows: int | None = None) -> Complexes:
    """u = B·Y / √n_p for each run of `pilot_length` among the first `rows` of samples (time, antennas).

    Later rows are copied. This fast Walsh-Hadamard transform is orthonormal, and its own inverse.
    """
    return transform(
        np.ascontiguousarray(samples, np.complex64), pilot_length, len(samples) if rows is None else rows
    )


@linked
def transform(samples: _Samples, pilot_length: int, rows: int) -> Complexes:
    """`despread` for kernels."""
    result, row_size = np.empty(samples.shape, np.complex64), 8 * samples.shape[1]
    source, target = np.int64(samples.ctypes.data), np.int64(result.ctypes.data)
    _butterflies(target + rows * row_size, source + rows * row_size, (len(samples) - rows) * row_size, 0, 1.0)
    run, scale = 1, pilot_length**-0.5
    while run < pilot_length or source != target:
        levels = 0
        while levels < _MOST_LEVELS and run << levels < pilot_length:
            levels += 1
        for row in range(0, rows, run << levels):
            _butterflies(target + row * row_size, source + row * row_size, run * row_size, levels, scale)
        source, run, scale = target, run << levels, 1.0
    return result


@intrinsic
def _butterflies(typing: Any, target: Any, source: Any, size: Any, levels: Any, scale: Any) -> Any:
    """The scaled transform across 2^levels runs of `size` bytes, in one pass over memory."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        writer, (target, source, size, levels, scale) = VectorWriter(builder), values

        def add_and_subtract(offset: Any, mask: Any) -> None:
            places = [writer.at(offset, run, size) for run in range(1 << count)]
            runs = [writer.load(writer.at(source, place), mask) for place in places]
            for bit in (1 << level for level in range(count)):
                runs = [
                    (builder.fsub if run & bit else builder.fadd)(runs[run & ~bit], runs[run | bit])
                    for run in range(len(runs))
                ]
            for run, place in zip(runs, places, strict=True):
                writer.store(builder.fmul(run, writer.repeat(scale)), writer.at(target, place), mask)

        for count in range(_MOST_LEVELS + 1):
            with builder.if_then(builder.icmp_signed("==", levels, levels.type(count))):
                writer.along(builder.lshr(size, size.type(2)), add_and_subtract)

    return types.none(*[types.int64] * 4, types.float32), build
