"""`urasdr profile`."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from flowgraphs.cli import terminal
from flowgraphs.cli.guard import STANDARD_STREAM, check_outputs
from flowgraphs.cli.options import (
    Frames,
    Rate,
    ReportFile,
    RuntimeOptions,
    SourceOptions,
)
from txsim._support.errors import InputError

if TYPE_CHECKING:
    from blocks import Flowgraph
    from flowgraphs.profiling import Profile
    from flowgraphs.runs import Stream
    from txsim import Waveform


@dataclass(frozen=True, kw_only=True)
class ProfileFiles:
    """Output."""

    report: ReportFile = None
    trace: Annotated[Path | None, Option(metavar="FILE.json", help="Save a trace that Perfetto opens.")] = (
        None
    )
    html: Annotated[Path | None, Option(metavar="FILE.html", help="Save one page with all the plots.")] = None

    def save(self, measured: Profile) -> None:
        from flowgraphs.profiling.perfetto import trace_events

        if self.report:
            _write(self.report, json.dumps(measured.to_dict(), indent=2))
        if self.trace:
            _write(self.trace, json.dumps(trace_events(measured.paced or measured.flat_out)))
        if self.html:
            from flowgraphs.profiling.page import html_page

            _write(self.html, html_page(measured))


@dataclass(frozen=True)
class _Subject:
    title: str
    waveform: Waveform
    stream: Callable[[float | None], Stream]
    inputs: list[Path | str | None]

    def graph(self, rate: float | None) -> Flowgraph:
        """With a sink that formats the messages, as a real run must."""
        from blocks import JsonLinesSink

        stream = self.stream(rate)
        stream.graph.connect(stream.messages, JsonLinesSink(Path(os.devnull)))
        return stream.graph


def profile(
    paths: Annotated[
        list[Path] | None, Argument(metavar="[CAPTURE]...", help="A recording to loop; else a simulation.")
    ] = None,
    *,
    seconds: Annotated[float, Option(metavar="S", help="The length of each run.")] = 3.0,
    frames: Frames = None,
    rate: Rate = None,
    search: Annotated[bool, Option(help="Search for the highest rate sustained.")] = True,
    files: ProfileFiles,
    source: SourceOptions,
    runtime: RuntimeOptions,
) -> None:
    """Time each block, measure latency under paced input, and find the highest rate sustained.

    It runs flat out, then at --rate (by default 70% of that), then once for each step of the search.
    """
    from flowgraphs.profiling import profile_graph

    subject = _replay(paths, source) if paths else _simulation(source)
    outputs = [files.report, files.trace, files.html]
    if outputs.count(STANDARD_STREAM) > 1:
        raise InputError("only one output can go to standard output: give the others a file")
    check_outputs(outputs, [runtime.keys, *source.inputs, *subject.inputs])
    measured = profile_graph(
        subject.graph,
        subject.waveform.frame_length,
        title=subject.title,
        options=runtime.run_options(),
        seconds=seconds,
        frames=frames,
        rate=rate,
        search=search,
        announce=lambda step: terminal.say(f"Running {step}"),
    )
    files.save(measured)
    _show(measured, to_stderr=STANDARD_STREAM in outputs)


def _simulation(source: SourceOptions) -> _Subject:
    from flowgraphs.runs import simulated

    scenario, receiver = source.simulate()
    for warning in scenario.warnings:
        terminal.warn(warning)
    title = f"{scenario}, {receiver.name} receiver"
    return _Subject(title, scenario.waveform, lambda rate: simulated(scenario, receiver, rate), [])


def _replay(paths: list[Path], source: SourceOptions) -> _Subject:
    from flowgraphs.runs import replayed

    capture, receiver, timing = source.open(paths)
    for warning in (*capture.warnings, *timing.warnings):
        terminal.warn(warning)
    return _Subject(
        f"{paths[0].name}, {receiver.name} receiver",
        receiver.waveform,
        lambda rate: replayed(capture, receiver, timing, rate, loop=True),
        [*paths, *capture.files],
    )


def _show(measured: Profile, to_stderr: bool) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    from flowgraphs.profiling.tables import BLOCK_COLUMNS, block_rows, findings

    columns = (Column(name, justify="left" if name == "block" else "right") for name in BLOCK_COLUMNS)
    blocks = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for row in block_rows(measured):
        blocks.add_row(*row, style="bold red" if row[0] == measured.bottleneck.name else None)
    figures = Table.grid(padding=(0, 2))
    for name, text in findings(measured):
        figures.add_row(name, text)
    console = Console(stderr=to_stderr, markup=False, emoji=False, highlight=False)
    console.print(terminal.printable(measured.title), "", blocks, "", figures, sep="\n")


def _write(path: Path, text: str) -> None:
    if path == STANDARD_STREAM:
        print(text)
    else:
        path.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")
