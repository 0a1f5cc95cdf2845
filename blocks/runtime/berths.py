"""Shared memory in which a trip's large arrays stay put, while the trip goes from process to process.

A slot makes some twenty hops round the loop, and most leave its samples as they are. Each trip has a berth
to itself, and is with one stage at a time, so nothing needs a lock.
"""

import mmap
from typing import Any

import numpy as np

from blocks.runtime import wire
from blocks.runtime.arena import SHARED_BYTES
from blocks.runtime.messages import Moored

BERTHS = 8
_ALIGNMENT = 64


class Berths:
    """With no shared memory, as among threads, every array goes through the socket."""

    def __init__(self, descriptor: int | None) -> None:
        memory = b"" if descriptor is None else mmap.mmap(descriptor, SHARED_BYTES)
        self._berths = np.frombuffer(memory, np.uint8).reshape(BERTHS, len(memory) // BERTHS)

    def moor(self, berth: int, value: Any) -> Moored:
        """A message for the value. Only the arrays that are not yet in the berth are copied."""
        memory = self._berths[berth]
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
        return Moored(berth, header, frames)

    def board(self, message: Moored) -> Any:
        """The value in a message. Its arrays last only as long as the trip has the berth."""
        memory = self._berths[message.berth]
        frames = [memory[f[0] : f[0] + f[1]] if isinstance(f, list) else f for f in message.frames]
        return wire.decode([message.header, *frames])


def _first_gap(taken: list[list[int]], size: int) -> int:
    start = 0
    for offset, length in sorted(taken):
        if start + size <= offset:
            break
        start = max(start, -(-(offset + length) // _ALIGNMENT) * _ALIGNMENT)
    return start
