"""What `run`, `decode` and `listen` do with their graph: add the sinks, run it, and say how it went."""

import contextlib
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from blocks import JsonLinesSink, Report, TruthScorer
from flowgraphs.cli import terminal
from flowgraphs.cli.guard import STANDARD_STREAM, check_outputs
from flowgraphs.cli.options import OutputOptions, RuntimeOptions
from flowgraphs.cli.progress import progress_line
from flowgraphs.runs import Stream
from flowgraphs.runs.outcome import Outcome
from txsim import InputError


def receive(
    stream: Stream,
    output: OutputOptions,
    runtime: RuntimeOptions,
    *,
    frames: int | None = None,
    expected_frames: float | None = None,
    inputs: Iterable[Path | str | None] = (),
    outputs: Iterable[Path | None] = (),
    heading: str = "",
    warnings: Sequence[str] = (),
) -> Report:
    """Run a stream to its end. `inputs` and `outputs` are the command's other files, to be kept apart.

    `heading` opens the summary. `warnings` are the source's own, which may grow while it runs.
    Messages go to standard output unless `--out` names a file; a simulation's summary goes there instead.
    """
    simulated = stream.transmitter is not None
    out = STANDARD_STREAM if output.out is None and not simulated else output.out
    outputs = [out, output.report, *outputs]
    if outputs.count(STANDARD_STREAM) > 1:
        raise InputError(
            "only one output can go to standard output: give the others a file, such as --out FILE"
        )
    check_outputs(outputs, [runtime.keys, *inputs])
    options = runtime.run_options(publishing=output.publish is not None)
    _connect_sinks(stream, out, output, runtime)
    told = len(warnings)
    for warning in warnings:
        terminal.warn(warning)
    watched = not output.quiet and not (out == STANDARD_STREAM and sys.stdout.isatty())
    with progress_line(frames or expected_frames, watched) as show:

        def progress(report: Report) -> None:
            if show:
                outcome = _outcome(stream, report)
                show(outcome.report.frames, outcome.progress())

        try:
            report = stream.graph.run(frames, options, progress if show else None)
        except Exception:
            _save_what_there_is(stream, output.report)
            raise
    if isinstance(stream.scorer, TruthScorer):
        stream.scorer.ended = report.ended == "finished" and frames is None
    outcome = _outcome(stream, report, warnings)
    _save_report(outcome, output.report)
    for warning in outcome.warnings()[told:]:
        terminal.warn(warning)
    if not output.quiet:
        for line in outcome.summary(heading):
            (print if simulated and STANDARD_STREAM not in outputs else terminal.say)(line)
    return outcome.report


def _connect_sinks(stream: Stream, out: Path | None, output: OutputOptions, runtime: RuntimeOptions) -> None:
    if out is not None:
        stream.graph.connect(stream.messages, JsonLinesSink(out))
    if output.publish is not None:
        from blocks.gnuradio import MessageSocketSink

        publisher = MessageSocketSink(
            output.publish,
            encoding=output.publish_format,
            socket=output.publish_socket,
            keys=runtime.keys,
            insecure=runtime.insecure,
        )
        stream.graph.connect(stream.messages, publisher)


def _outcome(stream: Stream, report: Report, warnings: Sequence[str] = ()) -> Outcome:
    return Outcome(
        stream.completed(report),
        stream.receiver,
        stream.scorer.score if stream.scorer else None,
        simulated=stream.transmitter is not None,
        scored_by_frame=isinstance(stream.scorer, TruthScorer) and not stream.scorer.blind,
        source_warnings=warnings,
    )


def _save_report(outcome: Outcome, path: Path | None) -> None:
    if path == STANDARD_STREAM:
        print(outcome.to_json())
    elif path is not None:
        try:
            path.write_text(outcome.to_json() + "\n", encoding="utf-8")
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None


def _save_what_there_is(stream: Stream, path: Path | None) -> None:
    """After a failure. One that came before the first slot leaves an older report alone."""
    with contextlib.suppress(OSError, RuntimeError):
        outcome = _outcome(stream, stream.graph.snapshot())
        if outcome.report.slots:
            _save_report(outcome, path)
