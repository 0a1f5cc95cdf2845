"""`urasdr worker`."""

import contextlib
import signal
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from flowgraphs.cli import terminal
from flowgraphs.cli.options import WaveformOptions, Workers


def worker(
    endpoint: Annotated[str, Argument(help="The address that the receiver was given with --bind.")],
    *,
    workers: Workers = None,
    keys: Annotated[
        Path | None, Option("--keys", metavar="FILE", help="The worker's key file, from `urasdr keygen`.")
    ] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Join a receiver beyond loopback with no keys.")
    ] = False,
    receiver: Annotated[
        str | None,
        Option(
            "--receiver", metavar="NAME", help="joint, paper or your own module:Class. Any other is refused."
        ),
    ] = None,
    expected: WaveformOptions,
) -> None:
    """Lend this machine's cores to a running receiver, and to each that follows it, until stopped.

    The receiver sends its settings. With --preset or --waveform, one that has another waveform is refused.
    """
    from blocks.runtime import serve
    from rxchain.receivers import receiver_class

    terminal.show_events()
    waveform = expected.resolve().waveform if expected != WaveformOptions() else None
    kind = None if receiver is None else receiver_class(receiver)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with contextlib.suppress(KeyboardInterrupt):  # the receiver gives our slots to others
            serve(endpoint, workers=workers, keys=keys, insecure=insecure, waveform=waveform, receiver=kind)
    finally:
        signal.signal(signal.SIGTERM, previous)
