"""What captures and live streams cost: a large file against a small one, the readers, and an idle `listen`.

Run `python -m benchmarks.captures [scaling|readers|idle]`. It needs Linux's /proc, and `scaling` needs
room for the large file in the temporary folder.
"""

import argparse
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from blocks.captures import CaptureSource
from blocks.formats import open_capture

URASDR = [sys.executable, "-m", "flowgraphs.cli"]
SLOT, REAL_TIME = 1024, 25e6  # `long` at 500,000 symbols a second
FRAMES = 20  # simulated, and then repeated


def family(pid: int) -> Iterator[Path]:
    """The /proc folders of a process and all its descendants."""
    yield (folder := Path(f"/proc/{pid}"))
    for children in folder.glob("task/*/children"):
        for child in children.read_text().split():
            yield from family(int(child))


def resident_mb(pid: int) -> float:
    pages = sum(int((folder / "statm").read_text().split()[1]) for folder in family(pid))
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def cpu_seconds(pid: int) -> float:
    fields = [(folder / "stat").read_text().rpartition(")")[2].split() for folder in family(pid)]
    return sum(int(each[11]) + int(each[12]) for each in fields) / os.sysconf("SC_CLK_TCK")


def simulate(folder: Path, format: str) -> Path:
    meta = folder / f"{format}.sigmf-meta"
    options = ["--users", "100", "--ebn0", "-11", "--frames", str(FRAMES), "--format", format]
    subprocess.run([*URASDR, "simulate", meta, *options], check=True, capture_output=True)
    return meta


def decode(meta: Path) -> tuple[float, float, dict]:
    """The seconds, the peak memory of all processes together, and the report."""
    report, peak, began = meta.with_name("report.json"), 0.0, time.perf_counter()
    with subprocess.Popen(
        [*URASDR, "decode", meta, "--out", os.devnull, "--report", report, "-q"]
    ) as process:
        while process.poll() is None:
            with suppress(OSError):  # a process ended while it was measured
                peak = max(peak, resident_mb(process.pid))
            time.sleep(0.1)
    if process.returncode:
        raise SystemExit("the decode failed")
    return time.perf_counter() - began, peak, json.loads(report.read_text())


def scaling(folder: Path, small_mb: float) -> None:
    meta = simulate(folder, "ci16")
    decode(meta)  # compiles
    data = meta.with_suffix(".sigmf-data")
    part = data.read_bytes()
    copies, results = max(1, round(small_mb * 1e6 / len(part))), []
    for factor in (1, 10):
        with data.open("wb") as file:
            for _ in range(factor * copies):
                file.write(part)
        seconds, peak, report = decode(meta)
        results.append((seconds, report["frames"] / report["frames_per_s"], peak))
        size = data.stat().st_size / 1e6
        print(f"{size:6,.0f} MB: {seconds:6.1f} s, {peak:5.0f} MB resident, {report['decoded']:,} messages")
    whole, running, memory = (large / small for small, large in zip(*results, strict=True))
    print(f"10× the file: {whole:.1f}× the time ({running:.1f}× without start-up), {memory:.2f}× the memory")


def readers(folder: Path) -> None:
    cases = {f"SigMF {format}": open_capture(simulate(folder, format)) for format in ("ci16", "cf32")}
    samples = cases["SigMF cf32"].read(0, FRAMES * 3 * SLOT)
    for antenna, column in enumerate(samples.T):
        column.copy().tofile(folder / f"ch{antenna}.cf32")
    cases["a file for each antenna"] = open_capture(list(folder.glob("ch*.cf32")))
    for name, capture in cases.items():
        source = CaptureSource(capture, chunk=SLOT, loop=True, frame_length=3 * SLOT)
        began = time.process_time()
        count = sum(packet.samples.size for packet in source.packets(25 * FRAMES) if packet)
        share = (time.process_time() - began) / count * REAL_TIME
        print(f"{name:<24} {share:5.1%} of a core at {REAL_TIME:,.0f} samples a second")


def idle(seconds: float = 10) -> None:
    with socket.socket() as silent:  # holds a port at which nothing answers
        silent.bind(("127.0.0.1", 0))
        command = [*URASDR, "listen", f"tcp://127.0.0.1:{silent.getsockname()[1]}"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            assert process.stderr is not None
            process.stderr.readline()  # that no samples have come, by when start-up is over
            before = cpu_seconds(process.pid)
            time.sleep(seconds)
            print(f"An idle listen: {(cpu_seconds(process.pid) - before) / seconds:.1%} of a core")
            process.terminate()
            process.communicate()


def main() -> None:
    parts = ("scaling", "readers", "idle")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="by default, all of them")
    parser.add_argument("--small-mb", type=float, default=400, help="the large file is ten times this")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.part in (None, "readers"):
            readers(Path(folder))
        if arguments.part in (None, "idle"):
            idle()
        if arguments.part in (None, "scaling"):
            scaling(Path(folder), arguments.small_mb)


if __name__ == "__main__":
    main()
