"""The layouts in which files hold samples. Every format comes down to one of these, or a mix."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from blocks.formats.reading.sample_formats import SampleFormat, to_full_scale
from blocks.formats.reading.storage import Storage
from txsim._support.arrays import Complexes

READ_AHEAD_VALUES = 1 << 19


class Reader:
    """Samples that can be read at any index."""

    antennas: int
    length: int

    def read(self, start: int, count: int) -> Complexes:
        """(time, antennas), for a range within `length`. It is shorter only if the file fails us."""
        raise NotImplementedError


class Interleaved(Reader):
    """Time-major: one sample of each antenna, then the next of each."""

    def __init__(self, storage: Storage, sample_format: SampleFormat, antennas: int = 1) -> None:
        self._storage, self._format, self.antennas = storage, sample_format, antennas
        self._step = sample_format.size * antennas
        self.length, self.spare_bytes = divmod(storage.size, self._step)

    def read(self, start: int, count: int) -> Complexes:
        data = np.empty(count * self._step, np.uint8)
        filled = self._storage.read_into(start * self._step, data.data)
        return self._format.decode(data[:filled], self.antennas)


class SplitPlanes(Reader):
    """One antenna's real parts in one place and its imaginary parts in another, each (storage, stored type).

    `nominal` is the type that sets the full scale: MATLAB stores whole doubles as smaller integers.
    """

    antennas = 1

    def __init__(self, planes: Sequence[tuple[Storage, np.dtype[Any]]], nominal: np.dtype[Any]) -> None:
        self._planes, self._nominal = planes, nominal
        self.length = min(storage.size // stored.itemsize for storage, stored in planes)

    def read(self, start: int, count: int) -> Complexes:
        parts = []
        for storage, stored in self._planes:
            data = storage.read(start * stored.itemsize, count * stored.itemsize)
            with np.errstate(over="ignore", invalid="ignore"):
                parts.append(np.frombuffer(data, stored, len(data) // stored.itemsize).astype(self._nominal))
        count = min(map(len, parts))
        return np.stack([to_full_scale(part[:count]) for part in parts], axis=1).view(np.complex64)


class Gathering(Reader):
    """A layout with each antenna's samples in a different place. It reads ahead, to pay for fewer reads."""

    _ahead: Complexes | None = None  # (antennas, time)
    _ahead_start = 0

    def rows(self, start: int, count: int) -> Complexes:
        """(antennas, time)."""
        raise NotImplementedError

    def read(self, start: int, count: int) -> Complexes:
        parts = [np.empty((0, self.antennas), np.complex64)]
        while count:
            if self._ahead is None or not 0 <= start - self._ahead_start < self._ahead.shape[1]:
                wanted = min(READ_AHEAD_VALUES // self.antennas, self.length - start)
                self._ahead = None  # its memory serves again
                self._ahead, self._ahead_start = self.rows(start, wanted), start
            part = self._ahead[:, start - self._ahead_start :][:, :count].T
            if not len(part):
                break
            parts.append(part)
            start, count = start + len(part), count - len(part)
        return np.concatenate(parts, out=np.empty((sum(map(len, parts)), self.antennas), np.complex64))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_ahead": None}


class SideBySide(Gathering):
    """Several readers' antennas together, for as long as all of them last."""

    def __init__(self, parts: Sequence[Reader]) -> None:
        self._parts = parts
        self.antennas = sum(part.antennas for part in parts)
        self.length = min(part.length for part in parts)

    def rows(self, start: int, count: int) -> Complexes:
        return stack_rows((part.read(start, count) for part in self._parts), self.antennas, count)


class Framed(Gathering):
    """One antenna's run of values as (frames, antennas, `frame_length`). One frame is channel-major."""

    def __init__(self, values: Reader, antennas: int, frame_length: int) -> None:
        self._values, self.antennas, self._frame_length = values, antennas, frame_length
        self.length = values.length // (antennas * frame_length) * frame_length

    def rows(self, start: int, count: int) -> Complexes:
        frame, within = divmod(start, self._frame_length)
        frame_values = self.antennas * self._frame_length
        if frame_values > READ_AHEAD_VALUES:
            first, count = frame * frame_values + within, min(count, self._frame_length - within)
            offsets = range(0, frame_values, self._frame_length)
            return stack_rows((self._values.read(first + at, count) for at in offsets), self.antennas, count)
        frames = -(-(within + count) // self._frame_length)
        values = self._values.read(frame * frame_values, frames * frame_values)
        whole = values[: len(values) - len(values) % frame_values].reshape(
            -1, self.antennas, self._frame_length
        )
        return whole.transpose(1, 0, 2).reshape(self.antennas, -1)[:, within:]


class Folded(Reader):
    """One antenna's run of values as (time, antennas)."""

    def __init__(self, values: Reader, antennas: int) -> None:
        self._values, self.antennas, self.length = values, antennas, values.length // antennas

    def read(self, start: int, count: int) -> Complexes:
        values = self._values.read(start * self.antennas, count * self.antennas)
        return values[: len(values) - len(values) % self.antennas].reshape(-1, self.antennas)


class EndToEnd(Reader):
    """Whole readers, one after another."""

    def __init__(self, parts: Sequence[Reader]) -> None:
        self._parts, self.antennas = parts, parts[0].antennas
        self.starts = [0, *accumulate(part.length for part in parts)]
        self.length = self.starts[-1]

    def read(self, start: int, count: int) -> Complexes:
        runs, stop = [np.empty((0, self.antennas), np.complex64)], start + count
        while start < stop:
            part = bisect_right(self.starts, start) - 1
            wanted = min(stop, self.starts[part + 1]) - start
            runs.append(self._parts[part].read(start - self.starts[part], wanted))
            if len(runs[-1]) < wanted:
                break
            start += wanted
        return runs[1] if len(runs) == 2 else np.concatenate(runs)


class Excerpt(Reader):
    """A run of another reader."""

    def __init__(self, whole: Reader, start: int, count: int) -> None:
        self._whole, self._start, self.antennas, self.length = whole, start, whole.antennas, count

    def read(self, start: int, count: int) -> Complexes:
        return self._whole.read(self._start + start, count)


def stack_rows(parts: Iterable[Complexes], antennas: int, count: int) -> Complexes:
    """(antennas, time) from parts shaped (time, some antennas), as long as the shortest.

    The parts are taken one at a time, so that each reuses the memory of the one before.
    """
    rows, filled = np.empty((antennas, count), np.complex64), 0
    for part in parts:
        rows[filled : filled + part.shape[1], : len(part)] = part.T
        filled, count = filled + part.shape[1], min(count, len(part))
    return rows[:, :count]
