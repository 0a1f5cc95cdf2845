"""Several recordings of the same moment as one, with their antennas side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from itertools import pairwise
from typing import Any

from blocks.formats.capture import Capture, Gap
from blocks.formats.limits import check_antennas
from blocks.formats.readers import Excerpts, Reader, SideBySide
from blocks.formats.signal_metadata import SignalMetadata
from txsim._support.errors import InputError

Span = tuple[int, int]  # from and to, in the radio's own stream


@dataclass
class Recording:
    """A capture, with what is needed to line it up with others."""

    name: str
    capture: Capture
    origin: int = 0  # the index of its first sample in the radio's own stream
    started: str | None = None

    @property
    def reader(self) -> Reader:
        assert isinstance(self.capture.reader, Reader)
        return self.capture.reader

    def spans(self) -> list[Span]:
        edges = [0, *(gap.sample for gap in self.capture.gaps), self.reader.length]
        firsts = [self.origin + self.capture.stream_index(start) for start in edges[:-1]]
        return [
            (first, first + stop - start)
            for first, (start, stop) in zip(firsts, pairwise(edges), strict=True)
        ]

    def within(self, spans: Sequence[Span]) -> Reader:
        runs = [(self.capture.file_index(first - self.origin), stop - first) for first, stop in spans]
        return Excerpts(self.reader, runs)


def combine(recordings: Sequence[Recording], kind: str) -> Capture:
    """Keeps the samples that all of them have."""
    captures = [recording.capture for recording in recordings]
    check_antennas(sum(capture.antennas for capture in captures), f"{recordings[0].name} and the rest")
    spans = reduce(_overlap, (recording.spans() for recording in recordings))
    if not spans:
        shortest = min(recordings, key=lambda recording: recording.reader.length)
        raise InputError(f"{shortest.name} has no samples from the same time as the others: leave it out")
    reader = SideBySide([recording.within(spans) for recording in recordings])
    gaps, stored = [], 0
    for (first, stop), (resumed, _) in pairwise(spans):
        stored += stop - first
        gaps.append(Gap(stored, resumed - stop))
    combined = Capture(
        kind=kind,
        sample_format=", ".join(dict.fromkeys(capture.sample_format for capture in captures)),
        reader=reader,
        files=tuple(file for capture in captures for file in capture.files),
        sample_rate=_agreed(recordings, "sample rates", [capture.sample_rate for capture in captures]),
        frequency=captures[0].frequency,
        gaps=gaps,
        warnings=_warnings(recordings, reader.length),
        checksums=[checksum for capture in captures for checksum in capture.checksums],
    )
    combined.metadata = _metadata(recordings, combined, spans[0][0])
    return combined


def _overlap(these: list[Span], those: list[Span]) -> list[Span]:
    common, this, that = [], 0, 0
    while this < len(these) and that < len(those):
        first, stop = max(these[this][0], those[that][0]), min(these[this][1], those[that][1])
        if first < stop:
            common.append((first, stop))
        this, that = this + (these[this][1] == stop), that + (those[that][1] == stop)
    return common


def _agreed(recordings: Sequence[Recording], what: str, values: Sequence[Any]) -> Any:
    """The value of those that state one."""
    stated = [(each.name, value) for each, value in zip(recordings, values, strict=True) if value is not None]
    for name, value in stated:
        if value != stated[0][1]:
            raise InputError(
                f"{stated[0][0]} and {name} have different {what}, so they are not antennas of one capture: "
                "decode them one at a time"
            )
    return stated[0][1] if stated else None


def _metadata(recordings: Sequence[Recording], combined: Capture, origin: int) -> SignalMetadata:
    values = {}
    for field in fields(SignalMetadata):
        stated = [getattr(recording.capture.metadata, field.name) for recording in recordings]
        if field.name == "link":  # each antenna may have its own noise
            values[field.name] = next(filter(None, stated), None)
        elif field.name != "frame_start":
            values[field.name] = _agreed(recordings, f"values of urasdr:{field.name}", stated)
    metadata = SignalMetadata(**values)
    for recording in recordings:
        if (start := recording.capture.metadata.frame_start) is not None:
            index = recording.origin + recording.capture.stream_index(start) - origin
            if index >= 0 and combined.stream_index(combined.file_index(index)) == index:
                return replace(metadata, frame_start=combined.file_index(index))
    return metadata


def _warnings(recordings: Sequence[Recording], length: int) -> list[str]:
    warnings = [warning for recording in recordings for warning in recording.capture.warnings]
    if len(warnings) > 5:
        warnings[4:] = [f"the other files have {len(warnings) - 4} more such warnings"]
    by_length = sorted(recordings, key=lambda recording: recording.reader.length)
    if (longest := by_length[-1].reader.length) > length:
        warnings.append(
            f"only {length:,} of {longest:,} samples are in every antenna's file, and the rest are left out: "
            f"{by_length[0].name} is cut off or has gaps"
        )
    if len({recording.started for recording in recordings} - {None}) > 1:
        warnings.append("the recordings state different start times, and are read as if they began together")
    return warnings
