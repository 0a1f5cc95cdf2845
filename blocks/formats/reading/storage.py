"""Bytes that can be read at any offset. Nothing is mapped, so resident memory does not grow with a file."""

import os
import stat
from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate
from pathlib import Path

import numpy as np

from txsim._support.errors import InputError


class Storage:
    """A file, or a part of one."""

    name: str  # for messages
    size: int

    def read_into(self, offset: int, buffer: memoryview) -> int:
        """Fill the buffer, or as much of it as there are bytes for, and return that number."""
        raise NotImplementedError

    def read(self, offset: int, count: int) -> bytes:
        buffer = memoryview(bytearray(max(0, min(count, self.size - offset))))
        return bytes(buffer[: self.read_into(offset, buffer)]) if buffer else b""


class File(Storage):
    """Opened anew for each read, so that a thousand antennas' files hold no descriptors."""

    def __init__(self, path: Path) -> None:
        self.name, self.path = str(path), path.absolute()
        try:
            status = path.stat()
            if not stat.S_ISREG(status.st_mode):
                raise InputError(f"{path} is not a regular file: name the capture's own file or files")
            path.open("rb").close()
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        self.size = status.st_size

    def read_into(self, offset: int, buffer: memoryview) -> int:
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            filled = 0
            while filled < len(buffer) and (
                count := os.preadv(descriptor, [buffer[filled:]], offset + filled)
            ):
                filled += count
            return filled
        finally:
            os.close(descriptor)


def beside(stem: Path, extension: str) -> Path | None:
    """The file of this name and extension, if there is one. Some file systems write it in capitals."""
    names = (Path(f"{stem}{spelling}") for spelling in (extension, extension.upper()))
    return next((name for name in names if os.path.exists(name)), None)


class Pieces(Storage):
    """Runs of another storage, each (offset, size), end to end. Those past its end are cut short."""

    def __init__(self, whole: Storage, runs: Iterable[tuple[int, int]], name: str = "") -> None:
        self.name, self._whole = name or whole.name, whole
        kept = [(offset, min(size, whole.size - offset)) for offset, size in runs if offset < whole.size]
        self._offsets = [offset for offset, _ in kept]
        self._starts = [0, *accumulate(size for _, size in kept)]
        self.size = self._starts[-1]

    def read_into(self, offset: int, buffer: memoryview) -> int:
        filled = 0
        while filled < len(buffer) and (at := offset + filled) < self.size:
            run = bisect_right(self._starts, at) - 1
            part = buffer[filled : filled + self._starts[run + 1] - at]
            count = self._whole.read_into(self._offsets[run] + at - self._starts[run], part)
            filled += count
            if count < len(part):
                break
        return filled


def window(whole: Storage, offset: int, size: int, name: str = "") -> Storage:
    return Pieces(whole, [(offset, size)], name)


class Widened(Storage):
    """Little-endian 24-bit integers, as 32-bit ones of the same full scale."""

    def __init__(self, packed: Storage) -> None:
        self.name, self.size, self._packed = packed.name, packed.size // 3 * 4, packed

    def read_into(self, offset: int, buffer: memoryview) -> int:
        data = self._packed.read(offset // 4 * 3, len(buffer) // 4 * 3)
        count = len(data) // 3
        words = np.frombuffer(buffer, np.uint8, 4 * count).reshape(-1, 4)
        words[:, 0] = 0
        words[:, 1:] = np.frombuffer(data, np.uint8, 3 * count).reshape(-1, 3)
        return 4 * count


class Cursor:
    """A storage as the file object that `tarfile`, `zipfile` and NumPy want.

    They read as much as a header tells them to, so `longest_read` limits that.
    """

    def __init__(self, storage: Storage, longest_read: int) -> None:
        self._storage, self._longest_read = storage, longest_read
        self._position = 0

    def read(self, count: int = -1) -> bytes:
        count = self._storage.size - self._position if count < 0 else count
        if count > self._longest_read:
            raise InputError(
                f"{self._storage.name} has a header of {count:,} bytes, and the limit is "
                f"{self._longest_read:,}: it is damaged, or holds far more than a recording"
            )
        data = self._storage.read(self._position, count)
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._storage.size)[whence]
        if position < 0:
            raise OSError("seek before the start")
        self._position = position
        return position

    def tell(self) -> int:
        return self._position

    def seekable(self) -> bool:
        return True
