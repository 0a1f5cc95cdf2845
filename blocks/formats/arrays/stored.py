"""What NumPy, MATLAB and HDF5 files share: finding the array of samples, and its antenna axis."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocks.formats.capture import Capture, CaptureOptions, cut_off
from blocks.formats.reading.limits import MAX_ANTENNAS, check_antennas
from blocks.formats.reading.readers import Folded, Framed, Interleaved, Reader, SplitPlanes
from blocks.formats.reading.sample_formats import SampleFormat
from blocks.formats.reading.storage import Storage, window
from txsim._support.errors import InputError

_PLAIN_RATIO = 8  # an axis so many times longer than the other is time
_PART_NAMES = {("r", "i"), ("re", "im"), ("real", "imag"), ("i", "q")}
_TOO_SMALL = 32  # values: less than the shortest slot, so a setting or a calibration


@dataclass(frozen=True, kw_only=True)
class StoredArray:
    name: str
    shape: tuple[int, ...]  # as its author sees it
    component: np.dtype[Any]
    is_complex: bool  # else I and Q lie along the last axis
    column_major: bool
    values: Callable[[], Reader]  # the complex values, in the order in which they are stored

    @property
    def plainly_iq(self) -> bool:
        return self.is_complex or self.shape[-1:] == (2,)

    def __str__(self) -> str:
        return f"{self.name!r:.80} ({' × '.join(map(str, self.shape))})"


def component_of(dtype: np.dtype[Any]) -> tuple[np.dtype[Any], bool] | None:
    """The type of the numbers, and whether an element is a pair of them. None if it is no kind of sample."""
    if dtype.kind == "c" and dtype.itemsize <= 16:
        return np.dtype(f"{dtype.str[0]}f{dtype.itemsize // 2}"), True
    if dtype.kind in "fiu" and dtype.itemsize <= 8:
        return dtype, False
    if dtype.names and tuple(name.lower() for name in dtype.names) in _PART_NAMES:
        part = dtype[0]
        if part.kind in "fiu" and dtype == np.dtype([(name, part) for name in dtype.names]):
            return part, True
    return None


def contiguous_values(
    data: Storage, shape: tuple[int, ...], component: np.dtype[Any], *, split: bool
) -> Reader:
    """`split`: the I and Q axis is the slowest, so each has half of the bytes."""
    if not split:
        return Interleaved(data, SampleFormat(component))
    half = math.prod(shape) // 2 * component.itemsize
    return SplitPlanes([(window(data, offset, half), component) for offset in (0, half)], component)


def open_array(arrays: Sequence[StoredArray], options: CaptureOptions, kind: str, name: str) -> Capture:
    array = _choose(arrays, options.variable, name)
    where = f"{name}: the array {array}" if array.name else f"{name}, shaped {array.shape},"
    shape = _complex_shape(array, options, where)
    if not math.prod(shape):
        raise InputError(f"{where} holds no samples")
    axis = _antenna_axis(shape, options, where)
    antennas = 1 if axis is None else shape[axis]
    check_antennas(antennas, where.rstrip(","))
    faster_axes = () if axis is None else shape[:axis] if array.column_major else shape[axis + 1 :]
    warnings: list[str] = []
    reader = _lay_out(array.values(), antennas, math.prod(faster_axes), math.prod(shape), name, warnings)
    return Capture(
        kind=f"{kind}, array {array}" if array.name else f"{kind} shaped {array.shape}",
        sample_format=SampleFormat(array.component).name,
        reader=reader,
        warnings=warnings,
    )


def _choose(arrays: Sequence[StoredArray], wanted: str | None, name: str) -> StoredArray:
    if wanted is not None:
        chosen = [
            array for array in arrays if array.name.replace("/", ".") == wanted.strip("/").replace("/", ".")
        ]
    elif len(chosen := list(arrays)) > 1:
        large = [array for array in arrays if math.prod(array.shape) >= _TOO_SMALL]
        chosen = [array for array in large if array.plainly_iq] or large
        # Beside a recording, a gain for each antenna is no rival.
        chosen = [array for array in chosen if max(array.shape) > MAX_ANTENNAS] or chosen
    if len(chosen) == 1:
        return chosen[0]
    if not arrays:
        raise InputError(f"{name} holds no array of numbers: save the samples as a complex matrix")
    listed = ", ".join(map(str, (chosen or arrays)[:20]))
    problem = "does not show which array has the samples" if wanted is None else f"has no array {wanted!r}"
    raise InputError(f"{name} {problem}: choose one of {listed} with --variable")


def _complex_shape(array: StoredArray, options: CaptureOptions, where: str) -> tuple[int, ...]:
    if array.is_complex:
        return array.shape
    *leading, last = array.shape or (1,)
    alternating = options.format is not None and last % 2 == 0 and not array.column_major
    if not (array.plainly_iq or alternating):
        raise InputError(
            f"{where} is real, and the receiver needs IQ: save it as complex, or with a last axis of I and Q"
            + ("" if array.column_major else "; if they alternate along its last axis, say so with --format")
        )
    return (*leading, last // 2)


def _antenna_axis(shape: tuple[int, ...], options: CaptureOptions, where: str) -> int | None:
    """None if there is only time."""
    if (axis := options.antenna_axis) is not None:
        if not -len(shape) <= axis < len(shape):
            raise InputError(f"{where} has no axis {axis}: --antenna-axis counts from 0")
        return axis % len(shape)
    axes = sorted((axis for axis, size in enumerate(shape) if size > 1), key=lambda axis: shape[axis])
    if len(axes) <= 1:
        return None
    if len(matching := [axis for axis in axes if shape[axis] == options.antennas]) == 1:
        return matching[0]
    short, long = shape[axes[0]], shape[axes[-1]]
    if len(axes) == 2 and (long > MAX_ANTENNAS or long >= _PLAIN_RATIO * short):
        return axes[0]
    raise InputError(f"{where} does not show which axis is the antenna: give --antenna-axis, counted from 0")


def _lay_out(values: Reader, antennas: int, run: int, total: int, name: str, warnings: list[str]) -> Reader:
    """`run` values of one antenna are stored together."""
    if values.length < total == antennas * run and run > 1:  # channel-major, so the cut takes whole antennas
        kept = max(1, values.length // run)
        warnings.append(cut_off(name, f"{kept} of its {antennas} antennas are left"))
        antennas = kept
    elif values.length < total:
        warnings.append(cut_off(name, f"{values.length:,} of its {total:,} values are left"))
    return Folded(values, antennas) if run == 1 or antennas == 1 else Framed(values, antennas, run)
