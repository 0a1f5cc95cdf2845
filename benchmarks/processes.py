"""Runs the command line, and reads the memory and CPU time of its processes from Linux's /proc."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

URASDR = [sys.executable, "-m", "flowgraphs.cli"]


def simulate(meta: Path, *options: object) -> Path:
    """Write a capture, and its truth beside it."""
    subprocess.run([*URASDR, "simulate", meta, *map(str, options)], check=True, capture_output=True)
    return meta


def watch(*arguments: object) -> tuple[dict[str, Any], list[float]]:
    """Run a command that streams. Gives its report, and the memory of all its processes twice a second."""
    with tempfile.TemporaryDirectory() as folder:
        report, memory = Path(folder, "report.json"), []
        options = [*map(str, arguments), "--out", os.devnull, "--report", str(report), "--quiet"]
        with subprocess.Popen([*URASDR, *options]) as process:
            while process.returncode is None:
                memory.append(memory_mb(process.pid))
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(0.5)
        if process.returncode:
            raise SystemExit(f"urasdr {' '.join(options)} failed")
        return json.loads(report.read_text()), memory


def memory_mb(parent: int) -> float:
    """Resident memory. Shared pages count in each process that has them."""
    return sum(int(fields[21]) for fields in _family(parent)) * os.sysconf("SC_PAGE_SIZE") / 1e6


def cpu_seconds(parent: int) -> float:
    return sum(int(fields[11]) + int(fields[12]) for fields in _family(parent)) / os.sysconf("SC_CLK_TCK")


def _family(parent: int) -> Iterator[list[str]]:
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            fields = path.read_text().rpartition(")")[2].split()
            if parent in (int(path.parent.name), int(fields[1])):
                yield fields
