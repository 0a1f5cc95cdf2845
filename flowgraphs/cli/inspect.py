"""`urasdr inspect`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from flowgraphs.cli import terminal
from flowgraphs.cli.guard import STANDARD_STREAM, check_outputs
from flowgraphs.cli.options import FormatOptions, WaveformOptions
from flowgraphs.cli.options.reception import (
    OffsetOptions,
    Rolloff,
    SamplesPerSymbol,
    SymbolRate,
    TimingOptions,
    Tune,
)
from txsim._support.errors import InputError

_PICTURE_TYPES = (".png", ".svg", ".pdf")


def inspect(
    captures: Annotated[
        list[Path], Argument(metavar="CAPTURE...", help="A recording, or a file for each antenna.")
    ],
    *,
    out: Annotated[
        Path | None,
        Option("--out", metavar="FILE.png", help="The picture; by default NAME-inspect.png, here."),
    ] = None,
    no_picture: Annotated[bool, Option("--no-picture", help="Only describe it.")] = False,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object instead of text.")] = False,
    start: Annotated[int, Option("--start", metavar="SAMPLE", min=0, help="Begin to measure here.")] = 0,
    count: Annotated[
        int | None, Option("--samples", metavar="N", min=1, help="Measure only so many.")
    ] = None,
    samples_per_symbol: SamplesPerSymbol = None,
    rolloff: Rolloff = None,
    symbol_rate: SymbolRate = None,
    tune: Tune = None,
    offsets: OffsetOptions,
    waveform_options: WaveformOptions,
    format_options: FormatOptions,
) -> None:
    """Say what a recording is, with each antenna's level, clipping and gaps.

    The picture shows its spectrum, its levels, the timing metric and the pilots.
    """
    from flowgraphs.inspection import describe, survey, to_dict
    from rxchain.sync.conditioning.conversion import Band

    if no_picture and out is not None:
        raise InputError("--out names a picture and --no-picture asks for none: give one of them")
    capture = format_options.open(captures, waveform_options.resolve().antennas)
    picture = None if no_picture else _picture_path(out, captures[0])
    check_outputs([picture], [*capture.files, waveform_options.waveform_file])
    waveform = waveform_options.resolve(capture.metadata.waveform).waveform
    timing = TimingOptions(
        samples_per_symbol=samples_per_symbol, rolloff=rolloff, symbol_rate=symbol_rate, tune=tune
    ).of(capture, offsets)
    found = survey(
        capture, waveform, Band(timing.samples_per_symbol, timing.rolloff).source_pulse, start, count, timing
    )

    for warning in [*found.warnings, *timing.warnings]:
        terminal.warn(warning)
    print(json.dumps(to_dict(found)) if as_json else "\n".join(map(terminal.printable, describe(found))))
    if picture is not None:
        from flowgraphs.inspection.picture import draw

        draw(found, terminal.printable(captures[0].name), picture)
        terminal.say(f"The picture is in {picture}.")


def _picture_path(out: Path | None, capture: Path) -> Path:
    if out is None:
        return Path("stdin-inspect.png" if capture == STANDARD_STREAM else f"{capture.stem}-inspect.png")
    if out.suffix.lower() not in _PICTURE_TYPES:
        raise InputError(f"the picture's name must end in {', '.join(_PICTURE_TYPES)}, unlike {out}")
    return out
