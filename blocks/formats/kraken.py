"""KrakenSDR's (Heimdall's) frames: a header, then each channel's samples in turn."""

import math
import struct
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from blocks.formats.capture import Capture, CaptureOptions, Gap, cut_off, retunes, unknown_losses
from blocks.formats.clock import SECOND, TimeMark, is_utc
from blocks.formats.reading.limits import MAX_SEGMENTS, check_antennas, check_count
from blocks.formats.reading.readers import Gathering, Interleaved, stack_rows
from blocks.formats.reading.sample_formats import CF32, CU8
from blocks.formats.reading.storage import Storage, window
from txsim._support.arrays import Complexes
from txsim._support.errors import InputError

_MAGIC = struct.pack("<I", 0x2BF7B95A)
_HEADER_BYTES = 1024
_HEADER = struct.Struct("<4x I 20x I 8x Q Q Q I 4x Q I I 12x I 132x I I")
_DATA_FRAME = 0
_FORMATS = {32: CF32, 8: CU8}
_USUAL_BLOCK, _USUAL_BLOCKS_IN_A_FRAME = 1 << 18, 4  # the block is in samples of the converter
_MOST_PADDING = 1 << 20
_INDICES = 1 << 32


class _Frame(NamedTuple):
    file: Storage
    offset: int  # of its samples
    type: int
    channels: int
    frequency: int
    converter_rate: int
    rate: int
    length: int
    end_ms: int  # the host's time
    block: int  # the index of the last of the receiver's blocks that it holds
    number: int
    bits: int
    delays_match: int
    phases_match: int

    @property
    def size(self) -> int:
        return self.channels * self.length * self.bits // 4

    @property
    def whole_samples(self) -> int:
        """Those that a cut-off frame still has for every channel."""
        missing = max(0, self.offset + self.size - self.file.size)
        return max(0, self.length - -(-missing * 4 // self.bits)) if missing else self.length


class _Frames(Gathering):
    def __init__(self, frames: Sequence[_Frame]) -> None:
        self._frames, self.antennas = frames, frames[0].channels
        self.starts = [0, *accumulate(frame.whole_samples for frame in frames)]
        self.length = self.starts[-1]

    def rows(self, start: int, count: int) -> Complexes:
        index = bisect_right(self.starts, start) - 1
        frame, first = self._frames[index], start - self.starts[index]
        count = min(count, frame.whole_samples - first)
        values = Interleaved(window(frame.file, frame.offset, frame.size), _FORMATS[frame.bits])
        channels = (values.read(channel * frame.length + first, count) for channel in range(self.antennas))
        return stack_rows(channels, self.antennas, count)


def is_kraken(head: bytes) -> bool:
    return head.startswith(_MAGIC)


def open_one(file: Storage, options: CaptureOptions) -> Capture:
    return open_all([file])


def open_all(files: Sequence[Storage]) -> Capture:
    """Several files follow one another in time, as Heimdall's recorder writes one for each frame."""
    name, warnings = files[0].name, list[str]()
    frames, others = list[_Frame](), 0
    for file in files:
        for frame in _frames(file, warnings):
            check_count(len(frames) + others + 1, MAX_SEGMENTS, "frames", name)
            if frame.type != _DATA_FRAME:
                others += 1
            elif frame.whole_samples:
                frames.append(frame)
    _check(frames, name)
    if others:
        warnings.append(f"{name}: {others:,} calibration and dummy frames are left out")
    if unsynchronised := sum(not (frame.delays_match and frame.phases_match) for frame in frames):
        warnings.append(
            f"{name}: {unsynchronised:,} frames were recorded before the channels were synchronised"
        )
    reader = _Frames(frames)
    warnings += retunes(name, zip(reader.starts, (frame.frequency for frame in frames), strict=False))
    blocks = _blocks_in_a_frame(frames)
    gaps, restarts = _gaps(frames, reader.starts, blocks)
    beginnings = {0, *restarts}
    return Capture(
        kind="KrakenSDR frames",
        sample_format=_FORMATS[frames[0].bits].name,
        reader=reader,
        sample_rate=frames[0].rate or None,
        frequency=frames[0].frequency or None,
        gaps=gaps,
        estimated_gaps=frozenset(gap.sample for gap in gaps if blocks % 1),
        times=[
            TimeMark(start, frame.end_ms * 10**6 - frame.length * SECOND // frame.rate)
            for start, frame in zip(reader.starts, frames, strict=False)
            if start in beginnings and frame.rate and is_utc(frame.end_ms * 10**6)
        ],
        warnings=warnings + unknown_losses(name, "the block index goes back", restarts),
    )


def _blocks_in_a_frame(frames: Sequence[_Frame]) -> float:
    """No header gives the size of a block, but the step from one data frame to the next shows it."""
    first = frames[0]
    usual = first.length * first.converter_rate / first.rate / _USUAL_BLOCK if first.rate else 0
    steps = [
        b.block - a.block for a, b in pairwise(frames) if b.number == a.number + 1 and b.block >= a.block
    ]
    if not steps:
        return usual if usual >= 1 else _USUAL_BLOCKS_IN_A_FRAME
    return usual if min(steps) == math.floor(usual) > 0 else min(steps)


def _gaps(frames: Sequence[_Frame], starts: Sequence[int], blocks: float) -> tuple[list[Gap], list[int]]:
    """The gaps, and where the receiver was restarted. A dummy or calibration frame lasts only one block."""
    gaps, restarts = [], []
    for start, (before, after) in zip(starts[1:], pairwise(frames), strict=False):
        lost, step = before.length - before.whole_samples, (after.block - before.block) % _INDICES
        if step > _INDICES // 2:
            restarts.append(start)
        elif blocks and step > math.ceil(blocks):
            lost += round((step / blocks - 1) * after.length)
        elif not blocks:  # a writer that keeps no block index
            lost += max(0, after.number - before.number - 1) * before.length
        if lost:
            gaps.append(Gap(start, lost))
    return gaps, restarts


def _frames(file: Storage, warnings: list[str]) -> Iterator[_Frame]:
    offset = 0
    while offset < file.size:
        header = file.read(offset, _HEADER_BYTES)
        if len(header) < _HEADER_BYTES or not is_kraken(header):
            # Heimdall's recorder pads each frame with zeros.
            rest = file.read(offset, _MOST_PADDING + _HEADER_BYTES).lstrip(b"\0")
            if len(rest) >= _HEADER_BYTES and is_kraken(rest):
                offset += min(file.size - offset, _MOST_PADDING + _HEADER_BYTES) - len(rest)
                continue
            if rest or file.size - offset > _MOST_PADDING:
                warnings.append(cut_off(file.name, f"no frame begins at byte {offset:,}"))
            return
        frame = _Frame(file, offset + _HEADER_BYTES, *_HEADER.unpack_from(header))
        yield frame
        offset = frame.offset + frame.size
    if offset > file.size:
        warnings.append(cut_off(file.name, "inside its last frame"))


def _check(frames: Sequence[_Frame], name: str) -> None:
    if not frames:
        raise InputError(
            f"{name} has no whole frame of antenna data: record again, after calibration has ended"
        )
    check_antennas(frames[0].channels, name)
    for frame in frames:
        if frame.bits not in _FORMATS:
            raise InputError(
                f"{frame.file.name} has {frame.bits}-bit samples, where a KrakenSDR's have 8 or 32"
            )
        if (frame.channels, frame.rate) != (frames[0].channels, frames[0].rate):
            raise InputError(
                f"{frame.file.name} changes its channels or rate at frame {frame.number}: split it there"
            )
