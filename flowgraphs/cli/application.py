"""Finds the command, runs it, and turns whatever goes wrong into one message and an exit status."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from flowgraphs.cli import terminal
from flowgraphs.cli.grouping import SectionedCommand, flatten_groups
from txsim._support.errors import InputError

# Each is the function of that name in the module given.
COMMANDS = {
    "run": ("run", "Stream simulated users through a channel and the receiver."),
    "simulate": ("simulate", "Write a simulated capture, and the truth beside it."),
    "transmit": ("transmit", "Write one device's signal, for a radio to send."),
    "decode": ("decode", "Decode a recording."),
    "listen": ("listen", "Decode a live stream from a radio or GNU Radio."),
    "inspect": ("inspect", "Describe and picture a recording."),
    "explain": ("studies.explain", "Show what the receiver does with one slot, and why it misses users."),
    "sweep": ("studies.sweep", "Measure the error rate (PUPE), or the Eb/N0 that a target requires."),
    "theory": ("studies.theory", "Predict the same from the paper's analysis."),
    "figures": ("studies.figures", "Redraw the paper's figures from our own runs."),
    "profile": ("profile", "Time each block, and find the highest rate sustained."),
    "worker": ("worker", "Lend this machine's cores to a running receiver."),
    "keygen": ("keygen", "Make the keys that protect remote workers."),
}
FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    # Threads slow the small matrices of a slot, and starting them slows the import of NumPy.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        with terminal.logging_to_stderr():
            command = typer.main.get_command(_application(arguments[0]))
            status = command.main(arguments, prog_name="urasdr", standalone_mode=False)
            sys.stdout.flush()
        return status or 0
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    except (BrokenPipeError, SystemExit) as error:
        # A reader that has had enough is no failure, though typer turns it into one.
        if not isinstance(error, BrokenPipeError) and not isinstance(error.__context__, BrokenPipeError):
            raise
        terminal.discard_unwritten_output()
        return 0
    except Exception as error:
        if os.environ.get("URASDR_TRACEBACK"):
            raise
        return _explain(error, arguments[0])


def _application(chosen: str) -> typer.Typer:
    """Only the chosen command's module is imported; the rest are names for the help."""
    application = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    application.callback()(_urasdr)
    for name, (module, summary) in COMMANDS.items():
        function = getattr(import_module(f"{__package__}.{module}"), name) if name == chosen else _misplaced
        application.command(name, cls=SectionedCommand, short_help=summary)(flatten_groups(function))
    return application


def _misplaced() -> None:
    raise InputError("the command must come first, as in `urasdr run --users 100`")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"urasdr {version('urasdr')}")
        raise typer.Exit


def _urasdr(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A real-time software receiver for unsourced random access. Start with `urasdr run`."""


def _explain(error: Exception, command: str) -> int:
    if isinstance(error, InputError):
        terminal.error(str(error))
        return BAD_INPUT
    if hasattr(error, "format_message"):  # the parser's own errors, whose class typer keeps private
        help_command = f"urasdr {command} --help" if command in COMMANDS else "urasdr --help"
        terminal.error(f"{error.format_message()} See `{help_command}`.")
        return BAD_INPUT
    if isinstance(error, OSError):
        terminal.discard_unwritten_output()
        terminal.error(": ".join(str(part) for part in (error.filename, error.strerror or error) if part))
    elif isinstance(error, MemoryError):
        terminal.error("out of memory: use fewer workers, antennas or users")
    elif isinstance(error, RuntimeError):
        terminal.error(str(error))
    else:
        terminal.error(f"unexpected {type(error).__name__}: {error}. Set URASDR_TRACEBACK=1 to see where")
    return FAILED
