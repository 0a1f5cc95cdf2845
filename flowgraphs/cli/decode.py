"""`urasdr decode`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from flowgraphs.cli.options import (
    FormatOptions,
    Frames,
    LinkOptions,
    Loop,
    OffsetOptions,
    OutputOptions,
    Rate,
    ReceiverOptions,
    RuntimeOptions,
    Scheduler,
    TimingOptions,
    Truth,
    WaveformOptions,
)
from txsim._support.errors import InputError

if TYPE_CHECKING:
    from blocks.cluster import ClusterDecoder
    from blocks.formats import Capture
    from flowgraphs.runs import Timing
    from rxchain import Receiver
    from txsim import Waveform


def decode(
    paths: Annotated[
        list[Path],
        Argument(metavar="CAPTURE...", help="A recording, a raw file for each antenna, or - for a pipe."),
    ],
    *,
    truth: Truth = None,
    annotate: Annotated[
        Path | None, Option(metavar="NEW.sigmf-meta", help="Save a copy with the decoded slots marked.")
    ] = None,
    frames: Frames = None,
    rate: Rate = None,
    loop: Loop = False,
    scheduler: Scheduler = None,
    signal: WaveformOptions,
    receiving: ReceiverOptions,
    output: OutputOptions,
    form: FormatOptions,
    stated_timing: TimingOptions,
    offsets: OffsetOptions,
    link: LinkOptions,
    runtime: RuntimeOptions,
) -> None:
    """Decode a recording, and print its messages as JSON Lines. Options override what its metadata says."""
    from blocks import AnnotationSink
    from blocks.formats import sigmf_paths
    from flowgraphs.cli.session import receive
    from flowgraphs.runs import replayed
    from flowgraphs.runs.gaps import check_gaps

    if annotate is not None and loop:
        raise InputError("--annotate marks each slot once, so it cannot go with --loop")
    if scheduler is not None and (
        rate or runtime.workers is not None or runtime.bind or runtime.layout != "workers"
    ):
        raise InputError("the cluster does the decoding: leave out --rate, --workers, --bind and --layout")
    capture = form.open(paths, usual_antennas=signal.resolve().antennas)
    waveform = signal.resolve(capture.metadata.waveform).waveform
    timing = stated_timing.of(capture, offsets)
    receiver = receiving.build(waveform, link.resolve(capture.metadata.link))
    capture = check_gaps(capture, receiver, timing)
    with _cluster(scheduler, receiver) as cluster:
        stream = replayed(capture, receiver, timing, rate, loop, truth, cluster)
        capture.warnings += _doubts(capture, waveform, timing)
        if annotate is not None:
            marker = AnnotationSink(annotate, capture, waveform, timing.samples_per_symbol)
            stream.graph.connect(stream.messages, marker)
        receive(
            stream,
            output,
            runtime,
            frames=frames,
            expected_frames=None if loop else _frames_in(capture, waveform, timing),
            inputs=[*paths, *capture.files, signal.waveform_file, truth],
            outputs=sigmf_paths(annotate) if annotate else (),
            warnings=capture.warnings,
        )


@contextlib.contextmanager
def _cluster(scheduler: str | None, receiver: Receiver[Any]) -> Iterator[ClusterDecoder | None]:
    if scheduler is None:
        yield None
        return
    from blocks import BlockError
    from blocks.cluster import ClusterDecoder
    from flowgraphs.sweeps.pools import WorkersLostError, open_pool

    with open_pool(scheduler=scheduler) as pool:
        try:
            yield ClusterDecoder(receiver, pool.executor, pool.size)
        except BlockError as error:
            if error.block != ClusterDecoder.__name__:
                raise
            raise WorkersLostError(
                f"the cluster at {scheduler} did not decode the slots: check that its scheduler is up, and "
                f"that it has workers with this version of urasdr. Dask said: {error.reason}"
            ) from None


def _frames_in(capture: Capture, waveform: Waveform, timing: Timing) -> float | None:
    if capture.length is None:
        return None
    samples = capture.stream_index(capture.length) - capture.stream_index(timing.frame_start or 0)
    return samples / (waveform.frame_length * timing.samples_per_symbol)


def _doubts(capture: Capture, waveform: Waveform, timing: Timing) -> list[str]:
    """What the capture's metadata and length show before it is decoded."""
    doubts = timing.warnings
    if (stated := capture.metadata.waveform) and stated != waveform:
        ours, theirs = waveform.to_fields(), stated.to_fields()
        changes = ", ".join(f"{name} {theirs[name]}" for name in ours if ours[name] != theirs[name])
        doubts.append(f"The options override the waveform that the capture states, which has {changes}.")
    slot_samples = waveform.slot_length * timing.samples_per_symbol
    if capture.length is not None and capture.length < slot_samples:
        doubts.append(f"The capture's {capture.length:,} samples are less than one slot.")
    if timing.frame_start is not None and timing.frame_start >= slot_samples:
        doubts.append(
            f"The {timing.frame_start:,} samples before the frame start are left out. --blind takes them."
        )
    return doubts
