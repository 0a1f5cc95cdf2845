"""How a stream is run, and where its results go."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Annotated

from typer import Option

from blocks.runtime import RunOptions, Sink
from flowgraphs.cli import terminal
from flowgraphs.cli.options.common import Insecure, Quiet, ReportFile, Workers

MQTT_PASSWORD = "URASDR_MQTT_PASSWORD"  # in the environment, since any user can read a command line


@dataclass(frozen=True, kw_only=True)
class RuntimeOptions:
    """Running."""

    layout: Annotated[
        str, Option("--layout", metavar="NAME", help="Where blocks run: workers, threads or processes.")
    ] = RunOptions.layout
    workers: Workers = None
    max_delay: Annotated[
        float, Option("--max-delay", metavar="SECONDS", help="Drop a live slot that has queued this long.")
    ] = RunOptions.max_delay
    hang_timeout: Annotated[
        float, Option("--hang-timeout", metavar="SECONDS", help="Replace a worker that is silent this long.")
    ] = RunOptions.hang_timeout
    quarantine: Annotated[
        Path, Option("--quarantine", metavar="FOLDER", help="Where slots that kill workers are saved.")
    ] = RunOptions.quarantine
    bind: Annotated[
        str | None, Option("--bind", metavar="[HOST:]PORT", help="Let `urasdr worker` join here.")
    ] = None
    keys: Annotated[
        Path | None, Option("--keys", metavar="FILE", help="The receiver's key file, from `urasdr keygen`.")
    ] = None
    insecure: Insecure = False
    metrics: Annotated[
        str | None, Option("--metrics", metavar="[HOST:]PORT", help="Serve Prometheus metrics here.")
    ] = None
    log_interval: Annotated[
        float | None,
        Option("--log-interval", metavar="SECONDS", help="Log events, and the figures so far this often."),
    ] = None

    def run_options(self, *, publishing: bool = False) -> RunOptions:
        """The keys may be for the published messages alone."""
        if self.log_interval is not None:
            terminal.show_events()
        return RunOptions(**asdict(replace(self, keys=None) if publishing and self.bind is None else self))


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    """Output."""

    out: Annotated[
        Path | None,
        Option("--out", metavar="FILE", help="Write the messages here as JSON Lines; - is standard output."),
    ] = None
    append: Annotated[bool, Option("--append", help="Add to the file of --out, and keep what it holds.")] = (
        False
    )
    show_text: Annotated[
        bool, Option("--show-text", help="Also give each payload as text, if it is valid UTF-8.")
    ] = False
    report: ReportFile = None
    estimates: Annotated[
        Path | None, Option("--estimates", metavar="FILE.npz", help="Save each message's channel estimate.")
    ] = None
    dashboard: Annotated[
        str | None, Option("--dashboard", metavar="[HOST:]PORT", help="Serve a live web page here.")
    ] = None
    publish: Annotated[
        str | None, Option("--publish", metavar="[HOST:]PORT", help="Also send the messages out over ZeroMQ.")
    ] = None
    publish_format: Annotated[
        str, Option("--publish-format", metavar="msgpack|pdu", help="pdu suits GNU Radio's message sources.")
    ] = "msgpack"
    publish_socket: Annotated[
        str, Option("--publish-socket", metavar="pub|push", help="push waits for its reader.")
    ] = "pub"
    mqtt: Annotated[
        str | None,
        Option(
            "--mqtt",
            metavar="URL",
            help="Also publish them to mqtt[s]://[USER@]HOST[:PORT][/TOPIC]. "
            f"The password is read from {MQTT_PASSWORD}.",
        ),
    ] = field(default=None, repr=False)
    mqtt_ca: Annotated[
        Path | None, Option("--mqtt-ca", metavar="FILE", help="Trust this authority, and not the system's.")
    ] = None
    mqtt_cert: Annotated[
        Path | None, Option("--mqtt-cert", metavar="FILE", help="The client's certificate and key, as PEM.")
    ] = None
    quiet: Quiet = False


@dataclass(frozen=True, kw_only=True)
class FeedOptions:
    """Feeding GNU Radio or `urasdr listen`."""

    feed: Annotated[
        str | None, Option("--feed", metavar="[HOST:]PORT", help="Send the samples out on a PUSH socket.")
    ] = None
    feed_tags: Annotated[bool, Option("--feed-tags", help="For a source with Pass Tags on.")] = False

    def sinks(self, insecure: bool) -> list[Sink]:
        if self.feed is None:
            return []
        from blocks.gnuradio import GnuRadioSink

        return [GnuRadioSink(self.feed, tags=self.feed_tags, insecure=insecure)]
