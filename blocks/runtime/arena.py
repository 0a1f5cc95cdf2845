"""Shared memory for the samples of admitted jobs, so that they reach local workers without a socket.

Only the calling process writes to it. Workers copy out of it, so a job is intact when it has to be
tried again. The memory has no name in any folder, and ends with the last process that holds it.
"""

import mmap
import os
import tempfile
from collections import defaultdict

import numpy as np

SHARED_BYTES = 1 << 30  # address space: only the pages in use take memory
_SPARE_BYTES = 32 << 20  # free cells beyond this give their pages back, so a burst leaves no mark


def shared_memory() -> int:
    """A descriptor for children to inherit."""
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("urasdr")
    else:
        with tempfile.TemporaryFile() as file:
            descriptor = os.dup(file.fileno())
    os.ftruncate(descriptor, SHARED_BYTES)
    return descriptor


class Arena:
    """Cells whose sizes are powers of two. The caller holds a lock around `reserve` and `free`."""

    def __init__(self) -> None:
        self.descriptor = shared_memory()
        self._map = mmap.mmap(self.descriptor, SHARED_BYTES)
        self._bytes = np.frombuffer(self._map, np.uint8)
        self._top = 0
        self._spare = 0
        self._warm: defaultdict[int, list[int]] = defaultdict(list)
        self._cold: defaultdict[int, list[int]] = defaultdict(list)

    def reserve(self, size: int) -> list[int] | None:
        """A cell as [offset, size], or None if there is no room."""
        room = _room_for(size)
        if self._warm[room]:
            self._spare -= room
            return [self._warm[room].pop(), size]
        if self._cold[room]:
            return [self._cold[room].pop(), size]
        if self._top + room > SHARED_BYTES:
            return None
        self._top += room
        return [self._top - room, size]

    def view(self, offset: int, size: int) -> np.ndarray:
        return self._bytes[offset : offset + size]

    def free(self, offset: int, size: int) -> None:
        room = _room_for(size)
        if self._spare + room > _SPARE_BYTES and hasattr(mmap, "MADV_REMOVE"):
            self._map.madvise(mmap.MADV_REMOVE, offset, room)
            self._cold[room].append(offset)
        else:
            self._spare += room
            self._warm[room].append(offset)

    def close(self) -> None:
        os.close(self.descriptor)
        del self._bytes, self._map


class ArenaReader:
    """A worker's view of the arena."""

    def __init__(self, descriptor: int) -> None:
        self._bytes = np.frombuffer(mmap.mmap(descriptor, SHARED_BYTES, access=mmap.ACCESS_READ), np.uint8)

    def read(self, offset: int, size: int) -> np.ndarray:
        return self._bytes[offset : offset + size].copy()


def _room_for(size: int) -> int:
    return max(1 << (size - 1).bit_length(), mmap.PAGESIZE)
