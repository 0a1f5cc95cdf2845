"""Compressed bytes, unpacked as they are read."""

import copy
import lzma
import os
import tempfile
import zlib
from functools import cached_property
from typing import IO, Any, Literal

from blocks.formats.reading.limits import MAX_ANTENNAS
from blocks.formats.reading.storage import Storage

Method = Literal["gzip", "zlib", "deflate", "xz"]

_WINDOW_BITS = {"gzip": 31, "zlib": 15, "deflate": -15}
_XZ_MEMORY = 128 << 20  # twice what `xz -9` needs
_INPUT_BYTES = 1 << 15
_STEP_BYTES = 1 << 18
_MOST_PLACES = 2 * MAX_ANTENNAS + 16  # MATLAB keeps each antenna in two places


class _Place:
    """A decompressor, some way into its stream."""

    def __init__(self, packed: Storage, method: Method) -> None:
        self._packed, self._method = packed, method
        self._consumed = 0
        self._engine: Any = self._new_engine()
        self.position = 0

    def fork(self) -> "_Place":
        twin = copy.copy(self)
        twin._engine = self._engine.copy()
        return twin

    def pull(self, most: int) -> bytes:
        """The next bytes. None come at the end, or where the stream is cut off or damaged."""
        while True:
            if self._engine.eof:
                if self._method not in ("gzip", "xz"):  # those two may be several streams end to end
                    return b""
                self._consumed -= len(self._engine.unused_data)
                self._engine = self._new_engine()
            held = b"" if self._method == "xz" else self._engine.unconsumed_tail
            hungry = self._engine.needs_input if self._method == "xz" else not held
            fresh = self._packed.read(self._consumed, _INPUT_BYTES) if hungry else b""
            self._consumed += len(fresh)
            try:
                data: bytes = self._engine.decompress(held or fresh, most)
            except (zlib.error, lzma.LZMAError):
                return b""
            self.position += len(data)
            if data or (hungry and not fresh):
                return data

    def _new_engine(self) -> Any:
        if self._method == "xz":
            return lzma.LZMADecompressor(memlimit=_XZ_MEMORY)
        return zlib.decompressobj(_WINDOW_BITS[self._method])


class Unpacked(Storage):
    """A read goes on from where an earlier one stopped, so reading in many places at once stays linear.

    `size` is what the file claims, and falls once a read finds the end sooner.
    """

    def __init__(self, packed: Storage, method: Method, size: int) -> None:
        self.name, self.size, self.method, self._packed = packed.name, size, method, packed
        self._places: dict[int, _Place] = {}

    def read_into(self, offset: int, buffer: memoryview) -> int:
        place, stop = self._place_before(offset), min(self.size, offset + len(buffer))
        while (position := place.position) < stop:
            data = place.pull(min(_STEP_BYTES, (offset if position < offset else stop) - position))
            if not data:
                self.size = position
                return max(0, position - offset)
            if position >= offset:
                buffer[position - offset : position - offset + len(data)] = data
        self._places[place.position] = place
        if len(self._places) > (1 if self.method == "xz" else _MOST_PLACES):
            del self._places[next(iter(self._places))]
        return max(0, stop - offset)

    def find_end(self) -> None:
        """Make `size` true, at the price of unpacking everything once."""
        self.read(self.size - 1, 1)

    def _place_before(self, offset: int) -> _Place:
        if offset in self._places:
            return self._places.pop(offset)
        nearest = max((position for position in self._places if position < offset), default=None)
        if nearest is None:
            return _Place(self._packed, self.method)
        return self._places.pop(nearest) if self.method == "xz" else self._places[nearest].fork()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_places": {}}


class Spooled(Storage):
    """A copy in a nameless temporary file, for reading in many places what xz can only read in one."""

    def __init__(self, source: Storage) -> None:
        self.name, self.size, self._source = source.name, source.size, source

    def read_into(self, offset: int, buffer: memoryview) -> int:
        return os.preadv(self._copy.fileno(), [buffer], offset)

    @cached_property
    def _copy(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as this object)
        for offset in range(0, self.size, _STEP_BYTES):
            file.write(self._source.read(offset, _STEP_BYTES))
        file.flush()
        return file

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_copy"}
