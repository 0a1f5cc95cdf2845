"""A child's channel to the process that started it, for logs, readings and failures."""

import logging
import os
import threading
import traceback
from pathlib import Path
from typing import Any

from blocks.runtime.errors import BlockError
from blocks.runtime.transport.messages import Failure, Log
from blocks.runtime.transport.sockets import CREDITED_DEPTH, Network, Outbox
from txsim._support.errors import InputError


class ControlChannel(logging.Handler):
    def __init__(self, name: str, folder: Path, parent: int, address: str, token: bytes) -> None:
        super().__init__()
        self.role, self.folder = name, folder
        self.network = Network(token)
        self._parent = parent
        self._outbox = Outbox(self.network, address, CREDITED_DEPTH)
        self._sending = threading.Lock()

    def tell(self, message: Any) -> None:
        self.leave_if_orphaned()
        with self._sending:
            self._outbox.send(message)

    def emit(self, record: logging.LogRecord) -> None:
        self.tell(Log(record.name, record.levelno, self.format(record)))

    def tell_failure(self, error: Exception) -> None:
        details = "".join(traceback.format_exception(error))
        if isinstance(error, InputError):
            self.tell(Failure(self.role, self.role, str(error), details, bad_input=True))
        elif isinstance(error, BlockError):
            self.tell(Failure(self.role, error.block, error.reason, details, bad_input=False))
        else:
            self.tell(
                Failure(self.role, self.role, f"{type(error).__name__}: {error}", details, bad_input=False)
            )

    def leave_if_orphaned(self) -> None:
        """For the case that the watcher was killed along with the parent."""
        if os.getppid() != self._parent:
            os._exit(1)


def raised(failure: Failure) -> Exception:
    """The exception that stands for a child's, in the parent."""
    error = InputError(failure.reason) if failure.bad_input else BlockError(failure.block, failure.reason)
    error.add_note(f"In a child process:\n{failure.traceback}")
    return error


def relay(record: Log) -> None:
    logging.getLogger(record.logger).log(record.level, "%s", record.text)
