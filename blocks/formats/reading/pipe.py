"""Raw samples from standard input or a named pipe."""

import os
import select
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from blocks.formats.reading.sample_formats import SampleFormat
from txsim._support.arrays import Complexes
from txsim._support.errors import InputError

STANDARD_INPUT = Path("-")
_READ_BYTES = 1 << 20


class Pipe:
    """Interleaved samples that come once, in order. `check` sees the first bytes, and may refuse them."""

    def __init__(
        self,
        path: Path,
        sample_format: SampleFormat,
        antennas: int,
        check: Callable[[bytes], None],
        warnings: list[str],
    ) -> None:
        self.name = pipe_name(path)
        self.antennas, self._format, self._step = antennas, sample_format, sample_format.size * antennas
        self._check: Callable[[bytes], None] | None = check
        self._warnings = warnings
        self._held = bytearray()
        self._position = 0  # in the stream, of the first byte held
        self._ended = False
        try:
            # Without O_NONBLOCK, opening a named pipe waits for its writer, and nothing can stop that.
            descriptor = os.dup(0) if path == STANDARD_INPUT else os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}") from None
        self._file = os.fdopen(descriptor, "rb", buffering=0)
        if self._file.isatty():
            raise InputError(f"{self.name} is a terminal: pipe the samples in, or name a file")

    def wait_for(self, start: int, count: int, timeout: float | None) -> bool:
        """Whether `read` can now answer at once. Gives up after `timeout` seconds."""
        deadline = None if timeout is None else time.monotonic() + timeout
        first = start * self._step
        if first < self._position:
            raise InputError(f"{self.name} cannot be read twice: save it to a file first")
        while not self._ended and self._position + len(self._held) < first + count * self._step:
            left = None if deadline is None else max(0, deadline - time.monotonic())
            if not select.select([self._file], [], [], left)[0]:
                return False
            self._take_more()
            self._discard_before(first)
        return True

    def read(self, start: int, count: int) -> Complexes:
        self.wait_for(start, count, None)
        if self._check is not None:
            self._check(bytes(self._held))
            self._check = None
        self._discard_before(start * self._step)
        samples = self._format.decode(
            np.frombuffer(self._held[: count * self._step], np.uint8), self.antennas
        )
        self._discard_before((start + len(samples)) * self._step)
        return samples

    def _take_more(self) -> None:
        data = self._file.read(_READ_BYTES)
        self._held += data or b""
        if data == b"":
            self._ended = True
            self._file.close()
            if (self._position + len(self._held)) % self._step:
                self._warnings.append(
                    f"{self.name} ended inside a sample: it is cut off, or --format or --antennas is wrong"
                )

    def _discard_before(self, offset: int) -> None:
        count = min(len(self._held), offset - self._position)
        del self._held[:count]
        self._position += count


def is_pipe(path: Path) -> bool:
    return path == STANDARD_INPUT or path.is_fifo() or path.is_char_device()


def pipe_name(path: Path) -> str:
    return "standard input" if path == STANDARD_INPUT else str(path)
