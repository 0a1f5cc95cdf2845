"""GNU Radio's File Meta Sink: segments that each have a PMT header, inline or in a .hdr file."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from blocks.formats import pmt
from blocks.formats.capture import Capture, CaptureOptions, Gap, cut_off
from blocks.formats.limits import MAX_SEGMENTS, check_antennas, check_count
from blocks.formats.readers import Interleaved
from blocks.formats.sample_formats import SampleFormat
from blocks.formats.storage import Pieces, Storage
from txsim._support.errors import InputError

_HEADER_BYTES = 149
_EXTRAS_BYTES = 1 << 16  # read for the carrier frequency alone
_COMPONENTS = dict(enumerate(("i1", "<i2", "<i4", "<i4", "<i8", "<f4", "<f8")))  # byte, short, int, long, ...
_KEY_TYPES = {"version": int, "rx_rate": float, "rx_time": tuple, "size": int, "type": int, "cplx": bool}
_LONGEST_GAP = 1 << 40  # beyond this the clock was set, and nothing was lost


class _Segment(NamedTuple):
    header_size: int
    size: int
    layout: tuple[int, bool, int]  # type, whether complex, and bytes in an item
    rate: float
    seconds: int
    fraction: float


def is_file_meta(head: bytes) -> bool:
    return head[:3] in (b"\x09\x07\x02", b"\x07\x07\x02") and b"\x00\x04strt" in head[:_HEADER_BYTES]


def open_file_meta(data: Storage, headers: Storage, options: CaptureOptions) -> Capture:
    """`headers` is `data` itself when they are inline."""
    warnings: list[str] = []
    placed = list(_place_segments(data, headers, warnings))
    if not placed:
        raise InputError(f"{headers.name} does not begin with a whole File Meta Sink header: record it again")
    segments = [segment for _, segment in placed]
    sample_format, antennas = _item_format(segments, options, headers.name)
    step = sample_format.size * antennas
    reader = Interleaved(Pieces(data, [(at, each.size) for at, each in placed]), sample_format, antennas)
    return Capture(
        kind="GNU Radio File Meta Sink recording",
        sample_format=sample_format.name,
        reader=reader,
        sample_rate=segments[0].rate if 0 < segments[0].rate < math.inf else None,
        frequency=_frequency(headers, segments[0]),
        gaps=[gap for gap in _gaps(segments, step, headers.name, warnings) if 0 < gap.sample < reader.length],
        warnings=warnings,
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
    match values.get("strt"), values.get("bytes"), values["rx_time"]:
        case int(header_size), int(size), (int(seconds), float(fraction)) if (
            header_size >= _HEADER_BYTES and size >= 0
        ):
            layout = values["type"], values["cplx"], values["size"]
            return _Segment(header_size, size, layout, values["rx_rate"], seconds, fraction)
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
    if item_size % sample_format.size:
        raise InputError(
            f"{name} has items of {item_size} bytes, which are not whole {sample_format.name} samples"
        )
    check_antennas(item_size // sample_format.size, name)
    return sample_format, item_size // sample_format.size


def _gaps(segments: list[_Segment], step: int, name: str, warnings: list[str]) -> list[Gap]:
    """From jumps in `rx_time`."""
    lost_at: dict[int, int] = {}
    stored, unknown = 0, []
    for before, after in pairwise(segments):
        stored += before.size
        elapsed = after.seconds - before.seconds + (after.fraction - before.fraction)
        lost = elapsed * before.rate - before.size // before.layout[2]
        if after.rate != before.rate or not -0.5 <= lost < _LONGEST_GAP:
            unknown.append(stored // step)
        elif lost > 0.5:
            lost_at[stored // step] = lost_at.get(stored // step, 0) + round(lost * before.layout[2] / step)
    if unknown:
        warnings.append(f"{name}: the clock or the rate was set anew at sample {unknown[0]:,}")
    return [Gap(*gap) for gap in lost_at.items() if gap[1]]


def _frequency(headers: Storage, first: _Segment) -> float | None:
    extras = _dictionary(headers.read(_HEADER_BYTES, min(first.header_size - _HEADER_BYTES, _EXTRAS_BYTES)))
    frequency = extras.get("rx_freq")
    return frequency if isinstance(frequency, float) and math.isfinite(frequency) else None
