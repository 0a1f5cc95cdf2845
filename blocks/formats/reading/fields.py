"""Metadata as JSON, with each value checked as it is taken."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from blocks.formats.reading.limits import MAX_METADATA_BYTES, MAX_NESTING
from blocks.formats.reading.storage import Storage
from txsim._support.errors import InputError
from txsim._support.text import decode_text

_STRING = re.compile(rb'"(?:[^"\\]++|\\.?)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_CODE_PAGES = ("cp1252", "cp932", "gbk")  # in the last two, half of a character may look like a backslash
_LARGEST = 2**63 - 1


class Fields:
    """One object of a metadata file. An absent or null value comes back as None."""

    def __init__(self, values: object, name: str, what: str = "the metadata") -> None:
        if not isinstance(values, dict):
            raise InputError(f"{name}: {what} must be a JSON object, not {values!r:.60}")
        self.values: dict[str, Any] = values
        self.name = name

    @classmethod
    def load(cls, storage: Storage) -> "Fields":
        name = storage.name
        if storage.size > MAX_METADATA_BYTES:
            raise InputError(
                f"{name} has {storage.size:,} bytes, and the limit for metadata is "
                f"{MAX_METADATA_BYTES >> 20} MiB: remove its annotations"
            )
        errors = []
        for text in _readings(storage.read(0, storage.size), name):
            if _nesting(text) > MAX_NESTING:
                raise InputError(
                    f"{name} is nested more than {MAX_NESTING} deep, which is the limit: flatten it"
                )
            try:
                values = json.loads(text, parse_float=_number)
            except ValueError as error:
                errors.append(error)
            else:
                return cls(values, name)
        raise InputError(f"{name} is not valid JSON: {errors[0]}")

    def whole(self, key: str) -> int | None:
        """A count or an index."""
        value = self.values.get(key)
        self._require(key, type(value) is int and 0 <= value <= _LARGEST, "a whole number, 0 or more")
        return value

    def number(self, key: str) -> float | None:
        value: Any = self.values.get(key)
        self._require(key, type(value) in (int, float) and abs(value) <= _LARGEST, "a finite number")
        return None if value is None else float(value)

    def text(self, key: str) -> str | None:
        self._require(key, isinstance(self.values.get(key), str), "a string")
        return self.values.get(key)

    def object(self, key: str) -> "Fields | None":
        return None if self.values.get(key) is None else Fields(self.values[key], self.name, key)

    def items(self, key: str) -> list[Any]:
        self._require(key, isinstance(self.values.get(key), list), "a list")
        return self.values.get(key) or []

    def objects(self, key: str) -> list["Fields"]:
        return [Fields(item, self.name, f"each of {key}") for item in self.items(key)]

    def _require(self, key: str, holds: bool, wanted: str) -> None:
        if not holds and self.values.get(key) is not None:
            raise InputError(f"{self.name}: {key} must be {wanted}, not {self.values[key]!r:.60}")


def _readings(data: bytes, name: str) -> Iterator[str]:
    """The texts that the bytes may be. Keys are ASCII, so the wrong code page only garbles a description."""
    try:
        yield decode_text(data, name)
    except InputError:
        if not data.lstrip().startswith(b"{") or b"\0" in data:
            raise
        yield from (data.decode(page, "replace") for page in _CODE_PAGES)


def _number(text: str) -> float | int:
    """Some tools write a count as 5.0 or 1e6."""
    value = float(text)
    return int(value) if value.is_integer() and abs(value) <= _LARGEST else value


def _nesting(text: str) -> int:
    """How deep the brackets go, found without recursion."""
    brackets = _STRING.sub(b"", text.encode(errors="replace")).translate(None, _NOT_BRACKETS)
    opens = np.isin(np.frombuffer(brackets, np.uint8), list(b"[{"))
    return int(np.cumsum(2 * opens.astype(np.int8) - 1, dtype=np.int32).max(initial=0))
