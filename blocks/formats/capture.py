"""A recording, whatever form it is stored in."""

import math
from bisect import bisect_right
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from blocks.formats.clock import SampleClock, TimeMark
from blocks.formats.reading.limits import check_antennas
from blocks.formats.reading.pipe import Pipe
from blocks.formats.reading.readers import Reader
from blocks.formats.reading.sample_formats import SampleFormat
from blocks.formats.reading.storage import Storage
from blocks.formats.signal_metadata import SignalMetadata
from txsim._support.arrays import Complexes
from txsim._support.errors import InputError
from txsim._support.text import counted


@dataclass(frozen=True, kw_only=True)
class CaptureOptions:
    """What the user says about a recording. Where the file says otherwise, that is an error."""

    format: str | None = None  # of raw samples
    antennas: int | None = None
    channel_major: bool = False  # a raw file holds one antenna after another
    variable: str | None = None  # an array in a MATLAB or HDF5 file, or a recording in an archive
    antenna_axis: int | None = None  # of that array, from 0
    sample_rate: float | None = None  # overrides the file's
    frequency: float | None = None  # of the recording's centre, in hertz; overrides the file's
    usual_antennas: int | None = None  # assumed, with a warning, for one raw file

    def __post_init__(self) -> None:
        if self.format is not None:
            SampleFormat.named(self.format)
        if self.antennas is not None:
            check_antennas(self.antennas, "--antennas")
        if self.sample_rate is not None and not 0 < self.sample_rate < math.inf:
            raise InputError(f"the sample rate must be positive and finite, not {self.sample_rate}")


class Gap(NamedTuple):
    """Samples that the recorder lost. The file holds nothing for them."""

    sample: int  # in the file, the first after the loss
    lost: int


@dataclass(kw_only=True)
class Capture:
    """An open recording. It holds no samples and needs no closing, and unless it is a pipe it can be pickled.

    A file index counts the samples that are stored. A stream index counts the lost ones too.
    """

    kind: str
    sample_format: str
    reader: Reader | Pipe
    name: str = ""  # for messages
    files: tuple[Path, ...] = ()  # all that it reads
    sample_rate: float | None = None
    frequency: float | None = None  # of its centre, in hertz
    gaps: Sequence[Gap] = ()
    estimated_gaps: frozenset[int] = frozenset()  # the `sample` of each gap whose length may be wrong
    origin: int = 0  # the index of its first sample in the radio's own stream
    times: Sequence[TimeMark] = ()  # the UTC times that it states, at file indices
    metadata: SignalMetadata = field(default_factory=SignalMetadata)
    warnings: list[str] = field(default_factory=list)  # reading may add more
    checksums: Sequence[tuple[Storage, str]] = ()  # the SHA-512 that the metadata states for each data file
    sigmf_metadata: Storage | None = None  # of a single SigMF recording

    @property
    def antennas(self) -> int:
        return self.reader.antennas

    @property
    def length(self) -> int | None:
        """The samples stored for each antenna. A pipe's is unknown."""
        return self.reader.length if isinstance(self.reader, Reader) else None

    @property
    def seekable(self) -> bool:
        return self.length is not None

    @property
    def clock(self) -> SampleClock:
        """Tells the UTC time of a file index, if the recording states a time and the sample rate is known."""
        return SampleClock(self.sample_rate, self.stream_times, self.stream_index)

    @property
    def stream_times(self) -> list[TimeMark]:
        marks = self.times if self.sample_rate else ()
        return [mark._replace(sample=self.stream_index(mark.sample)) for mark in marks]

    def without_gaps(self, samples: Collection[int]) -> Self:
        """The same recording, with no loss at these file indices."""
        gaps = [gap for gap in self.gaps if gap.sample not in samples]
        return replace(self, gaps=gaps, estimated_gaps=self.estimated_gaps - set(samples))

    def read(self, start: int, count: int) -> Complexes:
        """(time, antennas) at full scale 1, from a file index. It is shorter than `count` only at the end.

        A pipe waits for the samples, and only goes forward.
        """
        if start < 0 or count < 0:
            raise InputError(f"cannot read {count} samples from sample {start}: neither may be negative")
        if isinstance(self.reader, Pipe):
            return self.reader.read(start, count)
        count = min(count, self.reader.length - start)
        if count <= 0:
            return np.empty((0, self.antennas), np.complex64)
        samples = self.reader.read(start, count)
        if len(samples) < count:
            self.reader.length = start + len(samples)
            self.warnings.append(
                f"the capture is cut off or damaged at sample {self.reader.length:,}, and is read up to it"
            )
        return samples

    def stream_index(self, file_index: int) -> int:
        return file_index + self._lost_before[bisect_right(self.gaps, file_index, key=lambda gap: gap.sample)]

    def file_index(self, stream_index: int) -> int:
        """For a lost sample, the first one after its gap."""
        passed = bisect_right(self.gaps, stream_index, key=lambda gap: self.stream_index(gap.sample))
        index = stream_index - self._lost_before[passed]
        return min(index, self.gaps[passed].sample) if passed < len(self.gaps) else index

    @cached_property
    def _lost_before(self) -> list[int]:
        return [0, *accumulate(gap.lost for gap in self.gaps)]


def cut_off(name: str, detail: str) -> str:
    """The warning for a file that ends early."""
    return f"{name} is cut off ({detail}), and is read as far as it goes"


def retunes(name: str, frequencies: Iterable[tuple[int, float | None]]) -> list[str]:
    """The warning, if one is due, for a recording that states these frequencies from these samples on."""
    stated = [(sample, frequency) for sample, frequency in frequencies if frequency]
    changes = [(old, new, at) for (_, old), (at, new) in pairwise(stated) if new != old]
    if not changes:
        return []
    more = f", and {counted(len(changes) - 1, 'more time')}" if len(changes) > 1 else ""
    old, new, sample = changes[0]
    return [f"{name}: the radio was retuned from {old:,.0f} to {new:,.0f} Hz at sample {sample:,}{more}"]


def unknown_losses(name: str, cause: str, samples: Sequence[int]) -> list[str]:
    """The warning, if one is due, for breaks of unknown length."""
    if not samples:
        return []
    more = f" and at {len(samples) - 1:,} more" if len(samples) > 1 else ""
    return [f"{name}: {cause} at sample {samples[0]:,}{more}, so that is taken as a break of unknown length"]
