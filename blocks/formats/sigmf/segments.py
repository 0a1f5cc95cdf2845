"""What a SigMF recording's `captures` say of its segments: their places, times and frequencies."""

from typing import NamedTuple

from blocks.formats.capture import Gap, retunes, unknown_losses
from blocks.formats.clock import LONGEST_GAP, SECOND, TimeMark, parse_time
from blocks.formats.reading.fields import Fields
from txsim._support.errors import InputError


class Segments(NamedTuple):
    """The fields of a `Capture` that come from them."""

    origin: int
    gaps: list[Gap]
    estimated: list[int]
    times: list[TimeMark]
    frequency: float | None


def index_origin(top: Fields, segments: list[Fields]) -> int:
    """What the metadata calls the file's first sample. The specification says both `core:offset` and 0."""
    offset = top.whole("core:offset") or 0
    return offset if all((segment.whole("core:sample_start") or 0) >= offset for segment in segments) else 0


def segment_starts(segments: list[Fields], top: Fields) -> list[int]:
    origin = index_origin(top, segments)
    starts = [(segment.whole("core:sample_start") or 0) - origin for segment in segments]
    if starts != sorted(starts):
        raise InputError(f"{top.name}: the captures must be in order of core:sample_start; sort them")
    return starts


def read_segments(
    top: Fields, segments: list[Fields], starts: list[int], sample_rate: float | None, warnings: list[str]
) -> Segments:
    first = segments[0].whole("core:global_index")
    origin = (top.whole("core:offset") or 0) if first is None else first - starts[0]
    counted = _counted_losses(segments, starts, warnings)
    times, estimated = _timed_losses(segments, starts, counted, sample_rate, warnings)
    frequencies = [_frequency(segment) for segment in segments]
    warnings += retunes(top.name, zip(starts, frequencies, strict=True))
    gaps = sorted(Gap(*gap) for gap in (counted | estimated).items() if gap[1])
    return Segments(origin, gaps, list(estimated), times, next(filter(None, frequencies), None))


def _counted_losses(segments: list[Fields], starts: list[int], warnings: list[str]) -> dict[int, int]:
    """At each segment with a `core:global_index`, from how far that runs ahead of `core:sample_start`."""
    lost: dict[int, int] = {}
    lead, backwards = None, []
    for segment, start in zip(segments, starts, strict=True):
        index = segment.whole("core:global_index")
        if index is None and lead is not None:
            continue
        ahead = 0 if index is None else index - (segment.whole("core:sample_start") or 0)
        if lead is not None:
            lost[start] = lost.get(start, 0) + max(0, ahead - lead)
            backwards += [start] * (ahead < lead)
        lead = ahead
    warnings += unknown_losses(segments[0].name, "core:global_index goes back", backwards)
    return lost


def _timed_losses(
    segments: list[Fields],
    starts: list[int],
    counted: dict[int, int],
    rate: float | None,
    warnings: list[str],
) -> tuple[list[TimeMark], dict[int, int]]:
    """The times that tell something new, and the losses that they imply where no index counts them."""
    stamps, resolution = _stamps(segments, starts, warnings)
    times, lost, clock_set = list[TimeMark](), dict[int, int](), []
    seen, skipped = set[int](), 0  # the times so far, and the samples counted as lost since the last
    for start in dict.fromkeys(starts):
        skipped += counted.get(start, 0)
        if start not in stamps or stamps[start] in seen:  # some writers repeat a time in every segment
            continue
        seen.add(stamps[start])
        mark = TimeMark(start, stamps[start])
        if times and rate:
            missing = times[-1].lost_until(mark, rate) - skipped
            if abs(missing) < max(0.5, resolution * rate / SECOND):
                continue
            if start not in counted and 0.5 < missing < LONGEST_GAP:
                lost[start] = round(missing)
            elif start not in counted:
                clock_set.append(start)
        times.append(mark)
        skipped = 0
    warnings += unknown_losses(segments[0].name, "core:datetime does not fit the samples", clock_set)
    return times, lost


def _stamps(segments: list[Fields], starts: list[int], warnings: list[str]) -> tuple[dict[int, int], int]:
    """Each segment's time, and how far the times may be off by rounding alone, in nanoseconds."""
    stamps, most_digits, odd = {}, 0, []
    for segment, start in zip(segments, starts, strict=True):
        value = segment.values.get("core:datetime")
        if parsed := isinstance(value, str) and parse_time(value):
            stamps[start], most_digits = parsed[0], max(most_digits, parsed[1])
        elif value not in (None, ""):
            odd.append(value)
    if odd:
        warnings.append(
            f"{segments[0].name}: core:datetime {odd[0]!r:.40} is no ISO 8601 time, and is ignored"
        )
    return stamps, SECOND if most_digits == 0 else 10**6 if most_digits <= 3 else 1000


def _frequency(segment: Fields) -> float | None:
    """It only describes the samples, so one that is no number does not stop them."""
    try:
        return segment.number("core:frequency")
    except InputError:
        return None
