"""A long paced run with one burst at three times capacity: is memory flat, and is every slot accounted for?

Run `python -m benchmarks.soak`. It takes 20 minutes, needs Linux, and exits with 1 if a check fails.
"""

import argparse
import itertools
import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from statistics import median

from benchmarks.processes import memory_mb
from blocks import DecodedSlot, Flowgraph, Output, Report, Samples, Sink, SlotFramer, Source, connect_loop
from rxchain import JointReceiver
from txsim import PRESETS, Channel, Population, simulate_frame

WAVEFORM = PRESETS["long"].waveform
BURST_LOAD = 3
MOST_GROWTH = 1.05


class Radio(Source):
    """Repeats a few frames at a rate that depends on the time, or flat out with none."""

    samples = Output(Samples)

    def __init__(self, seconds: float, rate_at: Callable[[float], float] | None = None) -> None:
        self.seconds, self.rate_at, self.live = seconds, rate_at, rate_at is not None
        channel = Channel(antennas=50, ebn0_db=-11)
        frames = [simulate_frame(WAVEFORM, Population(100), channel, frame=k, seed=1)[1] for k in range(8)]
        self.slots = [slot for frame in frames for slot in frame.reshape(WAVEFORM.slots, -1, 50)]
        self.given = 0

    def packets(self, frames: int | None = None) -> Iterator[Samples]:
        began = due = time.monotonic()
        for slot in itertools.cycle(self.slots):
            due = due + len(slot) / self.rate_at(due - began) if self.rate_at else time.monotonic()
            if due - began > self.seconds:
                return
            time.sleep(max(0.0, due - time.monotonic()))
            self.given += 1
            yield Samples(start=(self.given - 1) * len(slot), samples=slot, due=due)


class Ledger(Sink):
    """Counts outcomes without the runtime's help."""

    accepts = (DecodedSlot,)

    def __init__(self) -> None:
        self.outcomes: Counter[str] = Counter()
        self.out_of_order = 0
        self.last_drop = 0.0

    def work(self, packet: DecodedSlot) -> None:
        position = packet.position
        self.out_of_order += position.frame * WAVEFORM.slots + position.slot != self.outcomes.total()
        self.outcomes["dropped" if packet.dropped else "decoded"] += 1
        if packet.dropped:
            self.last_drop = position.due


def stream(radio: Radio, ledger: Ledger, progress: Callable[[Report], None] | None = None) -> Report:
    graph, framer = Flowgraph(), SlotFramer(WAVEFORM)
    graph.connect(radio, framer)
    graph.connect(connect_loop(graph, framer, JointReceiver(WAVEFORM)), ledger)
    return graph.run(progress=progress)


def soak(seconds: float, base_rate: float | None, burst_seconds: float) -> bool:
    capacity = stream(Radio(3), Ledger()).frames_per_s * WAVEFORM.frame_length
    base, burst_at = base_rate or capacity / 2, seconds / 3
    print(f"capacity {capacity:,.0f} symbols/s; base rate {base:,.0f}")
    print(f"burst of {BURST_LOAD * capacity:,.0f} for {burst_seconds:g} s, from {burst_at:g} s")
    radio = Radio(seconds, lambda now: BURST_LOAD * capacity if 0 <= now - burst_at < burst_seconds else base)
    ledger, memory = Ledger(), list[tuple[float, float]]()
    print(f"{'s':>6} {'MB':>6} {'slots':>9} {'reduced':>8} {'dropped':>8}")

    def watch(report: Report) -> None:
        if len(memory) < 240 * report.seconds / seconds and report.seconds < seconds:
            memory.append((report.seconds / seconds, memory_mb(os.getpid())))
            if len(memory) % 6 == 0:
                figures = f"{report.slots:9} {report.reduced_slots:8} {report.dropped_slots:8}"
                print(f"{report.seconds:6.0f} {memory[-1][1]:6.0f} {figures}", flush=True)

    report = stream(radio, ledger, watch)
    print(report.summary())
    return judge(radio, ledger, report, memory)


def judge(radio: Radio, ledger: Ledger, report: Report, memory: list[tuple[float, float]]) -> bool:
    quiet_for = time.monotonic() - ledger.last_drop
    before, after, end = (
        median(size for part, size in memory if start <= part < start + 0.15) for start in (0.15, 0.6, 0.85)
    )
    decoded, dropped = ledger.outcomes["decoded"], ledger.outcomes["dropped"]
    peak = max(size for _, size in memory)
    checks = {
        f"{radio.given} slots given = {decoded} decoded + {dropped} dropped, in order": (
            radio.given == decoded + dropped == report.slots
            and dropped == report.dropped_slots
            and not ledger.out_of_order
        ),
        f"MB: {before:.0f} before the burst, {peak:.0f} at most, {after:.0f} after, {end:.0f} at the end": (
            end <= MOST_GROWTH * after
        ),
        "no drop in the last third": quiet_for > radio.seconds / 3,
    }
    for text, passed in checks.items():
        print("pass" if passed else "FAIL", text)
    return all(checks.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1200)
    parser.add_argument("--rate", type=float, help="symbols a second; by default half of capacity")
    parser.add_argument("--burst-seconds", type=float, help="by default 30, or a tenth of a short run")
    arguments = parser.parse_args()
    burst = arguments.burst_seconds or min(30, arguments.seconds / 10)
    sys.exit(0 if soak(arguments.seconds, arguments.rate, burst) else 1)
