"""`urasdr listen`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from flowgraphs.cli.options import (
    Antennas,
    Frames,
    LinkOptions,
    OffsetOptions,
    OutputOptions,
    ReceiverOptions,
    RuntimeOptions,
    TimingOptions,
    Truth,
    WaveformOptions,
)
from flowgraphs.cli.options.reception import Frequency, SampleRate


def listen(
    endpoint: Annotated[
        str, Argument(metavar="ENDPOINT", help="The sink's address: tcp://HOST:PORT or ipc://PATH.")
    ],
    *,
    antennas: Antennas = None,
    format: Annotated[
        str, Option(metavar="NAME", help="Of the samples: cf32, sc16, cu8 and so on.")
    ] = "cf32",
    key: Annotated[str | None, Option(metavar="TEXT", help="Follow this key of a PUB Sink.")] = None,
    lossless: Annotated[
        bool, Option("--lossless", help="Make a PUSH sender wait instead of dropping slots, as for a replay.")
    ] = False,
    idle_timeout: Annotated[
        float | None, Option(metavar="SECONDS", help="End when the samples have stopped for this long.")
    ] = None,
    sample_rate: SampleRate = None,
    frequency: Frequency = None,
    record: Annotated[
        Path | None, Option(metavar="FILE.sigmf-meta", help="Save the samples as they come, with their gaps.")
    ] = None,
    frames: Frames = None,
    truth: Truth = None,
    signal: WaveformOptions,
    receiving: ReceiverOptions,
    output: OutputOptions,
    stated_timing: TimingOptions,
    offsets: OffsetOptions,
    link: LinkOptions,
    runtime: RuntimeOptions,
) -> None:
    """Decode a live stream from GNU Radio's ZMQ PUSH Sink or PUB Sink, and print its messages as JSON Lines.

    The sink's vector length is the number of antennas. Turn on its Pass Tags, so that lost samples show.
    """
    from blocks.formats import sigmf_paths
    from blocks.gnuradio import GnuRadioSource
    from flowgraphs.cli.session import receive
    from flowgraphs.runs import received
    from flowgraphs.runs.graphs import record_samples

    preset, timing = signal.resolve(), stated_timing.resolve(None, offsets, sample_rate, frequency)
    source = GnuRadioSource(
        endpoint,
        preset.antennas if antennas is None else antennas,
        format=format,
        key=key,
        lossless=lossless,
        idle_timeout=idle_timeout,
        offset=timing.frame_start or 0,
        frame_length=preset.waveform.frame_length * timing.samples_per_symbol,
        sample_rate=timing.sample_rate,
    )
    stream = received(source, receiving.build(preset.waveform, link.resolve()), timing, truth, source.clock)
    if record is not None:
        record_samples(stream, record, timing, format, frequency or source.frequency_at)
    receive(
        stream,
        output,
        runtime,
        frames=frames,
        inputs=[signal.waveform_file, truth],
        outputs=sigmf_paths(record) if record else (),
        warnings=timing.warnings,
    )
