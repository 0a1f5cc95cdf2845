"""Wires a source to the receiver, and leaves the sinks to the caller."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from blocks import (
    CaptureSource,
    Flowgraph,
    Report,
    Scorer,
    SigmfSink,
    SlotFramer,
    Source,
    Throttle,
    TruthScorer,
    Users,
    connect_loop,
    front_end,
)
from blocks.cluster import ClusterDecoder
from blocks.formats import Capture, SampleClock, SignalMetadata
from blocks.formats.reading.sample_formats import SampleFormat
from blocks.formats.writing import lossless_format
from blocks.frontend import ProjectAntennas
from blocks.runtime import Block, Port
from blocks.runtime.block import output_ports
from flowgraphs.runs.gaps import check_gaps
from flowgraphs.runs.settings import Timing
from rxchain import Receiver
from txsim import InputError, Waveform, read_truth

_SLOTS_IN_A_READ = 2  # of a file; more would not stay in the cache


@dataclass(frozen=True, kw_only=True)
class Transmitter:
    """A graph as far as the antennas."""

    graph: Flowgraph
    users: Users
    samples: Port


class SlotStream(NamedTuple):
    """A graph as far as the slots."""

    graph: Flowgraph
    samples: Port
    slots: Port


@dataclass(frozen=True, kw_only=True)
class Stream:
    """A graph as far as the decoded messages, with a scorer on them if the truth is known."""

    graph: Flowgraph
    receiver: Receiver[Any]
    messages: Port
    scorer: Scorer | TruthScorer | None = None
    transmitter: Transmitter | None = None  # of a simulation
    cluster: ClusterDecoder | None = None
    samples: Port | None = None  # of a capture or a radio, as the front end gets them
    sample_rate: float | None = None  # this and the centre frequency are in hertz
    frequency: float | None = None
    clock: SampleClock | None = None  # tells the UTC time of a slot's `sample`

    def completed(self, report: Report) -> Report:
        return self.cluster.completed(report) if self.cluster else report


def received(
    source: Source,
    receiver: Receiver[Any],
    timing: Timing,
    truth: Path | None = None,
    clock: SampleClock | None = None,
) -> Stream:
    """source → front end → framer → projector → loop."""
    scorer = _truth_scorer(truth, receiver.waveform, blind=timing.frame_start is None)
    return _decoded(_framed([source], receiver, timing), receiver, timing, scorer, clock)


def replayed(
    capture: Capture,
    receiver: Receiver[Any],
    timing: Timing,
    rate: float | None = None,
    loop: bool = False,
    truth: Path | None = None,
    cluster: ClusterDecoder | None = None,
) -> Stream:
    """The same from a recording. `loop` repeats its whole frames, or all of it if their start is unknown."""
    capture = check_gaps(capture, receiver, timing)
    front = framed(capture, receiver, timing, rate, loop)
    waveform, stated = receiver.waveform, timing.frame_start
    frame_samples = waveform.frame_length * timing.samples_per_symbol
    period = _loop_span(capture, stated, frame_samples)[1] if loop else None
    # The truth's frame numbers hold only for the start that the recording was made with.
    blind = stated is None or capture.metadata.frame_start not in (None, stated)
    if blind and stated is not None and period is not None:
        period = round(period * frame_samples)
    scorer = _truth_scorer(truth, waveform, blind, period)
    return _decoded(front, receiver, timing, scorer, None if loop else capture.clock, cluster)


def framed(
    capture: Capture, receiver: Receiver[Any], timing: Timing, rate: float | None = None, loop: bool = False
) -> SlotStream:
    """recording → front end → framer → projector."""
    capture = check_gaps(capture, receiver, timing)
    waveform, stated = receiver.waveform, timing.frame_start
    if stated is not None and capture.length is not None and stated >= capture.length:
        raise InputError(
            f"the frame start, {stated:,}, is past the capture's {capture.length:,} samples: correct it"
        )
    offset = capture.stream_index(stated or 0)
    frame_samples = waveform.frame_length * timing.samples_per_symbol
    slots = _SLOTS_IN_A_READ if capture.seekable else 1
    source = CaptureSource(
        capture,
        chunk=slots * waveform.slot_length * timing.samples_per_symbol,
        offset=offset,
        start=(stated or 0) if loop else 0,
        stop=_loop_span(capture, stated, frame_samples)[0] if loop else None,
        loop=loop,
        frame_length=frame_samples,
    )
    return _framed(
        [source, *throttle(rate, waveform, timing.samples_per_symbol, offset)],
        receiver,
        replace(timing, frame_start=None if stated is None else offset),
        file_index=capture.file_index if capture.gaps and not loop else int,
    )


def record_samples(
    stream: Stream,
    path: Path,
    timing: Timing,
    format: str,
    frequency: float | Callable[[int], float | None] | None,
) -> None:
    """Save a received stream with all that is known of it, so that it decodes by its name alone."""
    offsets, shaped = timing.user_offsets, timing.samples_per_symbol != 1
    metadata = SignalMetadata(
        waveform=stream.receiver.waveform,
        frame_start=timing.frame_start,
        samples_per_symbol=timing.samples_per_symbol if shaped else None,
        rolloff=timing.rolloff if shaped else None,
        user_carrier_offset=None if offsets is None else offsets.carrier,
        user_timing_offset=None if offsets is None else offsets.timing,
        tune=timing.tune,
    )
    sink = SigmfSink(
        path,
        format=lossless_format(SampleFormat.named(format).name),
        metadata=metadata,
        frequency=frequency,
        clock=stream.clock,
        gain=1.0,
    )
    assert stream.samples is not None
    stream.graph.connect(stream.samples, sink)


def _framed(
    chain: list[Block], receiver: Receiver[Any], timing: Timing, file_index: Callable[[int], int] = int
) -> SlotStream:
    graph, projector = Flowgraph(), ProjectAntennas(receiver)
    live = any(block.live for block in chain)
    front = front_end(receiver, **vars(timing), live=live, file_index=file_index)
    graph.connect(*chain, *front.blocks, SlotFramer(receiver.waveform), projector)
    return SlotStream(graph, output_ports(chain[-1])[0], projector.slots)


def _decoded(
    front: SlotStream,
    receiver: Receiver[Any],
    timing: Timing,
    scorer: TruthScorer | None,
    clock: SampleClock | None,
    cluster: ClusterDecoder | None = None,
) -> Stream:
    graph = front.graph
    if cluster:
        graph.connect(front.slots, cluster)
    messages = cluster.messages if cluster else connect_loop(graph, front.slots, receiver)
    if scorer:
        graph.connect(messages, scorer)
    return Stream(
        graph=graph,
        receiver=receiver,
        messages=messages,
        scorer=scorer,
        cluster=cluster,
        samples=front.samples,
        sample_rate=timing.sample_rate,
        frequency=timing.radio_frequency,
        clock=clock,
    )


def throttle(
    rate: float | None, waveform: Waveform, samples_per_symbol: float, offset: int = 0
) -> list[Block]:
    if rate is None:
        return []
    return [Throttle(rate * samples_per_symbol, waveform.slot_length * samples_per_symbol, offset)]


def _truth_scorer(
    truth: Path | None, waveform: Waveform, blind: bool, period: int | None = None
) -> TruthScorer | None:
    if truth is None:
        return None
    return TruthScorer(read_truth(truth, waveform.payload_bits), waveform, blind=blind, period=period)


def _loop_span(
    capture: Capture, frame_start: int | None, frame_samples: float
) -> tuple[int | None, int | None]:
    """Where in the file a loop turns back, and its period: in frames, or with no start in samples."""
    if capture.length is None:
        return None, None  # the source refuses to loop a pipe
    first, end = capture.stream_index(frame_start or 0), capture.stream_index(capture.length)
    frames = int((end - first + 0.5) / frame_samples)
    if not frames:
        raise InputError("the capture holds no whole frame, so it cannot be looped: leave out --loop")
    if frame_start is None:
        return None, end - first
    return capture.file_index(first + round(frames * frame_samples)), frames
