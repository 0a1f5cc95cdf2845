"""Several recordings as one: antennas side by side, and parts one after another."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import reduce
from itertools import pairwise
from typing import Any

from blocks.formats.capture import Capture, Gap, retunes
from blocks.formats.clock import LONGEST_GAP, SECOND, TimeMark
from blocks.formats.reading.limits import check_antennas
from blocks.formats.reading.readers import EndToEnd, Excerpt, Reader, SideBySide
from blocks.formats.signal_metadata import SignalMetadata
from txsim._support.errors import InputError

Span = tuple[int, int]  # from and to, as indices of the radio's own stream or as times

_MOST_WARNINGS = 5
_SAME_FREQUENCY = 1.0  # hertz


def combine(captures: Sequence[Capture], kind: str | None = None) -> Capture:
    """Those that cover the same moment are antennas, and the others are parts in time.

    Indices tell which is which, or else the times. A named `kind` of set is not split by times alone, as
    its antennas' clocks may differ.
    """
    moments = _moments(captures, lambda each: (each.origin, _spans(each)[-1][1]))
    by_time = len(moments) == 1 and kind is None and all(each.times and each.sample_rate for each in captures)
    if by_time:
        moments = _moments(captures, _busy_time)
    parts = [_side_by_side(antennas) if len(antennas) > 1 else antennas[0] for antennas in moments]
    combined = _end_to_end(parts, by_time) if len(parts) > 1 else parts[0]
    order = "side by side" if len(parts) == 1 else f"as {len(parts)} parts in time"
    return replace(combined, kind=kind or f"{len(captures)} files {order}, the first: {captures[0].kind}")


def _moments(captures: Sequence[Capture], extent: Callable[[Capture], Span]) -> list[list[Capture]]:
    """Groups that overlap, in order of time. Each keeps the order that it was given in."""
    groups: list[list[int]] = []
    first = end = 0
    for (start, stop), number in sorted((extent(each), number) for number, each in enumerate(captures)):
        if not groups or (start >= end and start > first):
            groups.append([])
            first = end = start
        groups[-1].append(number)
        end = max(end, stop)
    return [[captures[number] for number in sorted(group)] for group in groups]


def _busy_time(capture: Capture) -> Span:
    """When no later part can have begun. Many recorders give times only to the second."""
    start, stop = _time(capture, 0), _time(capture, _reader(capture).length)
    return start, stop - min(SECOND, (stop - start) // 2)


def _time(capture: Capture, sample: int) -> int:
    return capture.clock.time_ns(sample) or 0


def _reader(capture: Capture) -> Reader:
    assert isinstance(capture.reader, Reader)
    return capture.reader


def _spans(capture: Capture) -> list[Span]:
    """The runs between its gaps, in the radio's own stream."""
    edges = [0, *(gap.sample for gap in capture.gaps), _reader(capture).length]
    firsts = [capture.origin + capture.stream_index(start) for start in edges[:-1]]
    return [
        (first, first + stop - start) for first, (start, stop) in zip(firsts, pairwise(edges), strict=True)
    ]


def _side_by_side(captures: Sequence[Capture]) -> Capture:
    """Keeps the samples that all of them have."""
    check_antennas(sum(each.antennas for each in captures), f"{captures[0].name} and the rest")
    warnings = []
    if len({tuple(gap for gap in each.gaps if gap.sample in each.estimated_gaps) for each in captures}) > 1:
        warnings.append(
            "the antennas' times disagree about where samples were lost, so those gaps are not used"
        )
        captures = [each.without_gaps(each.estimated_gaps) for each in captures]
    spans = reduce(_overlap, map(_spans, captures))
    if not spans:
        shortest = min(captures, key=lambda each: _reader(each).length)
        raise InputError(f"{shortest.name} has no samples from the same time as the others: leave it out")
    gaps, stored = [], 0
    for (first, stop), (resumed, _) in pairwise(spans):
        stored += stop - first
        gaps.append(Gap(stored, resumed - stop))
    reader = SideBySide([_within(each, spans) for each in captures])
    combined = _merged(captures, reader, spans[0][0], gaps)
    combined.warnings += warnings + _disagreements(captures, reader.length)

    def place(capture: Capture, sample: int) -> int:
        return combined.file_index(max(0, capture.origin + capture.stream_index(sample) - combined.origin))

    combined.estimated_gaps = frozenset(place(captures[0], sample) for sample in captures[0].estimated_gaps)
    if timed := next((each for each in captures if each.times and each.sample_rate), None):
        clock, shift = timed.clock, combined.origin - timed.origin
        combined.times = [
            TimeMark(at, clock.time_ns(timed.file_index(combined.stream_index(at) + shift)) or 0)
            for at in sorted({place(timed, mark.sample) for mark in timed.times})
        ]
    return combined


def _overlap(these: list[Span], those: list[Span]) -> list[Span]:
    common, this, that = [], 0, 0
    while this < len(these) and that < len(those):
        first, stop = max(these[this][0], those[that][0]), min(these[this][1], those[that][1])
        if first < stop:
            common.append((first, stop))
        this, that = this + (these[this][1] == stop), that + (those[that][1] == stop)
    return common


def _within(capture: Capture, spans: Sequence[Span]) -> Reader:
    whole, origin = _reader(capture), capture.origin
    return EndToEnd(
        [Excerpt(whole, capture.file_index(first - origin), stop - first) for first, stop in spans]
    )


def _disagreements(antennas: Sequence[Capture], length: int) -> list[str]:
    warnings = []
    by_length = sorted(antennas, key=lambda each: _reader(each).length)
    if (longest := _reader(by_length[-1]).length) > length:
        warnings.append(
            f"only {length:,} of {longest:,} samples are in every antenna's file, and the rest are left out: "
            f"{by_length[0].name} is cut off or has gaps"
        )
    starts = {(each.origin, each.times[0]) for each in antennas if each.times}
    if len(starts) > len({origin for origin, _ in starts}):
        warnings.append("the recordings state different start times, and are read as if they began together")
    tuned = sorted((each.frequency, each.name) for each in antennas if each.frequency)
    if tuned and tuned[-1][0] - tuned[0][0] > _SAME_FREQUENCY:
        low, high = (f"{name} is at {frequency:,.0f} Hz" for frequency, name in (tuned[0], tuned[-1]))
        warnings.append(f"the antennas have different frequencies, and must share one: {low}, and {high}")
    return warnings


def _end_to_end(parts: Sequence[Capture], by_time: bool) -> Capture:
    _agreed(parts, "numbers of antennas", [part.antennas for part in parts])
    reader = EndToEnd([_reader(part) for part in parts])
    placed, gaps, estimated, times = [parts[0]], list[Gap](), set[int](), list[TimeMark]()
    for start, part in zip(reader.starts, parts, strict=False):
        marks = [mark for mark in part.times if mark.sample < _reader(part).length]
        if start:
            end = _spans(placed[-1])[-1][1]
            lost = _lost_by_time(placed[-1], part) if by_time else part.origin - end
            if lost:
                gaps.append(Gap(start, lost))
                estimated |= {start} if by_time else set()
            elif times and by_time:  # counting on from the part before is more exact
                marks = marks[1:]
            placed.append(replace(part, origin=end + lost))
        gaps += [Gap(start + gap.sample, gap.lost) for gap in part.gaps]
        estimated |= {start + sample for sample in part.estimated_gaps}
        times += [mark._replace(sample=start + mark.sample) for mark in marks]
    joined = _merged(placed, reader, parts[0].origin, gaps)
    joined.warnings += retunes(
        joined.name, zip(reader.starts, (part.frequency for part in parts), strict=False)
    )
    return replace(joined, estimated_gaps=frozenset(estimated), times=times)


def _lost_by_time(before: Capture, after: Capture) -> int:
    stop, start = _time(before, _reader(before).length), _time(after, 0)
    # A time with no digits below the millisecond is a host's, taken at some point while it changed files.
    doubt = SECOND if start % 10**6 == 0 else 1000
    lost = round((start - stop) * (before.sample_rate or 0) / SECOND)
    return lost if start - stop > doubt and lost < LONGEST_GAP else 0


def _merged(captures: Sequence[Capture], reader: Reader, origin: int, gaps: list[Gap]) -> Capture:
    warnings = [warning for each in captures for warning in each.warnings]
    if len(warnings) > _MOST_WARNINGS:
        kept = _MOST_WARNINGS - 1
        warnings[kept:] = [f"the other files have {len(warnings) - kept} more such warnings"]
    merged = Capture(
        name=captures[0].name,
        kind=captures[0].kind,
        sample_format=", ".join(dict.fromkeys(each.sample_format for each in captures)),
        reader=reader,
        files=tuple(file for each in captures for file in each.files),
        sample_rate=_agreed(captures, "sample rates", [each.sample_rate for each in captures]),
        frequency=next((each.frequency for each in captures if each.frequency), None),
        gaps=gaps,
        origin=origin,
        warnings=warnings,
        checksums=[checksum for each in captures for checksum in each.checksums],
    )
    merged.metadata = _metadata(captures, merged)
    return merged


def _agreed(captures: Sequence[Capture], what: str, values: Sequence[Any]) -> Any:
    """The value of those that state one."""
    stated = [(each.name, value) for each, value in zip(captures, values, strict=True) if value is not None]
    for name, value in stated:
        if value != stated[0][1]:
            raise InputError(
                f"{stated[0][0]} and {name} have different {what}, so they are not of one capture: "
                "decode them one at a time"
            )
    return stated[0][1] if stated else None


def _metadata(captures: Sequence[Capture], merged: Capture) -> SignalMetadata:
    values = {}
    for field in fields(SignalMetadata):
        stated = [getattr(each.metadata, field.name) for each in captures]
        if field.name == "link":  # each antenna may have its own noise
            values[field.name] = next(filter(None, stated), None)
        elif field.name != "frame_start":
            values[field.name] = _agreed(captures, f"values of urasdr:{field.name}", stated)
    metadata = SignalMetadata(**values)
    for each in captures:
        if (start := each.metadata.frame_start) is not None:
            index = each.origin + each.stream_index(start) - merged.origin
            if index >= 0 and merged.stream_index(merged.file_index(index)) == index:
                return replace(metadata, frame_start=merged.file_index(index))
    return metadata
