"""Correlation with every Hadamard pilot at once."""

from functools import partial
from typing import Annotated, Any, TypeAlias

import numpy as np
from numba.core import types

from txsim._support.arrays import Complexes
from txsim._support.compiled import inlined, linked
from txsim._support.intrinsics import FLOAT, HAS_AVX512, VectorWriter, intrinsic

_Samples: TypeAlias = Annotated[Complexes, types.Array(types.complex64, 2, "C", readonly=True)]
MOST_RUNS = 16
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


@inlined
def finish_transform(begun: Complexes, turns: Complexes, out: Complexes) -> None:
    """`transform` of one pilot, from that of each of its runs, after turning each run by a phasor.

    There are as many runs as `turns`: a power of two, up to `MOST_RUNS`.
    """
    levels = 0
    while 1 << levels < len(turns):
        levels += 1
    addresses = np.int64(out.ctypes.data), np.int64(begun.ctypes.data)
    size, scale = 8 * begun.size >> levels, 1 / np.sqrt(len(turns))
    _turned_butterflies(addresses[0], addresses[1], size, levels, scale, np.int64(turns.ctypes.data))


@intrinsic
def _butterflies(typing: Any, target: Any, source: Any, size: Any, levels: Any, scale: Any) -> Any:
    """The scaled transform across 2^levels runs of `size` bytes, in one pass over memory."""
    return types.none(*[types.int64] * 4, types.float32), partial(_write_butterflies, _MOST_LEVELS)


@intrinsic
def _turned_butterflies(
    typing: Any, target: Any, source: Any, size: Any, levels: Any, scale: Any, turns: Any
) -> Any:
    """The same, with each run multiplied first by the next complex number at `turns`."""
    most_levels = MOST_RUNS.bit_length() - 1
    return types.none(*[types.int64] * 4, types.float32, types.int64), partial(
        _write_butterflies, most_levels
    )


def _write_butterflies(most_levels: int, context: Any, builder: Any, signature: Any, values: Any) -> None:
    writer, (target, source, size, levels, scale, *turns) = VectorWriter(builder), values

    def load(offset: Any, mask: Any, run: int) -> Any:
        loaded = writer.load(writer.at(writer.at(source, offset), run, size), mask)
        if not turns:
            return loaded
        real, imaginary = (writer.load(writer.at(turns[0], 2 * run + part, 4), kind=FLOAT) for part in (0, 1))
        return writer.turned(loaded, real, imaginary)

    def add_and_subtract(offset: Any, mask: Any) -> None:
        runs = [load(offset, mask, run) for run in range(1 << count)]
        for bit in (1 << level for level in range(count)):
            runs = [
                (builder.fsub if run & bit else builder.fadd)(runs[run & ~bit], runs[run | bit])
                for run in range(len(runs))
            ]
        for run, value in enumerate(runs):
            address = writer.at(writer.at(target, offset), run, size)
            writer.store(builder.fmul(value, writer.repeat(scale)), address, mask)

    for count in range(most_levels + 1):
        with builder.if_then(builder.icmp_signed("==", levels, levels.type(count))):
            writer.along(builder.lshr(size, size.type(2)), add_and_subtract)
