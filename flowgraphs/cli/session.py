"""What `run`, `decode` and `listen` do with their graph: add the sinks, run it, and say how it went."""

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from blocks import JsonLinesSink, Report, Sink, TruthScorer
from blocks.messages import MessageFields
from flowgraphs.cli import terminal
from flowgraphs.cli.guard import STANDARD_STREAM, check_outputs
from flowgraphs.cli.options import OutputOptions, RuntimeOptions
from flowgraphs.cli.options.running import MQTT_PASSWORD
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
    outputs = [out, output.report, output.estimates, *outputs]
    if outputs.count(STANDARD_STREAM) > 1:
        raise InputError(
            "only one output can go to standard output: give the others a file, such as --out FILE"
        )
    check_outputs(outputs, [runtime.keys, output.mqtt_ca, output.mqtt_cert, *inputs])
    options = runtime.run_options(publishing=output.publish is not None)
    for sink in _message_sinks(
        out, output, runtime, MessageFields(clock=stream.clock, text=output.show_text)
    ):
        stream.graph.connect(stream.messages, sink)
    told = len(warnings)
    for warning in warnings:
        terminal.warn(warning)
    watched = not output.quiet and not (out == STANDARD_STREAM and sys.stdout.isatty())
    with (
        _saving_estimates(stream, output.estimates),
        _showing_dashboard(stream, output, runtime.insecure, heading),
        progress_line(frames or expected_frames, watched) as show,
    ):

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


def _message_sinks(
    out: Path | None, output: OutputOptions, runtime: RuntimeOptions, fields: MessageFields
) -> Iterator[Sink]:
    if output.append and out in (None, STANDARD_STREAM):
        raise InputError("--append adds to a file: name one with --out FILE")
    if out is not None:
        yield JsonLinesSink(out, append=output.append, fields=fields)
    if output.mqtt is not None:
        from blocks.outputs import MqttSink

        yield MqttSink(
            output.mqtt,
            password=os.environ.get(MQTT_PASSWORD),
            authority=output.mqtt_ca,
            certificate=output.mqtt_cert,
            insecure=runtime.insecure,
            fields=fields,
        )
    elif output.mqtt_ca or output.mqtt_cert:
        raise InputError("--mqtt-ca and --mqtt-cert are for a broker: name one with --mqtt URL")
    if output.publish is not None:
        from blocks.gnuradio import MessageSocketSink

        yield MessageSocketSink(
            output.publish,
            encoding=output.publish_format,
            socket=output.publish_socket,
            keys=runtime.keys,
            insecure=runtime.insecure,
            fields=fields,
        )


@contextlib.contextmanager
def _saving_estimates(stream: Stream, path: Path | None) -> Iterator[None]:
    if path is None:
        yield
        return
    from blocks.outputs import EstimatesSink

    decoder: Any = stream.messages.block
    decoder.estimates = True
    with contextlib.closing(EstimatesSink(path)) as sink:
        stream.graph.connect(stream.messages, sink)
        yield


@contextlib.contextmanager
def _showing_dashboard(stream: Stream, output: OutputOptions, insecure: bool, heading: str) -> Iterator[None]:
    if output.dashboard is None:
        yield
        return
    from flowgraphs.dashboard.server import Dashboard

    dashboard = Dashboard(output.dashboard, stream, lambda: _outcome_so_far(stream), heading, insecure)
    with dashboard.serving():
        if not output.quiet:
            terminal.say(f"The dashboard is at {dashboard.url}")
        yield


def _outcome_so_far(stream: Stream) -> Outcome | None:
    try:
        return _outcome(stream, stream.graph.snapshot())
    except RuntimeError:  # the graph has not been started
        return None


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
    if (outcome := _outcome_so_far(stream)) and outcome.report.slots:
        with contextlib.suppress(OSError):
            _save_report(outcome, path)
