"""A history that moves its oldest samples to a temporary file, so that a long wait takes no more memory."""

import logging
import os
import shutil
import tempfile
from dataclasses import dataclass
from typing import IO

import numpy as np

from rxchain.sync.history import History
from txsim._support.arrays import Complexes

MEMORY_LIMIT = 64 << 20  # bytes

logger = logging.getLogger("blocks.frontend")


@dataclass
class _Stored:
    """A run of samples in the file."""

    file: IO[bytes]
    offset: int
    rows: int
    antennas: int

    def __len__(self) -> int:
        return self.rows

    def __getitem__(self, rows: slice) -> Complexes:
        samples = np.empty((rows.stop - rows.start, self.antennas), np.complex64)
        self.file.seek(self.offset + rows.start * samples[0].nbytes)
        self.file.readinto(samples.data)  # type: ignore[attr-defined]
        return samples


class Spool(History):
    """The file has no name, so nothing is left behind. It takes at most half of the free space."""

    def __init__(self, memory_limit: int = MEMORY_LIMIT) -> None:
        self._memory_limit = memory_limit
        self._file: IO[bytes] | None = None
        super().__init__()

    def clear(self) -> None:
        super().clear()
        self._stored = self._in_memory = 0  # the oldest runs are in the file; bytes of the others
        self._close_file()

    def append(self, start: int, samples: Complexes) -> None:
        super().append(start, samples)
        self._in_memory += samples.nbytes
        while self._in_memory > self._memory_limit and self._stored < len(self._runs) - 1:
            try:
                self._store_oldest()
            except OSError as error:
                logger.warning("No room to keep samples while searching, so the oldest go: %s", error)
                self.forget(self._starts[self._stored + 1])

    def _drop(self, count: int) -> None:
        self._in_memory -= sum(8 * len(run) * self.antennas for run in self._runs[self._stored : count])
        self._stored = max(self._stored - count, 0)
        super()._drop(count)
        if not self._stored:
            self._close_file()

    def _store_oldest(self) -> None:
        start, run = self._starts[self._stored], self._runs[self._stored]
        samples = np.ascontiguousarray(run[0 : len(run)])
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (it outlives this call)
        offset = self._file.seek(0, os.SEEK_END)
        if (
            offset > shutil.disk_usage(tempfile.gettempdir()).free
            or self._file.write(samples.data) < samples.nbytes
        ):
            raise OSError(f"{tempfile.gettempdir()} is filling up; set TMPDIR to a larger disk")
        self._in_memory -= samples.nbytes
        last = self._runs[self._stored - 1] if self._stored else None
        if isinstance(last, _Stored) and self._starts[self._stored - 1] + last.rows == start:
            last.rows += len(samples)
            del self._starts[self._stored], self._runs[self._stored]
        else:
            self._runs[self._stored] = _Stored(self._file, offset, len(samples), self.antennas)
            self._stored += 1

    def _close_file(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None
