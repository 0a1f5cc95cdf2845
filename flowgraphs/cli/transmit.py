"""`urasdr transmit`."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from flowgraphs.cli import terminal
from flowgraphs.cli.guard import STANDARD_STREAM, check_outputs
from flowgraphs.cli.options import DurationOptions, FeedOptions, Insecure, Quiet, Rate, WaveformOptions
from flowgraphs.cli.options.common import Seed
from flowgraphs.cli.options.simulation import CONTAINERS, SamplingOptions
from txsim._support.errors import InputError
from txsim._support.text import counted

if TYPE_CHECKING:
    from blocks import Sink
    from flowgraphs.runs import Timing
    from txsim import Waveform

_USUAL_SAMPLES_PER_SYMBOL = 2
_SIGMF = (".sigmf-meta", ".sigmf-data")


@dataclass(frozen=True, kw_only=True)
class MessageOptions:
    """What to send: one payload in each frame."""

    text: Annotated[
        list[str] | None, Option("--text", metavar="TEXT", help="Send this, as UTF-8. May be repeated.")
    ] = None
    payload: Annotated[
        list[str] | None, Option("--payload", metavar="HEX", help="Send this number. May be repeated.")
    ] = None
    payloads: Annotated[
        Path | None, Option("--payloads", metavar="FILE", help="Send these: one in hex on each line.")
    ] = None
    seed: Seed = 0

    def resolve(self, bits: int) -> tuple[str, ...]:
        from txsim.files import parse_payload, read_payloads, text_payload

        if sum(map(bool, (self.text, self.payload, self.payloads))) != 1:
            raise InputError("say what to send with one of --text, --payload and --payloads")
        if self.payloads:
            return read_payloads(self.payloads, bits)
        if self.text:
            return tuple(text_payload(text, bits) for text in self.text)
        return tuple(parse_payload(payload, bits) for payload in self.payload or ())


def transmit(
    out: Annotated[
        Path | None,
        Argument(metavar="OUT", help="NAME.sigmf-meta, NAME.cf32, .ci16 or .ci8, or - for standard output."),
    ] = None,
    *,
    format: Annotated[
        str | None, Option("--format", metavar="cf32|ci16|ci8", help="If the extension does not tell it.")
    ] = None,
    truth: Annotated[
        Path | None, Option(metavar="FILE", help="Also write each payload's frame and slot to this file.")
    ] = None,
    rate: Rate = None,
    quiet: Quiet = False,
    insecure: Insecure = False,
    messages: MessageOptions,
    duration: DurationOptions,
    signal: WaveformOptions,
    sampling: SamplingOptions,
    feeding: FeedOptions,
) -> None:
    """Write one device's clean signal, for a radio to send. It peaks just under full scale.

    Each payload takes a frame, in a slot drawn from the seed. A larger --frames sends them again.
    """
    from blocks import TruthSink, Users
    from flowgraphs.runs.outcome import counter_warnings
    from flowgraphs.runs.simulation import transmitted

    if out is None and feeding.feed is None:
        raise InputError("name the file to write, as in `urasdr transmit hello.sigmf-meta`, or give --feed")
    if out == truth == STANDARD_STREAM:
        raise InputError("only one output can go to standard output: give --truth a file")
    waveform, timing = signal.resolve().waveform, sampling.timing(_USUAL_SAMPLES_PER_SYMBOL, rate)
    payloads = messages.resolve(waveform.payload_bits)
    frames = duration.or_usual(len(payloads))
    if frames is not None and frames < len(payloads):
        raise InputError(f"{len(payloads):,} payloads need as many frames: raise --frames, or leave it out")
    files, sinks = ([], []) if out is None else _output(out, format, waveform, timing)
    check_outputs([*files, truth], [signal.waveform_file, messages.payloads])

    transmitter = transmitted(Users(waveform, 1, payloads=payloads, seed=messages.seed), timing, frames, rate)
    for sink in [*sinks, *feeding.sinks(insecure)]:
        transmitter.graph.connect(transmitter.samples, sink)
    if truth is not None:
        transmitter.graph.connect(transmitter.users, TruthSink(truth))
    for warning in counter_warnings(transmitter.graph.run(frames)):
        terminal.warn(warning)
    if not quiet:
        sent, places = transmitter.users.frames, (*files, truth, feeding.feed)
        assert timing.symbol_rate is not None
        terminal.say(
            f"{counted(sent, 'frame')}, {sent * waveform.frame_length / timing.symbol_rate:.4g} s "
            f"at {timing.sample_rate:,.10g} samples and {timing.symbol_rate:,.10g} symbols a second: "
            + ", ".join(str(place) for place in places if place)
        )


def _output(
    out: Path, format: str | None, waveform: Waveform, timing: Timing
) -> tuple[list[Path], list[Sink]]:
    """The files that `out` stands for, and the sink that writes them."""
    from blocks import SigmfSink
    from blocks.formats import SignalMetadata, sigmf_paths
    from blocks.transmit import RawSink

    if out.suffix not in _SIGMF:
        raw_format = _raw_format(out, format)
        if out != STANDARD_STREAM:
            return [out], [RawSink(out, format=raw_format)]
        if os.isatty(1):
            raise InputError("samples cannot be shown on a terminal: pipe them to a program, or name a file")
        return [out], [RawSink(open(1, "wb", closefd=False), format=raw_format)]
    shaped = timing.samples_per_symbol != 1
    metadata = SignalMetadata(
        waveform=waveform,
        frame_start=0,
        samples_per_symbol=timing.samples_per_symbol if shaped else None,
        rolloff=timing.rolloff if shaped else None,
        tune=timing.tune,
    )
    sink = SigmfSink(
        out,
        format=format or "cf32",
        sample_rate=timing.sample_rate,
        metadata=metadata,
        frequency=timing.radio_frequency,
        gain=1.0,
    )
    return list(sigmf_paths(out)), [sink]


def _raw_format(out: Path, format: str | None) -> str:
    from blocks.formats.reading.sample_formats import SampleFormat

    named = SampleFormat.find(out.suffix[1:])
    if named and format and named != SampleFormat.named(format):
        raise InputError(f"the name {out} and --format {format} disagree: change one of them")
    if out.suffix.lower() in CONTAINERS or not (named or format or out == STANDARD_STREAM):
        raise InputError(
            f"cannot tell how to write {out}: end its name with .sigmf-meta, .cf32, .ci16 or .ci8, "
            "or give --format for raw samples under a name such as NAME.bin"
        )
    return format or (named.name if named else "cf32")
