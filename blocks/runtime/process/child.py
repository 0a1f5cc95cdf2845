"""The program that every child process runs: `python -m blocks.runtime.process.child NAME PLAN PARENT`."""

import logging
import pickle
import signal
import sys
import time
from pathlib import Path

from blocks.runtime.process.control import ControlChannel
from blocks.runtime.transport.sockets import TICK


def main(name: str, plan: Path, parent: int) -> None:
    # A service manager signals every process at once: stay long enough for the parent to drain.
    signal.signal(signal.SIGTERM, lambda *_: signal.alarm(2))
    for ignored in (signal.SIGINT, signal.SIGTTOU):
        signal.signal(ignored, signal.SIG_IGN)
    if sys.stdout:
        sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    with plan.open("rb") as file:
        control = ControlChannel(name, plan.parent, parent, *pickle.load(file))
        logging.getLogger().addHandler(control)
        logging.getLogger("blocks").setLevel(logging.INFO)
        try:
            pickle.load(file).run(control)
        except Exception as error:
            control.tell_failure(error)
    while True:  # the parent ends this process, once it has all that was sent
        time.sleep(TICK)
        control.leave_if_orphaned()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))
