"""NumPy's .npy files."""

import math
import warnings
from dataclasses import replace
from tokenize import TokenError
from typing import Any, cast

import numpy as np

from blocks.formats.arrays.stored import StoredArray, component_of, contiguous_values, open_array
from blocks.formats.capture import Capture, CaptureOptions
from blocks.formats.reading.readers import Reader
from blocks.formats.reading.storage import Cursor, Storage, window
from txsim._support.errors import InputError

_HEADER_BYTES = 10_000  # NumPy's own limit


def is_npy(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def open_npy(file: Storage, options: CaptureOptions) -> Capture:
    shape, column_major, dtype, offset = _header(file)
    if (found := component_of(dtype)) is None:
        raise InputError(f"{file.name} holds values of type {dtype!s:.80}, not numbers: save a complex array")
    component, is_complex = found
    data = window(file, offset, math.prod(shape) * dtype.itemsize)
    column_major = column_major and len(shape) > 1

    def values() -> Reader:
        return contiguous_values(data, shape, component, split=column_major and not is_complex)

    array = StoredArray(
        name="",
        shape=shape,
        component=component,
        is_complex=is_complex,
        column_major=column_major,
        values=values,
    )
    return open_array([array], replace(options, variable=None), "NumPy array", file.name)


def _header(file: Storage) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    cursor, codec = cast(Any, Cursor(file, _HEADER_BYTES)), np.lib.format
    try:
        version = codec.read_magic(cursor)
        if version[0] > 3:
            raise InputError(
                f"{file.name} has version {version[0]} of the .npy format, and urasdr reads 1 to 3"
            )
        with warnings.catch_warnings(action="ignore"):
            read = codec.read_array_header_1_0 if version[0] == 1 else codec.read_array_header_2_0
            shape, column_major, dtype = read(cursor)
        if min(shape, default=0) < 0:
            raise ValueError
    except InputError:
        raise
    except (ValueError, TypeError, IndexError, SyntaxError, TokenError, RecursionError, MemoryError):
        raise InputError(f"{file.name} has a .npy header that is cut off or damaged: save it again") from None
    return shape, column_major, dtype, cursor.tell()
