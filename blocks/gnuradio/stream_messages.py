"""The messages of GNU Radio's ZeroMQ stream blocks: perhaps a key, perhaps a tag header, then whole items."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from blocks.formats import pmt

_MAGIC = b"\xf0\x5f"
_VERSION = 1
_HEADER = "<2sBQQ"  # little-endian like the samples, though the PMTs after it are big-endian


class MessageError(ValueError):
    """Not a stream message. The text says what is wrong with it."""


class Tag(NamedTuple):
    offset: int
    key: Any
    value: Any


class StreamMessage(NamedTuple):
    key: bytes | None
    offset: int | None  # of its first item, if the sender passes tags
    items: memoryview
    tags: Sequence[Tag] = ()


def tag_header(offset: int, tags: Sequence[Tag] = ()) -> bytes:
    parts = [struct.pack(_HEADER, _MAGIC, _VERSION, offset, len(tags))]
    for tag in tags:
        parts += [struct.pack("<Q", tag.offset), *map(pmt.serialize, (tag.key, tag.value, False))]
    return b"".join(parts)


def parse_tag_header(data: memoryview) -> tuple[int, list[Tag], memoryview]:
    """The offset, the tags, and the items that follow them."""
    parser = pmt.Parser(data)
    try:
        magic, version, offset, count = parser.unpack(_HEADER)
        if magic != _MAGIC:
            raise MessageError("it has no tag header, unlike those before it")
        if version != _VERSION:
            raise MessageError(f"its tag header has version {version}, and urasdr reads {_VERSION}")
        tags = []
        for _ in range(count):
            (at,), key, value, _source = parser.unpack("<Q"), parser.value(), parser.value(), parser.value()
            tags.append(Tag(at, key, value))
    except pmt.PmtError as error:
        raise MessageError(f"its tag header is malformed: {error}") from None
    return offset, tags, data[parser.offset :]


def parse_message(frames: Sequence[memoryview], item_size: int, *, tagged: bool) -> StreamMessage:
    """`tagged` says that the sender is known to pass tags. Otherwise the message itself shows it."""
    *before, items = frames
    offset, tags = None, list[Tag]()
    if before and before[-1][:2] == _MAGIC:
        offset, tags, spare = parse_tag_header(before.pop())
        if spare:
            raise MessageError("its tag header has bytes to spare")
    elif tagged or items[:2] == _MAGIC:
        try:
            offset, tags, items = parse_tag_header(items)
        except MessageError:
            if tagged or len(items) % item_size:  # else they are samples that happen to begin like a header
                raise
    if len(before) > 1:
        raise MessageError("it has too many frames")
    return StreamMessage(bytes(before[0]) if before else None, offset, items, tags)
