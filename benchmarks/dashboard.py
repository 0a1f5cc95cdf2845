"""What the dashboard costs the receiver, with a browser that watches and with browsers that have stalled.

Run `python -m benchmarks.dashboard`, which needs Linux and Chromium. It replays 100 users at 50 antennas in
real time. The cases take turns, and the figures are of the receiver's own process, which serves the page.
`python -m benchmarks.dashboard --screenshot docs/figures/dashboard.png` takes the manual's picture.
"""

import argparse
import contextlib
import json
import os
import random
import signal
import socket
import statistics
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.browser import browser_page
from benchmarks.processes import URASDR, simulate

RATE = 100_000  # symbols a second
Viewer = Callable[[int], contextlib.AbstractContextManager[object]]


@contextlib.contextmanager
def watching(port: int) -> Iterator[None]:
    with browser_page() as page:
        page.goto(f"http://127.0.0.1:{port}/")
        page.wait_for_selector("#status.live")
        yield
        assert page.locator("#status.live").count()


@contextlib.contextmanager
def stalled(port: int) -> Iterator[None]:
    """A page whose script is stuck, and eight connections that ask for everything and read nothing."""
    with browser_page() as page, contextlib.ExitStack() as connections:
        page.goto(f"http://127.0.0.1:{port}/")
        page.wait_for_selector("#status.live")
        debugger = page.context.new_cdp_session(page)
        debugger.send("Debugger.enable")
        debugger.send("Debugger.pause")
        for _ in range(8):
            connection = connections.enter_context(socket.socket())
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            connection.connect(("127.0.0.1", port))
            connection.sendall(b"GET /state HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
        yield


CASES: dict[str, Viewer | None] = {
    "no dashboard": None,
    "no browser": contextlib.nullcontext,
    "an open page": watching,
    "stalled browsers": stalled,
}


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextlib.contextmanager
def replaying(capture: Path, *options: object) -> Iterator[int]:
    """The process of a replay whose stream has begun. It leaves report.json beside the capture."""
    command = [*URASDR, "decode", capture, "--loop", "--out", os.devnull, "--log-interval", 1, *options]
    command += ["--report", capture.with_name("report.json")]
    with subprocess.Popen(list(map(str, command)), stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr is not None
        try:
            if not any("slots dropped" in line for line in process.stderr):
                raise SystemExit("the replay did not start")
            yield process.pid
        finally:
            process.send_signal(signal.SIGINT)
            process.communicate()


def usage(process: int) -> tuple[float, float]:
    """CPU seconds and resident megabytes, without the workers."""
    fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
    seconds = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    return seconds, int(fields[21]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def measure(capture: Path, viewer: Viewer | None, seconds: float) -> tuple[float, float, int]:
    """The part of a core, the growth of memory in megabytes, and the slots dropped by overload."""
    port = free_port()
    with (
        replaying(capture, "--rate", RATE, *(["--dashboard", port] if viewer else [])) as process,
        viewer(port) if viewer else contextlib.nullcontext(),
    ):
        time.sleep(2)
        before = usage(process)
        time.sleep(seconds)
        after = usage(process)
    dropped = json.loads(capture.with_name("report.json").read_text())["dropped"]
    return (after[0] - before[0]) / seconds, after[1] - before[1], dropped.get("overload", 0)


def compare(folder: Path, seconds: float, turns: int) -> None:
    capture = simulate(folder / "users.sigmf-meta", "--users", 100, "--ebn0", -10, "--frames", 20)
    results = defaultdict(list)
    for _ in range(turns):
        for name, viewer in CASES.items():
            results[name].append(measure(capture, viewer, seconds))
    plain = statistics.median(load for load, _, _ in results["no dashboard"])
    print(f"{'':<17} {'of a core':>9} {'added':>7} {'most MB gained':>15} {'slots dropped':>14}")
    for name, runs in results.items():
        loads, growths, drops = zip(*runs, strict=True)
        load = statistics.median(loads)
        print(f"{name:<17} {load:>9.1%} {load - plain:>+7.1%} {max(growths):>15.1f} {sum(drops):>14}")


def screenshot(folder: Path, path: Path) -> None:
    """Simulated meters, each with its own carrier and timing, as a radio at 868 MHz would record them."""
    draw, port = random.Random(1), free_port()
    readings = (f"{draw.randrange(1000):03} {draw.uniform(12, 28):.1f}°C" for _ in range(1000))
    (folder / "payloads").write_text("\n".join(reading.encode().hex() for reading in readings))
    users = ["--users", 24, "--poisson", "--payloads", folder / "payloads", "--ebn0", -2, "--power-spread", 8]
    users += ["--user-carrier-offset", 0.002, "--user-timing-offset", 4]
    radio = ["--antennas", 16, "--gain-spread", 3, "--samples-per-symbol", 4, "--carrier-offset", 0.001]
    radio += ["--format", "ci16"]
    capture = simulate(folder / "meters.sigmf-meta", "--frames", 200, *users, *radio)
    options = ["--rate", 10_000, "--sample-rate", "40k", "--frequency", "868.1M", "--dashboard", port]
    with replaying(capture, *options), browser_page() as page:
        page.goto(f"http://127.0.0.1:{port}/")
        page.wait_for_timeout(45_000)  # until the waterfall is full
        page.screenshot(path=path, full_page=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="of each turn")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--screenshot", type=Path, metavar="FILE.png")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.screenshot:
            screenshot(Path(scratch), arguments.screenshot)
        else:
            compare(Path(scratch), arguments.seconds, arguments.turns)
