"""Whole flowgraphs against the clock, through the command line.

Run `python -m benchmarks.real_time [paced|workers|rates]` on a quiet machine. It needs Linux.
"""

import argparse
import json
import math
import subprocess
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.processes import URASDR, simulate, watch
from txsim import PRESETS


@dataclass(frozen=True)
class Replay:
    """A capture of distinct frames, played in a loop."""

    preset: str
    users: int
    ebn0_db: float
    frames: int = 100
    faults: str = ""  # of the simulated radio

    def record(self, folder: Path) -> list[object]:
        """The arguments that replay it."""
        settings = f"--preset {self.preset} --users {self.users} --ebn0 {self.ebn0_db} --frames {self.frames}"
        meta = simulate(
            folder / "capture.sigmf-meta", *settings.split(), *self.faults.split(), "--format", "ci16"
        )
        return [meta, "--truth", meta.with_suffix(".truth.jsonl")]

    def __str__(self) -> str:
        return f"{self.preset}, {self.users} users, {self.ebn0_db:g} dB {self.faults}".strip()


LIGHT = Replay("long", 100, -11, frames=300)
ROUGH_RADIO = (
    "--samples-per-symbol 4 --start 700.3 --carrier-offset 0.004 --clock-drift 20 --gain-spread 3 --dc 0.5"
)
PACED = [
    (LIGHT, 500_000, ""),
    (Replay("long", 500, -10), 100_000, ""),
    (Replay("short", 400, -12), 100_000, ""),
    (Replay("single", 200, 6), 100_000, ""),
    (LIGHT, 100_000, "--layout processes"),
    # A loop would break the timing, so this capture lasts for the whole run: 2.4 GB for 30 seconds.
    (Replay("long", 100, -11, faults=ROUGH_RADIO), 100_000, ""),
]
# Users and Eb/N0, about 2 dB above what the joint receiver needs.
OPERATING_POINTS = {"long": (100, -11), "long-msug": (100, -8.5), "short": (400, -12), "single": (200, 6)}


def summary(reports: list[dict[str, Any]], frame_ms: float) -> str:
    """Medians over the runs, but for the slots, which are totals."""
    slots, dropped, reduced = (
        sum(report[key] for report in reports) for key in ("slots", "dropped_slots", "reduced_slots")
    )
    p50, p99, most = (
        median(report["latency_ms"][key] for report in reports) for key in ("p50", "p99", "max")
    )
    cores = median(report["cpu_seconds"] / report["seconds"] for report in reports)
    return (
        f"{dropped} of {slots:,} slots dropped, {reduced} at less effort; "
        f"PUPE {median(report['pupe'] for report in reports):.4f}; {cores:.2f} cores; "
        f"latency p50 {p50:.1f}, p99 {p99:.1f} ({p99 / frame_ms:.2f} frames), max {most:.1f} ms"
    )


def paced(folder: Path, seconds: float, runs: int) -> None:
    for replay, rate, options in PACED:
        frame_seconds = PRESETS[replay.preset].waveform.frame_length / rate
        frames = math.ceil(seconds / frame_seconds)
        if replay.faults:
            arguments = replace(replay, frames=frames).record(folder)
        else:
            arguments = [*replay.record(folder), "--loop", "--frames", frames]
        reports = [watch("decode", *arguments, "--rate", rate, *options.split())[0] for _ in range(runs)]
        print(
            f"{f'{replay} {options}'.strip()} at {rate:,}:\n  {summary(reports, 1e3 * frame_seconds)}",
            flush=True,
        )
    frames = math.ceil(seconds * 2000 / 30)
    report, memory = watch("run", "--ebn0", -11, "--rate", 100_000, "--receiver", "paper", "--frames", frames)
    early, late = memory[len(memory) // 4], memory[-len(memory) // 10]
    print(f"the paper's receiver and the simulator at 100,000:\n  {summary([report], 30.72)}")
    print(f"  {max(memory):.0f} MB at most; {early:.0f} a quarter of the way in, {late:.0f} near the end")


def workers(folder: Path, seconds: float, runs: int) -> None:
    for replay, frames_each_second in ((LIGHT, 60), (Replay("long", 500, -10), 8)):
        arguments = [*replay.record(folder), "--loop", "--frames", math.ceil(seconds * frames_each_second)]
        pairs = [
            [watch("decode", *arguments, "--workers", count)[0]["frames_per_s"] for count in (1, 2)]
            for _ in range(runs)
        ]
        one, two = (median(column) for column in zip(*pairs, strict=True))
        ratio = median(second / first for first, second in pairs)
        print(
            f"{replay}: {one:.0f} frames/s with one worker, {two:.0f} with two, {ratio:.2f} times", flush=True
        )


def rates(folder: Path, seconds: float, runs: int) -> None:
    for name in PRESETS:
        replay = Replay(name, *OPERATING_POINTS.get(name, OPERATING_POINTS[name.partition("-")[0]]))
        capture, each_run = str(replay.record(folder)[0]), str(seconds / 15)
        command = [*URASDR, "profile", capture, "--seconds", each_run, "--report", "-"]
        profiles = [
            json.loads(subprocess.run(command, capture_output=True, check=True).stdout) for _ in range(runs)
        ]
        print(
            f"{replay}: {median(each['highest_rate'] or 0 for each in profiles):,.0f} symbols/s sustained",
            flush=True,
        )


PARTS = {"paced": paced, "workers": workers, "rates": rates}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="by default, all of them")
    parser.add_argument(
        "--seconds", type=float, default=30, help="of each paced run; the others scale with it"
    )
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as folder:
        for name in [options.part] if options.part else PARTS:
            PARTS[name](Path(folder), options.seconds, options.runs)


if __name__ == "__main__":
    main()
