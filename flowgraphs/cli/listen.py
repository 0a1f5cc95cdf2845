"""`urasdr listen`."""

import contextlib
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from flowgraphs.cli.guard import STANDARD_STREAM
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
from flowgraphs.cli.options.radio import SOAPY, RadioOptions
from flowgraphs.cli.options.reception import Frequency, SampleRate
from txsim._support.errors import InputError


def listen(
    endpoint: Annotated[
        str,
        Argument(
            metavar="ENDPOINT", help="A sink at tcp://HOST:PORT or ipc://PATH, or a radio: soapy:driver=NAME."
        ),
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
    radio: RadioOptions,
    signal: WaveformOptions,
    receiving: ReceiverOptions,
    output: OutputOptions,
    stated_timing: TimingOptions,
    offsets: OffsetOptions,
    link: LinkOptions,
    runtime: RuntimeOptions,
) -> None:
    """Decode a live stream from GNU Radio or from a radio, and print its messages as JSON Lines.

    In GNU Radio, use a ZMQ PUSH Sink or PUB Sink whose vector length is the number of antennas. Turn on its
    Pass Tags, so that lost samples show. A radio is opened through SoapySDR.
    """
    from blocks.formats import sigmf_paths
    from blocks.gnuradio import GnuRadioSource
    from flowgraphs.cli.session import receive
    from flowgraphs.runs import received
    from flowgraphs.runs.graphs import record_samples

    if record == STANDARD_STREAM:
        raise InputError("--record saves a pair of files: give a name, such as stream.sigmf-meta")
    preset = signal.resolve()
    receiver = receiving.build(preset.waveform, link.resolve())
    with contextlib.ExitStack() as stack:
        device = None
        if endpoint.startswith(SOAPY):
            if key is not None or (format != "cf32" and record is None):
                raise InputError("--key and --format describe GNU Radio's stream: leave them out for a radio")
            device = radio.open(endpoint, sample_rate, frequency, antennas, lossless, idle_timeout)
            stack.callback(device.close)
            sample_rate, frequency = device.sample_rate, device.frequency
        else:
            radio.refuse()
        timing = stated_timing.resolve(None, offsets, sample_rate, frequency)
        offset, frame_length = (
            timing.frame_start or 0,
            preset.waveform.frame_length * timing.samples_per_symbol,
        )
        if device:
            device.offset, device.frame_length = offset, frame_length
        source = device or GnuRadioSource(
            endpoint,
            preset.antennas if antennas is None else antennas,
            format=format,
            key=key,
            lossless=lossless,
            idle_timeout=idle_timeout,
            offset=offset,
            frame_length=frame_length,
            sample_rate=timing.sample_rate,
        )
        stream = received(source, receiver, timing, truth, source.clock)
        if record is not None:
            tagged = source.frequency_at if isinstance(source, GnuRadioSource) else None
            record_samples(stream, record, timing, format, frequency or tagged)
        receive(
            stream,
            output,
            runtime,
            frames=frames,
            inputs=[signal.waveform_file, truth],
            outputs=sigmf_paths(record) if record else (),
            heading=str(device or ""),
            warnings=[*(device.warnings if device else ()), *timing.warnings],
        )
