"""`urasdr simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from flowgraphs.cli import terminal
from flowgraphs.cli.guard import STANDARD_STREAM, check_outputs
from flowgraphs.cli.options import (
    DurationOptions,
    FeedOptions,
    ImpairmentOptions,
    Insecure,
    Quiet,
    Rate,
    SimulationOptions,
    WaveformOptions,
)
from flowgraphs.cli.options.simulation import CONTAINERS
from flowgraphs.cli.progress import progress_line
from txsim._support.errors import InputError
from txsim._support.text import counted

_USUAL_FRAMES = 10


def simulate(
    capture: Annotated[
        Path | None, Argument(metavar="OUT.sigmf-meta", help="The recording to write.")
    ] = None,
    *,
    format: Annotated[str, Option("--format", metavar="cf32|ci16|ci8", help="Of the samples.")] = "cf32",
    truth: Annotated[
        Path | None, Option(metavar="FILE", help="Write what was sent here, not to OUT.truth.jsonl.")
    ] = None,
    duration: DurationOptions,
    rate: Rate = None,
    quiet: Quiet = False,
    insecure: Insecure = False,
    signal: WaveformOptions,
    simulation: SimulationOptions,
    faults: ImpairmentOptions,
    feeding: FeedOptions,
) -> None:
    """Write a simulated SigMF capture, and beside it the truth: the messages that were sent.

    It holds 10 frames, or as many as --payloads needs. With --feed, the capture may be left out.
    """
    from blocks import SigmfSink, TruthSink
    from blocks.formats import SignalMetadata
    from flowgraphs.runs import recorded
    from flowgraphs.runs.outcome import counter_warnings

    if capture is None and feeding.feed is None:
        raise InputError("name the capture to write, as in `urasdr simulate demo.sigmf-meta`, or give --feed")
    scenario = simulation.scenario(signal.resolve())
    # A feed has no metadata that could tell its listener of the oversampling.
    timing = faults.timing(1 if feeding.feed else scenario.channel.oversampling(), rate)
    impairments, offsets = faults.impairments(timing), scenario.channel.offsets
    frames = duration.resolve(scenario, _USUAL_FRAMES)
    if impairments.dead_antennas >= scenario.channel.antennas:
        raise InputError(f"--dead-antennas must leave some of the {scenario.channel.antennas} antennas")
    impairments.check_antennas(scenario.channel.antennas)
    if frames is not None and -impairments.start > frames * scenario.waveform.frame_length - 1:
        raise InputError(f"--start {impairments.start:g} cuts off all of the capture: raise it, or --frames")
    files = [] if capture is None else _capture_files(capture)
    if files and truth is None:
        truth = files[0].with_suffix(".truth.jsonl")
    check_outputs([*files, truth], [signal.waveform_file, *simulation.inputs])

    transmitter = recorded(scenario, impairments, rate)
    graph, shaped = transmitter.graph, impairments.samples_per_symbol != 1
    if files:
        metadata = SignalMetadata(
            waveform=scenario.waveform,
            frame_start=impairments.frame_start,
            link=scenario.link,
            samples_per_symbol=impairments.samples_per_symbol if shaped else None,
            rolloff=impairments.rolloff if shaped else None,
            user_carrier_offset=offsets.carrier,
            user_timing_offset=offsets.timing,
            tune=timing.tune and (-timing.tune if impairments.inverted else timing.tune),
        )
        writer = SigmfSink(
            files[0],
            format=format,
            sample_rate=timing.sample_rate,
            metadata=metadata,
            frequency=timing.radio_frequency,
        )
        graph.connect(transmitter.samples, writer)
    if truth is not None:
        graph.connect(transmitter.users, TruthSink(truth))
    for sink in feeding.sinks(insecure):
        graph.connect(transmitter.samples, sink)

    with progress_line(frames, not quiet) as show:
        report = graph.run(
            frames, progress=show and (lambda _: show(transmitter.users.frames, str(scenario)))
        )
    for warning in [*scenario.warnings, *counter_warnings(report)]:
        terminal.warn(warning)
    if not quiet:
        places = ", ".join(str(place) for place in (*files, truth, feeding.feed) if place)
        ending = "" if report.ended == "finished" else f" ({report.ended})"
        terminal.say(f"{counted(transmitter.users.frames, 'frame')}{ending} of {scenario}: {places}")


def _capture_files(capture: Path) -> list[Path]:
    from blocks.formats import sigmf_paths

    if capture == STANDARD_STREAM or capture.is_dir() or capture.suffix in CONTAINERS:
        raise InputError(
            f"a capture is written as a pair of SigMF files, not as {capture}: name it NAME.sigmf-meta"
        )
    return list(sigmf_paths(capture))
