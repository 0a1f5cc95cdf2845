"""GNU Radio's polymorphic types (PMTs), serialized: a type byte, then a big-endian body.

Symbols are `str`, nil is None, vectors are lists and uniform vectors are arrays. The rest map to the
Python types of their names. An empty dictionary is nil.
"""

import struct
from typing import Any, NamedTuple

import numpy as np

from blocks.formats.reading.limits import MAX_NESTING, MAX_PMT_VALUES

_TRUE, _FALSE, _SYMBOL, _INT32, _REAL, _COMPLEX, _NIL, _PAIR, _VECTOR, _DICT = range(10)
_UNIFORM, _UINT64, _TUPLE, _INT64 = range(10, 14)
_CONSTANTS = {_TRUE: True, _FALSE: False, _NIL: None}
_ELEMENTS = [np.dtype(">" + code) for code in "u1 i1 u2 i2 u4 i4 u8 i8 f4 f8 c8 c16".split()]  # noqa: SIM905
_LONGEST_SYMBOL = 1024  # GNU Radio reads no more


class PmtError(ValueError):
    """The bytes are not a PMT, or pass a limit."""


class Pair(NamedTuple):
    """A PDU is a pair of a dictionary and a uniform vector."""

    first: Any
    second: Any


class UInt64(int):
    """GNU Radio tells these from other integers."""


def serialize(value: Any) -> bytes:
    match value:
        case None | bool():
            return bytes([_NIL if value is None else _TRUE if value else _FALSE])
        case str() if len(text := value.encode(errors="surrogateescape")) <= _LONGEST_SYMBOL:
            return struct.pack(">BH", _SYMBOL, len(text)) + text
        case UInt64():
            return struct.pack(">BQ", _UINT64, value)
        case int():
            return (
                struct.pack(">Bi", _INT32, value)
                if -(2**31) <= value < 2**31
                else struct.pack(">Bq", _INT64, value)
            )
        case float():
            return struct.pack(">Bd", _REAL, value)
        case complex():
            return struct.pack(">Bdd", _COMPLEX, value.real, value.imag)
        case Pair():
            return bytes([_PAIR]) + serialize(value.first) + serialize(value.second)
        case dict():
            return b"".join(bytes([_DICT]) + serialize(Pair(*entry)) for entry in value.items()) + bytes(
                [_NIL]
            )
        case list() | tuple():
            header = struct.pack(">BI", _VECTOR if isinstance(value, list) else _TUPLE, len(value))
            return header + b"".join(map(serialize, value))
        case np.ndarray() if (element := value.dtype.newbyteorder(">")) in _ELEMENTS:
            header = struct.pack(">BBIBx", _UNIFORM, _ELEMENTS.index(element), value.size, 1)
            return header + value.astype(element).tobytes()
    raise PmtError(f"no PMT holds {value!r:.60}")


class Parser:
    """Takes PMTs one after another from a buffer. They have no length, so skipping one means parsing it."""

    def __init__(self, data: bytes | bytearray | memoryview, offset: int = 0) -> None:
        self._data, self.offset = memoryview(data), offset
        self._values = 0

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self._take(struct.calcsize(layout)))

    def value(self, depth: int = 0) -> Any:
        if depth > MAX_NESTING:
            raise PmtError(f"a PMT is nested more than {MAX_NESTING} deep")
        # Lists and dictionaries are chains of pairs, as long as they like, so these are taken in a loop.
        firsts = []
        while (kind := self._kind()) in (_PAIR, _DICT):
            firsts.append(self.value(depth + 1))
        value = self._body(kind, depth)
        entries = []
        while value is None and firsts and isinstance(firsts[-1], Pair) and isinstance(firsts[-1].first, str):
            entries.append(firsts.pop())
        if entries:
            value = dict(reversed(entries))
        for first in reversed(firsts):
            value = Pair(first, value)
        return value

    def _kind(self) -> int:
        self._values += 1
        if self._values > MAX_PMT_VALUES:
            raise PmtError(f"a header has more than {MAX_PMT_VALUES:,} PMTs")
        return self._take(1)[0]

    def _body(self, kind: int, depth: int) -> Any:
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == _SYMBOL:
            return str(self._take(*self.unpack(">H")), "utf-8", "surrogateescape")
        if kind in (_INT32, _INT64, _REAL):
            return self.unpack({_INT32: ">i", _INT64: ">q", _REAL: ">d"}[kind])[0]
        if kind == _UINT64:
            return UInt64(*self.unpack(">Q"))
        if kind == _COMPLEX:
            return complex(*self.unpack(">dd"))
        if kind in (_VECTOR, _TUPLE):
            items = [self.value(depth + 1) for _ in range(*self.unpack(">I"))]
            return items if kind == _VECTOR else tuple(items)
        if kind == _UNIFORM:
            element, count, padding = self.unpack(">BIB")
            if element < len(_ELEMENTS):
                return np.frombuffer(
                    self._take(padding + count * _ELEMENTS[element].itemsize)[padding:], _ELEMENTS[element]
                )
        raise PmtError(f"a PMT has the unknown type {kind}")

    def _take(self, count: int) -> memoryview:
        if self.offset + count > len(self._data):
            raise PmtError("a PMT is cut off")
        self.offset += count
        return self._data[self.offset - count : self.offset]
