"""The wire format: a msgpack header `[version, token, value]`, then a raw frame for each large array.

In the header, a value that msgpack lacks is the map `{extension 1: kind, "": content}`. The token tells
the messages of one run from anything else that reaches its sockets.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any, TypeVar

import msgpack
import numpy as np

from blocks.runtime.transport import registry

VERSION = 2  # it goes up when the messages of a greeting move or change, so that older workers are told why
_TAG = msgpack.ExtType(1, b"")  # a key that no dictionary of plain values has
_KIND = object()  # stands for it in what is read
_FRAME_BYTES = 8192  # a smaller array is cheaper inside the header than in a frame of its own
_PLAIN_KINDS = "biufcSU"  # never objects, whose bytes are pointers
_COLLECTIONS: dict[str, Callable[[Any], Any]] = {"tuple": tuple, "set": set, "frozenset": frozenset}

Value = TypeVar("Value")


class WireError(ValueError):
    """A value cannot be sent, or a message cannot be read."""


class UnknownClass(WireError):
    """A message names a class that this process does not have."""

    def __init__(self, name: str) -> None:
        super().__init__(f"unknown class {name!r:.100}: name it, or a base of it, in a packet's annotations")
        self.name = name


class ForeignMessage(WireError):
    """A message that did not come from this run."""


class VersionMismatch(ForeignMessage):
    """A message in another version of the wire format."""


def encode(value: Any, token: bytes = b"") -> list[Any]:
    """The frames of a message. All but the first are views of the value's own arrays."""
    frames: list[Any] = [b""]
    try:
        body = msgpack.packb(value, default=functools.partial(_describe, frames), strict_types=True)
    except ValueError as error:
        raise WireError(str(error)) from error
    frames[0] = _prefix(token) + body
    return frames


def decode(frames: Sequence[Any], token: bytes = b"") -> Any:
    """The value in a message. Its arrays are aligned, writable and C-ordered, and may keep the frames."""
    header, prefix = memoryview(frames[0] if frames else b""), _prefix(token)
    if header[: len(prefix)] != prefix:
        if len(header) > 2 and header[0] == prefix[0] and VERSION != header[1] < 0x80:
            raise VersionMismatch(f"the other side speaks wire format {header[1]}, and this one {VERSION}")
        raise ForeignMessage("not a message of this run")
    build = functools.partial(_build, dict(enumerate(frames[1:], 1)))
    try:
        return msgpack.unpackb(
            header[len(prefix) :], object_hook=build, ext_hook=_extension, strict_map_key=False
        )
    except WireError:
        raise
    except Exception as error:  # a constructor may raise anything on values that it did not expect
        raise WireError(f"malformed message: {error!r:.200}") from error


def clone(value: Value) -> Value:
    """A copy that shares nothing with the value, as if it had crossed a socket."""
    header, *arrays = encode(value)
    copied: Value = decode([header, *(array.copy() for array in arrays)])
    return copied


@functools.lru_cache(maxsize=16)
def _prefix(token: bytes) -> bytes:
    return bytes(msgpack.packb([VERSION, token, None])[:-1])


def _describe(frames: list[Any], value: Any) -> Any:
    cls: Any = type(value)
    if isinstance(value, np.ndarray):
        return {_TAG: "array", "": _describe_array(frames, value)}
    if (names := _field_names(cls)) is not None:
        return {_TAG: registry.remember(cls), "": {name: getattr(value, name) for name in names}}
    if isinstance(value, Enum):
        return {_TAG: registry.remember(cls), "": value.value}
    if isinstance(value, np.generic):
        return {_TAG: "scalar", "": _describe_array(frames, np.asarray(value))}
    if cls in (tuple, set, frozenset):
        return {_TAG: cls.__name__, "": list(value)}
    if cls is complex:
        return {_TAG: "complex", "": [value.real, value.imag]}
    if cls is int:  # wider than 64 bits
        return {_TAG: "int", "": hex(value)}
    raise WireError(f"a packet cannot hold a {cls.__name__}: use plain values, arrays and dataclasses")


def _describe_array(frames: list[Any], array: np.ndarray) -> list[Any]:
    if array.dtype.kind not in _PLAIN_KINDS:
        raise WireError(f"a packet cannot hold an array of {array.dtype}: use numbers or text")
    if array.nbytes < _FRAME_BYTES:
        return [array.dtype.str, list(array.shape), array.tobytes()]
    frames.append(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
    return [array.dtype.str, list(array.shape), len(frames) - 1]


def _extension(code: int, data: bytes) -> Any:
    if code != 1 or data:
        raise WireError(f"unknown msgpack extension {code}")
    return _KIND


def _build(frames: dict[int, Any], mapping: dict[Any, Any]) -> Any:
    kind = mapping.get(_KIND)
    if kind is None:
        return mapping
    content = mapping[""]
    if kind == "array":
        return _build_array(frames, *content)
    if kind == "scalar":
        return _build_array(frames, *content)[()]
    if kind in _COLLECTIONS:
        return _COLLECTIONS[kind](content)
    if kind == "complex":
        return complex(*content)
    if kind == "int":
        return int(content, 16)
    return _build_record(kind, content)


def _build_array(frames: dict[int, Any], dtype: str, shape: list[int], data: bytes | int) -> np.ndarray:
    # Each frame is used once, so that a small header cannot ask for many copies of a large one.
    buffer = bytearray(data) if isinstance(data, bytes) else frames.pop(data)
    array = np.frombuffer(buffer, _plain_dtype(dtype)).reshape(shape)
    flags = array.flags
    return array if flags.aligned and flags.writeable else array.copy()


@functools.lru_cache(maxsize=256)
def _plain_dtype(name: str) -> np.dtype:
    if name[1] not in _PLAIN_KINDS or not name[2:].isdigit():
        raise WireError(f"arrays of {name!r:.40} are not allowed")
    return np.dtype(name)


def _build_record(name: str, content: Any) -> Any:
    cls: Any = registry.find(name)
    if cls is None:
        raise UnknownClass(str(name))
    names = _field_names(cls)
    if names is not None and tuple(content) != names:
        raise WireError(f"{name} has other fields here than at the sender")
    return _builder(cls)(content)


@functools.cache
def _builder(cls: Any) -> Callable[[Any], Any]:
    def restore(values: dict[str, Any]) -> Any:
        record = object.__new__(cls)
        for name, value in values.items():
            object.__setattr__(record, name, value)
        return record

    def adopt(values: dict[str, Any]) -> Any:
        record = object.__new__(cls)
        record.__dict__ = values
        return record

    if issubclass(cls, Enum):
        return cls
    if issubclass(cls, tuple):
        return lambda values: cls(**values)
    frozen = cls.__dataclass_params__.frozen
    if frozen and hasattr(cls, "__post_init__"):  # settings, which check themselves
        return lambda values: cls(**{f.name: values[f.name] for f in dataclasses.fields(cls) if f.init})
    return restore if frozen or hasattr(cls, "__slots__") else adopt


@functools.cache
def _field_names(cls: Any) -> tuple[str, ...] | None:
    if dataclasses.is_dataclass(cls):
        return tuple(field.name for field in dataclasses.fields(cls))
    return getattr(cls, "_fields", None) if issubclass(cls, tuple) else None
