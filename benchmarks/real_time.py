"""Paced replays of captures against the clock, through the command line: `long`, with 50 antennas.

    python -m benchmarks.real_time             the table of targets, in about 3 minutes
    python -m benchmarks.real_time 1 4         only these rows
    python -m benchmarks.real_time --plot      the Eb/N0 that each rate needs, in about 5 minutes

It needs Linux and a quiet machine. Latency is that of every slot from the stream's first sample on, so it
includes the front end's start, and leaves out launch and compilation.
"""

import argparse
import functools
import math
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.processes import simulate, watch
from txsim import PRESETS

FRAME_LENGTH = PRESETS["long"].waveform.frame_length
FIGURE = Path("docs/figures/real-time.png")
MESSAGES = 15_000  # distinct ones in a capture, which is played in a loop
OWN_OFFSETS = "--samples-per-symbol 2 --user-carrier-offset 0.002 --user-timing-offset 4"


@dataclass(frozen=True)
class Target:
    """No slot may be dropped, either."""

    users: int
    ebn0_db: float
    rate: int  # symbols a second
    pupe: float
    p99_frames: float
    options: str = ""  # of the simulation
    remark: str = ""


TARGETS = [
    Target(100, -11, 1_000_000, 0.01, 10),
    Target(100, -11, 500_000, 0.01, 3),
    Target(100, -12.7, 500_000, 0.05, 20),
    Target(500, -10, 100_000, 0.01, 3),
    Target(500, -11.5, 100_000, 0.05, 8),
    Target(800, -9, 100_000, 0.05, 8),
    Target(100, -11, 100_000, 0.03, 5, OWN_OFFSETS, "own offsets"),
    Target(100, -11, 1_500_000, 0.01, 10, remark="an aim"),
    Target(100, -11, 250_000, 0.03, 5, OWN_OFFSETS, "own offsets; an aim"),
]

PLOT_PUPE = 0.05
PLOT_STEP_DB = 0.5
# For each number of users: the Eb/N0 at which the search starts, and the rates.
CURVES = {
    100: (-13.0, (100_000, 250_000, 500_000, 1_000_000, 1_500_000)),
    500: (-12.0, (50_000, 100_000, 200_000, 400_000)),
}
_MOST_STEPS = 6  # at one rate; if that much more signal does not help, the rate cannot be held


@functools.cache
def capture(folder: Path, users: int, ebn0_db: float, options: str) -> Path:
    settings = f"--users {users} --ebn0 {ebn0_db} --frames {MESSAGES // users} --format ci16 {options}"
    return simulate(Path(tempfile.mkdtemp(dir=folder), "capture.sigmf-meta"), *settings.split())


def replay(meta: Path, rate: int, seconds: float) -> tuple[dict[str, Any], float]:
    """The report, and the most memory that all processes held, in MB."""
    frames, truth = math.ceil(seconds * rate / FRAME_LENGTH), meta.with_suffix(".truth.jsonl")
    report, memory = watch("decode", meta, "--truth", truth, "--loop", "--frames", frames, "--rate", rate)
    return report, max(memory)


def faults(report: dict[str, Any], pupe: float, p99_frames: float = math.inf, rate: int = 1) -> list[str]:
    """What a replay fell short in."""
    checks = {
        "rate": report["counters"].get("source_lag_ms") or report["dropped_slots"],
        "PUPE": report["pupe"] > pupe,
        "latency": report["latency_ms"]["p99"] > 1e3 * p99_frames * FRAME_LENGTH / rate,
    }
    return [name for name, failed in checks.items() if failed]


def table(folder: Path, rows: list[int], seconds: float) -> None:
    titles = "Row | Users | Eb/N0, dB | Symbols/s | Slots dropped | Reduced | PUPE (at most) | False"
    print(f"| {titles} | p50, frames | p99, frames (at most) | Cores | MB | Target |\n{'|---' * 13}|")
    for row in rows:
        target = TARGETS[row - 1]
        meta = capture(folder, target.users, target.ebn0_db, target.options)
        report, memory = replay(meta, target.rate, seconds)
        p50, p99 = (report["latency_ms"][key] / 1e3 * target.rate / FRAME_LENGTH for key in ("p50", "p99"))
        missed = faults(report, target.pupe, target.p99_frames, target.rate)
        cells = [
            row,
            f"{target.users} ({target.remark})" if target.remark else target.users,
            f"{target.ebn0_db:g}",
            f"{target.rate:,}",
            f"{report['dropped_slots']:,} of {report['slots']:,}",
            f"{report['reduced_slots'] / report['slots']:.0%}",
            f"{report['pupe']:.4f} ({target.pupe})",
            report["false"],
            f"{p50:.1f}",
            f"{p99:.1f} ({target.p99_frames})",
            f"{report['cpu_seconds'] / report['seconds']:.2f}",
            f"{memory:.0f}",
            f"missed: {', '.join(missed)}" if missed else "met",
        ]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


def required(
    run: Callable[[float, int], dict[str, Any]], ebn0_db: float, rates: tuple[int, ...]
) -> Iterator[tuple[int, float]]:
    """Each rate that is held, with its Eb/N0. `run` gives the report of an Eb/N0 and a rate.

    The search walks a grid from where the last rate left it, until one step holds and the one below does not.
    """
    for rate in rates:
        below = above = None
        for _ in range(_MOST_STEPS):
            report = run(ebn0_db, rate)
            if faults(report, PLOT_PUPE):
                below = report
            else:
                above, held_db = report, ebn0_db
            if below and above:
                break
            ebn0_db += PLOT_STEP_DB if below else -PLOT_STEP_DB
        if not (below and above):
            return
        ebn0_db, back = held_db, 0.0
        if faults(below, PLOT_PUPE) == ["PUPE"] and above["pupe"]:
            back = math.log(PLOT_PUPE / above["pupe"]) / math.log(below["pupe"] / above["pupe"])
        yield rate, held_db - back * PLOT_STEP_DB


def plot(folder: Path, path: Path, seconds: float) -> None:
    from matplotlib.figure import Figure

    def run(users: int, ebn0_db: float, rate: int) -> dict[str, Any]:
        return replay(capture(folder, users, ebn0_db, ""), rate, seconds)[0]

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for users, (start_db, rates) in CURVES.items():
        points = dict(required(functools.partial(run, users), start_db, rates))
        for rate in rates:
            found = f"{points[rate]:.2f} dB" if rate in points else "not held"
            print(f"{users} users at {rate:,} symbols/s: {found}", flush=True)
        axes.semilogx(list(points), list(points.values()), "o-", label=f"{users} users")
    ticks = (50_000, 100_000, 200_000, 500_000, 1_000_000, 2_000_000)
    axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.set_xticks([], minor=True)
    axes.set_xlabel("Rate held with no slot dropped, symbols a second")
    axes.set_ylabel(f"Eb/N0 for a PUPE of {PLOT_PUPE}, dB")
    axes.set_title("Sensitivity in real time: long, 50 antennas")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", type=int, help=f"from 1 to {len(TARGETS)}; by default, all")
    parser.add_argument("--plot", nargs="?", type=Path, const=FIGURE, help=f"draw it, by default to {FIGURE}")
    parser.add_argument("--seconds", type=float, help="of each replay: 10 for the table, and 3 for the plot")
    options = parser.parse_args(arguments)
    every_row = list(range(1, len(TARGETS) + 1))
    if not set(options.rows) <= set(every_row):
        parser.error(f"the rows are numbered from 1 to {len(TARGETS)}")
    with tempfile.TemporaryDirectory() as folder:
        if options.plot:
            plot(Path(folder), options.plot, options.seconds or 3)
        else:
            table(Path(folder), options.rows or every_row, options.seconds or 10)


if __name__ == "__main__":
    main()
