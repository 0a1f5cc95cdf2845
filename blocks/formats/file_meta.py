"""GNU Radio's File Meta Sink: segments that each have a PMT header, inline or in a .hdr file."""

import math
from collections.abc import Iterator
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from blocks.formats import pmt
from blocks.formats.capture import Capture, CaptureOptions, Gap, cut_off, retunes, unknown_losses
from blocks.formats.clock import LONGEST_GAP, SECOND, TimeMark, is_utc, rx_time
from blocks.formats.reading.limits import MAX_SEGMENTS, check_antennas, check_count
from blocks.formats.reading.readers import Interleaved
from blocks.formats.reading.sample_formats import SampleFormat
from blocks.formats.reading.storage import File, Pieces, Storage, beside
from txsim._support.errors import InputError

HEADERS = ".hdr"
_HEADER_BYTES = 149
_EXTRAS_BYTES = 1 << 16  # read for the carrier frequency alone
_COMPONENTS = dict(enumerate(("i1", "<i2", "<i4", "<i4", "<i8", "<f4", "<f8")))  # byte, short, int, long, ...
_KEY_TYPES = {"version": int, "rx_rate": float, "rx_time": tuple, "size": int, "type": int, "cplx": bool}
_USUAL_SEGMENT = 1_000_000  # items


class _Segment(NamedTuple):
    header_size: int
    size: int
    layout: tuple[int, bool, int]  # type, whether complex, and bytes in an item
    rate: float
    time_ns: int
    frequency: float | None

    @property
    def items(self) -> int:
        return self.size // self.layout[2]


def is_inline(head: bytes) -> bool:
    return head[:3] in (b"\x09\x07\x02", b"\x07\x07\x02") and b"\x00\x04strt" in head[:_HEADER_BYTES]


def is_detached(path: Path) -> bool:
    return beside(path, HEADERS) is not None


def open_file_meta(data: File, options: CaptureOptions) -> Capture:
    detached = beside(Path(data.name), HEADERS)
    headers = File(detached) if detached else data
    warnings: list[str] = []
    placed = list(_place_segments(data, headers, warnings))
    if not placed:
        raise InputError(f"{headers.name} does not begin with a whole File Meta Sink header: record it again")
    segments = [segment for _, segment in placed]
    sample_format, antennas = _item_format(segments, options, headers.name)
    step = sample_format.size * antennas
    reader = Interleaved(Pieces(data, [(at, each.size) for at, each in placed]), sample_format, antennas)
    starts = [stored // step for stored in accumulate((each.size for each in segments), initial=0)]
    scale = _rate_scale(segments)
    gaps, times = _gaps_and_times(
        segments, starts, scale, segments[0].layout[2] / step, headers.name, warnings
    )
    rate = segments[0].rate * scale
    return Capture(
        kind="GNU Radio File Meta Sink recording",
        sample_format=sample_format.name,
        reader=reader,
        files=(Path(data.name), detached) if detached else (),
        sample_rate=rate if 0 < rate < math.inf else None,
        frequency=next((each.frequency for each in segments if each.frequency), None),
        gaps=[gap for gap in gaps if 0 < gap.sample < reader.length],
        times=[mark for mark in times if is_utc(mark.time_ns)],
        warnings=warnings
        + retunes(data.name, zip(starts, (each.frequency for each in segments), strict=False)),
    )


def _place_segments(data: Storage, headers: Storage, warnings: list[str]) -> Iterator[tuple[int, _Segment]]:
    """Each segment, with the offset of its samples."""
    inline = data is headers
    header_at = data_at = count = 0
    segment = _parse_header(headers, 0)
    while segment is not None:
        check_count(count := count + 1, MAX_SEGMENTS, "segments", headers.name)
        header_at += segment.header_size
        if inline:
            data_at, header_at = header_at, header_at + segment.size
        following = _parse_header(headers, header_at)
        left = data.size - data_at
        if following is None and segment.size < left and not (inline and segment.size):
            warnings.append(f"{data.name} was not closed by its recorder, and is read to its end")
            segment = segment._replace(size=left)
        elif segment.size > left or (following is None and segment.size < left):
            warnings.append(cut_off(data.name, f"in segment {count}"))
            following = None
        yield data_at, segment
        data_at, segment = data_at + segment.size, following


def _parse_header(headers: Storage, offset: int) -> _Segment | None:
    """None at the end, and where the header is damaged."""
    values = _dictionary(headers.read(offset, _HEADER_BYTES))
    if any(type(values.get(key)) is not kind for key, kind in _KEY_TYPES.items()):
        return None
    if values["version"] > 0:
        raise InputError(
            f"{headers.name} has version {values['version']} of the File Meta format; urasdr reads 0"
        )
    match values.get("strt"), values.get("bytes"), rx_time(values["rx_time"]):
        case int(header_size), int(size), int(time_ns) if header_size >= _HEADER_BYTES and size >= 0:
            layout = values["type"], values["cplx"], values["size"]
            extras = headers.read(offset + _HEADER_BYTES, min(header_size - _HEADER_BYTES, _EXTRAS_BYTES))
            return _Segment(header_size, size, layout, values["rx_rate"], time_ns, _frequency(extras))
    return None


def _dictionary(data: bytes) -> dict[str, Any]:
    try:
        value = pmt.Parser(data).value()
    except pmt.PmtError:
        return {}
    return value if isinstance(value, dict) else {}


def _item_format(segments: list[_Segment], options: CaptureOptions, name: str) -> tuple[SampleFormat, int]:
    if any(segment.layout != segments[0].layout for segment in segments):
        raise InputError(f"{name} changes its type or vector length between segments: split it there")
    kind, is_complex, item_size = segments[0].layout
    if kind not in _COMPONENTS:
        raise InputError(f"{name} has the unknown data type {kind}: it is damaged")
    if not is_complex and options.format is None:
        raise InputError(
            f"{name} is marked as real samples: if they are I and Q in turn, say so with --format"
        )
    sample_format = SampleFormat(np.dtype(_COMPONENTS[kind]))
    if not is_complex and 2 * item_size == sample_format.size:
        return sample_format, options.antennas or 1
    if item_size <= 0 or item_size % sample_format.size:
        raise InputError(
            f"{name} has items of {item_size} bytes, which are not whole {sample_format.name} samples"
        )
    check_antennas(item_size // sample_format.size, name)
    return sample_format, item_size // sample_format.size


def _rate_scale(segments: list[_Segment]) -> float:
    """The sink's Relative Rate Change. Without an `rx_rate` tag it scales the times, but not the stated rate.

    It shows where the sink ended a segment for being full, and counted the time on by itself.
    """
    full = max(each.items for each in segments)
    scales = [
        full * SECOND / (after.time_ns - before.time_ns) / before.rate
        for before, after in pairwise(segments)
        if before.items == full > 0 and after.time_ns > before.time_ns and 0 < before.rate < math.inf
    ]

    def agreeing(scale: float) -> int:
        return sum(abs(other - scale) * full < scale / 2 for other in scales)

    scale = max(scales, default=1.0)  # a loss only makes a segment last longer
    if agreeing(1.0) or agreeing(scale) < (1 if full == _USUAL_SEGMENT else 2):
        return 1.0
    return float(f"{scale:.7g}")


def _gaps_and_times(
    segments: list[_Segment],
    starts: list[int],
    scale: float,
    item_samples: float,
    name: str,
    warnings: list[str],
) -> tuple[list[Gap], list[TimeMark]]:
    """From jumps in `rx_time`.

    A segment that another tag began repeats the time before it. The times then fall short by that many items,
    until the radio gives a real one.
    """
    lost_at: dict[int, int] = {}
    times, unknown, shortfall = [TimeMark(0, segments[0].time_ns)], [], 0
    for start, (before, after) in zip(starts[1:], pairwise(segments), strict=False):
        jump = (after.time_ns - before.time_ns) * before.rate * scale / SECOND - before.items
        if after.time_ns == before.time_ns:
            shortfall += before.items
        elif not abs(jump) <= 0.5:
            lost, shortfall = jump - shortfall, 0
            times.append(TimeMark(start, after.time_ns))
            if not -0.5 <= lost < LONGEST_GAP:
                unknown.append(start)
            elif lost > 0.5 and after.rate == before.rate:
                lost_at[start] = lost_at.get(start, 0) + round(lost * item_samples)
        if after.rate != before.rate and start and start not in unknown[-1:]:
            unknown.append(start)
    warnings += unknown_losses(name, "the clock or the rate was set anew", unknown)
    return [Gap(*gap) for gap in lost_at.items() if gap[1]], times


def _frequency(extras: bytes) -> float | None:
    frequency = _dictionary(extras).get("rx_freq") if b"rx_freq" in extras else None
    return frequency if isinstance(frequency, float) and math.isfinite(frequency) else None
