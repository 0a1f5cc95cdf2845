"""MATLAB's files from v5 to v7. SciPy's reader loads a whole array; this one only finds it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from blocks.formats.arrays.stored import StoredArray, open_array
from blocks.formats.capture import Capture, CaptureOptions
from blocks.formats.reading.limits import MAX_ENTRIES, MAX_NESTING, check_count, check_unpacked_size
from blocks.formats.reading.readers import Reader, SplitPlanes
from blocks.formats.reading.storage import Storage, window
from blocks.formats.reading.unpacking import Unpacked
from txsim._support.errors import InputError

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_STRUCT_CLASS = 2
_COMPLEX_FLAG = 0x800
_LONGEST_NAME = 256


@dataclass(frozen=True)
class _Element:
    type: int
    data: Storage
    stated_size: int


class _Variables:
    """Walks the file's variables, and the fields of its plain structs."""

    def __init__(self, file: Storage) -> None:
        self._file = file
        self._order = ">" if file.read(_HEADER_BYTES - 2, 2) == b"MI" else "<"
        self._seen = 0
        self._unpacked_bytes = 0

    def __iter__(self) -> Iterator[StoredArray]:
        for element in self._elements(self._file, _HEADER_BYTES):
            matrix = self._unpack(element) if element.type == _COMPRESSED else element
            if matrix is not None:
                yield from self._arrays(matrix, "", 0)

    def _elements(self, storage: Storage, offset: int = 0) -> Iterator[_Element]:
        while len(tag := storage.read(offset, 8)) == 8:
            self._seen += 1
            check_count(self._seen // 5, MAX_ENTRIES, "variables", self._file.name)  # each has five elements
            kind, size = np.frombuffer(tag, self._order + "u4").tolist()
            if kind >> 16:  # up to four bytes share the tag
                yield _Element(kind & 0xFFFF, window(storage, offset + 4, min(4, kind >> 16)), kind >> 16)
                offset += 8
            else:
                yield _Element(kind, window(storage, offset + 8, size), size)
                offset += 8 + (size if kind == _COMPRESSED else -(-size // 8) * 8)

    def _unpack(self, element: _Element) -> _Element | None:
        if (tag := next(self._elements(Unpacked(element.data, "zlib", 8)), None)) is None:
            return None
        self._unpacked_bytes += tag.stated_size
        check_unpacked_size(self._unpacked_bytes, self._file.size, self._file.name)
        unpacked = Unpacked(element.data, "zlib", 8 + tag.stated_size)
        if element.data.size < element.stated_size:
            unpacked.find_end()
        return next(self._elements(unpacked), None)

    def _arrays(self, matrix: _Element, name: str, depth: int) -> Iterator[StoredArray]:
        if depth > MAX_NESTING:
            raise InputError(
                f"{self._file.name} has structs more than {MAX_NESTING} deep, which is the limit"
            )
        parts = self._elements(matrix.data)
        if matrix.type != _MATRIX or len(head := list(islice(parts, 3))) < 3:
            return
        flags, shape = sum(self._numbers(head[0], 1)), tuple(self._numbers(head[1], MAX_NESTING))
        name = name or _text(head[2].data.read(0, _LONGEST_NAME))
        if flags & 0xFF == _STRUCT_CLASS and math.prod(shape) == 1:
            yield from self._fields(parts, name, depth)
        elif flags & 0xFF in _CLASSES and name:
            nominal, is_complex = np.dtype(_CLASSES[flags & 0xFF]), bool(flags & _COMPLEX_FLAG)
            yield StoredArray(
                name=name,
                shape=shape,
                component=nominal,
                is_complex=is_complex,
                column_major=True,
                values=lambda: self._values(parts, math.prod(shape), nominal, is_complex),
            )

    def _fields(self, parts: Iterator[_Element], name: str, depth: int) -> Iterator[StoredArray]:
        if (
            len(head := list(islice(parts, 2))) < 2
            or not 0 < (width := sum(self._numbers(head[0], 1))) <= 256
        ):
            return
        names = head[1].data.read(0, width * MAX_ENTRIES)
        for offset, field in zip(range(0, len(names), width), parts, strict=False):
            yield from self._arrays(field, f"{name}.{_text(names[offset : offset + width])}", depth + 1)

    def _values(self, parts: Iterator[_Element], count: int, nominal: np.dtype, is_complex: bool) -> Reader:
        planes = [
            (part.data, np.dtype(self._order + _STORED_TYPES[part.type]))
            for part in islice(parts, 1 + is_complex)
            if part.type in _STORED_TYPES
        ]
        if len(planes) < 1 + is_complex:
            raise InputError(
                f"{self._file.name} is cut off or damaged before the imaginary parts, which MATLAB stores "
                "after all the real ones, so no sample is whole: save or copy it again"
            )
        if is_complex:
            return SplitPlanes(
                [(window(data, 0, count * kind.itemsize), kind) for data, kind in planes], nominal
            )
        data, kind = planes[0]
        half = count // 2 * kind.itemsize
        return SplitPlanes([(window(data, offset, half), kind) for offset in (0, half)], nominal)

    def _numbers(self, element: _Element, most: int) -> list[int]:
        data = element.data.read(0, 4 * most)
        return list(np.frombuffer(data, self._order + "u4", len(data) // 4).tolist())


def _text(data: bytes) -> str:
    return data.partition(b"\0")[0].decode("ascii", "replace")


def is_matlab(head: bytes) -> bool:
    return head[_HEADER_BYTES - 4 : _HEADER_BYTES] in (b"\0\1IM", b"\1\0MI", b"\0\2IM") and head[:4].isascii()


def open_matlab(file: Storage, options: CaptureOptions) -> Capture:
    return open_array(list(_Variables(file)), options, "MATLAB file", file.name)
