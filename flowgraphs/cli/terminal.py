"""What commands say on standard error. Text from files and peers is shown, and never obeyed."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator

_PACKAGES = ("txsim", "rxchain", "blocks", "flowgraphs")
_COMPILING = "txsim.compiling"  # each process that compiles logs a notice here


def say(text: str) -> None:
    """One line on standard error. If that is closed or full, the run goes on without it."""
    with contextlib.suppress(OSError):
        print(printable(text), file=sys.stderr, flush=True)


def warn(text: str) -> None:
    say(f"warning: {text}")


def error(text: str) -> None:
    say(f"error: {text}")


def printable(text: str) -> str:
    """The text with its control characters spelt out."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def discard_unwritten_output() -> None:
    """If standard output is what failed, keep Python from trying it again, noisily, at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def show_events() -> None:
    """Log ordinary events as well as warnings, each with its time."""
    for package in _PACKAGES:
        logging.getLogger(package).setLevel(logging.INFO)


@contextlib.contextmanager
def logging_to_stderr() -> Iterator[None]:
    handler = _Handler()
    loggers = [logging.getLogger(package) for package in _PACKAGES]
    for logger in loggers:
        logger.addHandler(handler)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeHandler(handler)
            logger.setLevel(logging.NOTSET)


class _Handler(logging.Handler):
    _told_of_compiling = False

    def emit(self, record: logging.LogRecord) -> None:
        if record.name == _COMPILING:
            if not self._told_of_compiling:
                say(record.getMessage())
            self._told_of_compiling = True
            return
        text = f"{record.levelname.lower()}: {record.getMessage()}"
        if logging.getLogger(record.name).isEnabledFor(logging.INFO):
            text = f"{logging.Formatter().formatTime(record, '%Y-%m-%dT%H:%M:%S%z')} {text}"
        say(text)
