"""The kernels of `pulse`, which loads them on first use: describing a pulse or a slot needs no numba."""

import math
from typing import Any

import numpy as np
from numba.core import cgutils, types

from txsim._support.arrays import Complexes, Reals
from txsim._support.compiled import inlined, kernel
from txsim._support.intrinsics import FLOAT, FLOATS, HAS_AVX512, I64, VectorWriter, intrinsic

_ROWS, _VECTORS = 6, 4 if HAS_AVX512 else 2  # of the outputs that are summed in registers


@kernel
def banded_product(inputs: Reals, taps: Reals, first: float, step: float, count: int) -> Reals:
    """The filter as a banded matrix, applied a few rows at a time. Inputs beyond either end are zero."""
    outputs = np.empty((-(-count // _ROWS) * _ROWS, inputs.shape[1]), np.float32)
    band = np.empty((_ROWS, taps.shape[1] + math.ceil(_ROWS * step) + 1), np.float32)
    _apply_band(outputs, inputs, taps, first, step, band)
    return outputs[:count]


@inlined
def _apply_band(outputs: Reals, inputs: Reals, taps: Reals, first: float, step: float, band: Reals) -> None:
    (phases, width), floats = taps.shape, inputs.shape[1]
    for top in range(0, len(outputs), _ROWS):
        earliest = math.floor(first + top * step)
        band.fill(0)
        for row in range(_ROWS):
            time = first + (top + row) * step
            whole = math.floor(time)
            weights, target = taps[round((time - whole) * (phases - 1))], band[row, whole - earliest :]
            for index in range(width):
                target[index] = weights[index]
        start = earliest + 1 - width // 2  # the input at the band's first column
        low, high = max(start, 0), min(start + whole - earliest + width, len(inputs))
        for column in range(0, floats, _VECTORS * FLOATS):
            _tile(
                np.int64(outputs.ctypes.data) + 4 * (top * floats + column),
                np.int64(inputs.ctypes.data) + 4 * (low * floats + column),
                np.int64(band.ctypes.data) + 4 * (low - start),
                (4 * floats, band.strides[0], max(high - low, 0), min(floats - column, _VECTORS * FLOATS)),
            )


@intrinsic
def _tile(typing: Any, outputs: Any, inputs: Any, band: Any, sizes: Any) -> Any:
    """outputs = band·inputs, by address. `sizes` is (row bytes, the band's row bytes, terms, floats)."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        writer, (outputs, inputs, band, sizes) = VectorWriter(builder), values
        row_bytes, band_bytes, terms, floats = cgutils.unpack_tuple(builder, sizes)
        vectors = builder.udiv(writer.at(floats, FLOATS - 1), I64(FLOATS))
        for count in range(1, _VECTORS + 1):
            with builder.if_then(builder.icmp_signed("==", vectors, I64(count))):
                masks = [*[None] * (count - 1), writer.mask(writer.at(floats, 1 - count, FLOATS))]
                sums = {
                    (row, vector): cgutils.alloca_once_value(builder, writer.vector(None))
                    for row in range(_ROWS)
                    for vector in range(count)
                }
                with cgutils.for_range(builder, terms) as loop:
                    source, weights = writer.at(inputs, loop.index, row_bytes), writer.at(band, loop.index, 4)
                    loaded = [
                        writer.load(writer.at(source, at, 4 * FLOATS), mask) for at, mask in enumerate(masks)
                    ]
                    for (row, vector), total in sums.items():
                        weight = writer.repeat(writer.load(writer.at(weights, row, band_bytes), kind=FLOAT))
                        builder.store(writer.fma(weight, loaded[vector], builder.load(total)), total)
                for (row, vector), total in sums.items():
                    address = writer.at(writer.at(outputs, row, row_bytes), vector, 4 * FLOATS)
                    writer.store(builder.load(total), address, masks[vector])

    return types.none(types.int64, types.int64, types.int64, sizes), build


@kernel
def rotated_rows(samples: Complexes, frequency: float, turns: float) -> Complexes:
    rotated = np.empty_like(samples)
    phasor, advance = np.exp(2j * np.pi * turns), np.exp(2j * np.pi * frequency)
    for time in range(len(samples)):
        factor = np.complex64(phasor)
        for antenna in range(samples.shape[1]):
            rotated[time, antenna] = samples[time, antenna] * factor
        phasor *= advance
    return rotated
