"""Blocks that read and write recordings."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from blocks.formats import Capture, SampleClock, SigmfWriter, SignalMetadata
from blocks.formats.reading.pipe import Pipe
from blocks.formats.sigmf.annotations import AnnotatedCopy
from blocks.packets import DecodedSlot, Samples
from blocks.runtime.block import Output, Sink, Source
from blocks.runtime.transport.sockets import TICK
from txsim._support.errors import InputError
from txsim.waveform import Waveform

_USUAL_VALUES = 1 << 16  # in a packet, over all antennas: it stays in the processor's cache
_MOST_VALUES = 1 << 20


class CaptureSource(Source):
    """Replays a recording, with a jump in `start` at each of its gaps.

    Packets end at the stream indices `offset + k·chunk`: with a slot's length and start, each is one slot.
    `start` and `stop` are file indices, and `loop` repeats that part for ever as one unbroken stream.
    A run of so many frames needs `frame_length`, in samples, and counts them from `offset`.
    """

    samples = Output(Samples)

    def __init__(
        self,
        capture: Capture,
        *,
        chunk: float | None = None,
        offset: int = 0,
        start: int = 0,
        stop: int | None = None,
        loop: bool = False,
        frame_length: float | None = None,
    ) -> None:
        if start < 0 or (stop is not None and stop < start):
            raise InputError(f"cannot read a capture from sample {start} to sample {stop}")
        if chunk is not None and not 1 <= chunk < math.inf:
            raise InputError(f"a chunk must be at least one sample, not {chunk}")
        if loop and not capture.seekable:
            raise InputError("a pipe cannot be replayed in a loop: save it to a file first")
        self.capture, self.offset, self.start, self.stop, self.loop = capture, offset, start, stop, loop
        self.chunk = chunk or _USUAL_VALUES // capture.antennas
        self.frame_length = frame_length
        self._samples_read = 0

    def packets(self, frames: int | None = None) -> Iterator[Samples | None]:
        end = math.inf
        if frames is not None:
            if self.frame_length is None:
                raise InputError("to replay a number of frames, give the CaptureSource a frame_length")
            end = self.offset + math.ceil(frames * self.frame_length)
        shift = 0
        while True:
            reached = None
            for packet in self._one_pass(shift, end):
                reached = packet.start + len(packet.samples) if packet else reached
                yield packet
            if not self.loop or reached is None:
                return
            shift = reached - self.capture.stream_index(self.start)

    def counters(self) -> dict[str, int]:
        return {"samples_read": self._samples_read}

    def _one_pass(self, shift: int, end: float) -> Iterator[Samples | None]:
        capture, position = self.capture, self.start
        while True:
            index = capture.stream_index(position) + shift
            count = int(min(self._to_next_cut(index), self._to_next_break(position), end - index))
            if count <= 0:
                return
            while isinstance(capture.reader, Pipe) and not capture.reader.wait_for(position, count, TICK):
                yield None
            samples = capture.read(position, count)
            if not len(samples):
                return
            position += len(samples)
            self._samples_read += len(samples)
            yield Samples(start=index, samples=samples)

    def _to_next_cut(self, index: int) -> int:
        chunks = (index + 0.5 - self.offset) // self.chunk + 1
        count = round(self.offset + chunks * self.chunk) - index
        return max(1, min(count, _MOST_VALUES // self.capture.antennas))

    def _to_next_break(self, position: int) -> float:
        gaps = self.capture.gaps
        ahead = bisect_right(gaps, position, key=lambda gap: gap.sample)
        next_gap = gaps[ahead].sample if ahead < len(gaps) else math.inf
        return min(next_gap, math.inf if self.stop is None else self.stop) - position


class SigmfSink(Sink):
    """Saves a stream as a SigMF recording in cf32, ci16 or ci8, with its gaps.

    `frequency` is the centre in hertz, or a function that gives it for a stream index. A `clock` gives the
    times. The metadata's frame start is an index of the stream. `gain` is as for `SigmfWriter`.
    """

    accepts = (Samples,)

    def __init__(
        self,
        path: Path | str,
        *,
        format: str = "cf32",
        sample_rate: float | None = None,
        metadata: SignalMetadata | None = None,
        frequency: float | Callable[[int], float | None] | None = None,
        clock: SampleClock | None = None,
        gain: float | None = None,
    ) -> None:
        self._writer = SigmfWriter(
            path, format=format, sample_rate=sample_rate, metadata=metadata, gain=gain, clock=clock
        )
        self._frequency, self._end = frequency, 0
        self._frame_start = self._writer.metadata.frame_start

    def work(self, packet: Samples) -> None:
        writer, start = self._writer, packet.start
        if start < self._end:
            writer.restart()
            self._frame_start = None
        elif self._frame_start is not None and start > self._end and self._end <= self._frame_start:
            # The file will lack samples from before the frame start, or the frame start itself.
            stored = writer.length + self._frame_start - start if start <= self._frame_start else None
            writer.metadata = replace(writer.metadata, frame_start=stored)
        writer.frequency = self._frequency(start) if callable(self._frequency) else self._frequency
        writer.write(packet.samples, start)
        self._end = start + len(packet.samples)

    def close(self) -> None:
        self._writer.close()

    def counters(self) -> dict[str, int]:
        return {"clipped_samples": self._writer.clipped}


class AnnotationSink(Sink):
    """Saves a copy of a recording as SigMF, with an annotation on each slot that held messages."""

    accepts = (DecodedSlot,)

    def __init__(
        self, path: Path | str, capture: Capture, waveform: Waveform, samples_per_symbol: float = 1.0
    ) -> None:
        shaping = None if samples_per_symbol == 1 else samples_per_symbol
        metadata = replace(capture.metadata, waveform=waveform, samples_per_symbol=shaping)
        self._copy = AnnotatedCopy(path, capture, metadata)
        self._slot_samples = round(waveform.slot_length * samples_per_symbol)

    def warm_up(self) -> None:
        self._copy.begin()

    def work(self, packet: DecodedSlot) -> None:
        if count := len(packet.payloads):
            position = packet.position
            details = {
                "core:label": f"{count} message{'s' * (count != 1)}",
                "urasdr:frame": position.frame,
                "urasdr:slot": position.slot,
                "urasdr:payloads": packet.payloads,
            }
            self._copy.annotate(position.sample, self._slot_samples, details)

    def close(self) -> None:
        self._copy.close()
