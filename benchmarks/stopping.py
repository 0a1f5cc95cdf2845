"""How soon `urasdr run` has exited after a signal, and what an idle `urasdr listen` costs.

Run `python -m benchmarks.stopping`. It needs Linux.
"""

import contextlib
import json
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import zmq

from benchmarks.processes import URASDR, cpu_seconds
from blocks.runtime import LAYOUTS


@contextlib.contextmanager
def streaming(*arguments: str) -> Iterator[subprocess.Popen[str]]:
    """A command that has logged its first line of status."""
    command = [*URASDR, *arguments, "--log-interval", "1"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr is not None
        try:
            if not any("slots dropped" in line for line in process.stderr):
                raise RuntimeError(f"urasdr {' '.join(arguments)} did not start")
            yield process
        finally:
            process.kill()


def time_to_exit(number: signal.Signals, *options: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "report.json")
        with streaming("run", "--forever", "--report", str(path), *options) as process:
            start = time.monotonic()
            process.send_signal(number)
            status = process.wait()
            seconds = time.monotonic() - start
        report = json.loads(path.read_text())
    return f"{seconds:.2f} s, status {status}, {report['dropped_slots']} of {report['slots']} slots dropped"


def idle_load(seconds: float = 10) -> float:
    """The part of a core that `listen` uses, while a sender is connected and silent."""
    with zmq.Context() as context, context.socket(zmq.PUSH) as sender:
        port = sender.bind_to_random_port("tcp://127.0.0.1")
        with streaming("listen", f"tcp://127.0.0.1:{port}", "--antennas", "50") as process:
            before = cpu_seconds(process.pid)
            time.sleep(seconds)
            return (cpu_seconds(process.pid) - before) / seconds


if __name__ == "__main__":
    for layout in LAYOUTS:
        print(f"SIGINT, {layout}: {time_to_exit(signal.SIGINT, '--layout', layout)}")
    print(f"SIGTERM, overloaded: {time_to_exit(signal.SIGTERM, '--users', '800', '--rate', '500000')}")
    print(f"idle listen: {idle_load():.1%} of a core")
