"""Shared memory, through which large arrays reach other processes of this machine without a socket.

It has no name in any folder, and ends with the last process that holds it.
"""

import mmap
import os
import tempfile
import time
from collections import defaultdict, deque
from typing import Any

import numpy as np

from blocks.runtime.transport import wire
from blocks.runtime.transport.messages import StoredItem

SHARED_BYTES = 1 << 30  # address space: only the pages in use take memory
# Seconds after which an unused cell gives its pages back, so that a burst leaves no mark. A new cell costs
# twenty times as much as one in use, which a queue that swells and shrinks must not pay again and again.
_KEPT_FOR = 5.0
ITEM_BUFFERS = 8
_ALIGNMENT = 64


def shared_memory() -> int:
    """A descriptor for children to inherit."""
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("urasdr")
    else:
        with tempfile.TemporaryFile() as file:
            descriptor = os.dup(file.fileno())
    os.ftruncate(descriptor, SHARED_BYTES)
    return descriptor


class JobBuffers:
    """The samples of admitted jobs, in cells whose sizes are powers of two.

    Only the calling process writes, and it holds a lock around `reserve` and `free`. Workers copy out, so a
    job is intact when it has to be tried again.
    """

    def __init__(self) -> None:
        self.descriptor = shared_memory()
        self._map = mmap.mmap(self.descriptor, SHARED_BYTES)
        self._bytes = np.frombuffer(self._map, np.uint8)
        self._top = 0
        self._warm: defaultdict[int, deque[tuple[int, float]]] = defaultdict(deque)  # offset, time freed
        self._cold: defaultdict[int, list[int]] = defaultdict(list)

    def reserve(self, size: int) -> list[int] | None:
        """A cell as [offset, size], or None if there is no room."""
        room = _room_for(size)
        if self._warm[room]:
            return [self._warm[room].pop()[0], size]
        if self._cold[room]:
            return [self._cold[room].pop(), size]
        if self._top + room > SHARED_BYTES:
            return None
        self._top += room
        return [self._top - room, size]

    def view(self, offset: int, size: int) -> np.ndarray:
        return self._bytes[offset : offset + size]

    def free(self, offset: int, size: int) -> None:
        now = time.monotonic()
        self._warm[_room_for(size)].append((offset, now))
        for room, cells in self._warm.items():
            if cells and now - cells[0][1] > _KEPT_FOR and hasattr(mmap, "MADV_REMOVE"):
                self._cold[room].append(cells.popleft()[0])
                self._map.madvise(mmap.MADV_REMOVE, self._cold[room][-1], room)

    def close(self) -> None:
        os.close(self.descriptor)
        del self._bytes, self._map


class JobBufferReader:
    """A worker's way to the job buffers. It maps nothing, so a new cell costs it no page faults."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def read(self, offset: int, size: int) -> np.ndarray:
        copy = np.empty(size, np.uint8)
        os.preadv(self._descriptor, [copy.data], offset)
        return copy


def _room_for(size: int) -> int:
    return max(1 << (size - 1).bit_length(), mmap.PAGESIZE)


class ItemBuffers:
    """A buffer for each work item, in which its large arrays stay put as it goes from stage to stage.

    A slot makes some twenty hops round the loop, and most leave its samples as they are. An item is with one
    stage at a time, so nothing needs a lock. With no shared memory, as among threads, arrays use the socket.
    """

    def __init__(self, descriptor: int | None) -> None:
        memory = b"" if descriptor is None else mmap.mmap(descriptor, SHARED_BYTES)
        self._buffers = np.frombuffer(memory, np.uint8).reshape(ITEM_BUFFERS, len(memory) // ITEM_BUFFERS)

    def store(self, buffer: int, value: Any) -> StoredItem:
        """A message for the value. Only the arrays that are not yet in the buffer are copied."""
        memory = self._buffers[buffer]
        header, *frames = wire.encode(value)
        places = [[frame.ctypes.data - memory.ctypes.data, len(frame)] for frame in frames]
        kept = [0 <= offset <= len(memory) - size for offset, size in places]
        taken = [place for place, keep in zip(places, kept, strict=True) if keep]
        for index, frame in enumerate(frames):
            if kept[index]:
                frames[index] = places[index]
            elif (offset := _first_gap(taken, len(frame))) + len(frame) <= len(memory):
                memory[offset : offset + len(frame)] = frame
                frames[index] = [offset, len(frame)]
                taken.append(frames[index])
        return StoredItem(buffer, header, frames)

    def load(self, message: StoredItem) -> Any:
        """The value in a message. Its arrays last only as long as the work item has the buffer."""
        memory = self._buffers[message.buffer]
        frames = [memory[f[0] : f[0] + f[1]] if isinstance(f, list) else f for f in message.frames]
        return wire.decode([message.header, *frames])


def _first_gap(taken: list[list[int]], size: int) -> int:
    start = 0
    for offset, length in sorted(taken):
        if start + size <= offset:
            break
        start = max(start, -(-(offset + length) // _ALIGNMENT) * _ALIGNMENT)
    return start
