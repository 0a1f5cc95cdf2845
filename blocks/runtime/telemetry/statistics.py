"""Adds up what the stages measure, in memory that does not grow with the run."""

import bisect
import itertools
import logging
import math
import threading
import time
from collections import Counter
from typing import Any

import numpy as np

from blocks.runtime import slots
from blocks.runtime.block import Packet
from blocks.runtime.report import Arrival, BlockReport, Call, Report
from blocks.runtime.slots import SlotOutcome, SlotPosition
from blocks.runtime.telemetry import meter
from blocks.runtime.transport.messages import Readings, Wiring

MAX_TRACED = 200_000  # calls, and slots
_WARN_EVERY = 10.0
_SMALLEST = 1e-6  # seconds in the histogram's first bin
_STEP = math.log(1.01)
_BINS = 2600  # reaches past a day

log = logging.getLogger(__name__)


class SlotCounts:
    """What has become of the slots of a stream."""

    def __init__(self) -> None:
        self.dropped: Counter[str] = Counter()
        self._rounds: Counter[int] = Counter()
        self._decodes: Counter[int] = Counter()
        self._totals = dict.fromkeys(("frames", "slots", "decoded", "reduced_slots", "refused_words"), 0)
        self._last_frame: int | None = None

    def add(
        self, position: SlotPosition | None, outcome: SlotOutcome | None, dropped: str, reduced: bool = False
    ) -> None:
        """A user's loop may take packets that have no position, and may give no outcome."""
        totals = self._totals
        totals["slots"] += 1
        if position and position.frame != self._last_frame:
            totals["frames"] += 1
            self._last_frame = position.frame
        if dropped:
            self.dropped[dropped] += 1
        elif outcome:
            totals["decoded"] += len(outcome.payloads)
            totals["reduced_slots"] += reduced
            totals["refused_words"] += int(outcome.refused)
            self._rounds[int(outcome.rounds)] += 1
            self._decodes[int(outcome.decodes)] += 1

    def figures(self, seconds: float) -> dict[str, Any]:
        """The fields of a report that are about slots."""
        return self._totals | {
            "dropped_slots": self.dropped.total(),
            "dropped": dict(self.dropped),
            "frames_per_s": _ratio(self._totals["frames"], seconds),
            "rounds": dict(sorted(self._rounds.items())),
            "decodes": dict(sorted(self._decodes.items())),
        }


class Statistics:
    """Any thread may add to it, or ask it for a report."""

    def __init__(self, wiring: Wiring, layout: str, trace: bool) -> None:
        self.workers = 0
        self._wiring, self._layout, self._trace = wiring, layout, trace
        self._lock = threading.Lock()
        self._began: tuple[float, float] | None = None  # on the clock, and in CPU time
        self._ended: tuple[float, float] | None = None
        self._table = np.zeros((len(wiring.names), len(meter.COLUMNS)))
        self._child_cpu = 0.0
        self._counters: Counter[str] = Counter()
        self._slots = SlotCounts()
        self._warned = -_WARN_EVERY
        self._latency = Histogram()
        self._spans: list[tuple[str, np.ndarray]] = []
        self._traced = 0
        self._arrivals: list[Arrival] = []

    def start_clock(self) -> None:
        self._began = time.monotonic(), time.process_time()

    def stop_clock(self) -> None:
        self._ended = self._ended or (time.monotonic(), time.process_time())

    def add(self, readings: Readings) -> None:
        with self._lock:
            depths = np.maximum(self._table[:, meter.DEPTH], readings.table[:, meter.DEPTH])
            self._table += readings.table
            self._table[:, meter.DEPTH] = depths
            self._child_cpu += readings.cpu_seconds
            if readings.counters:
                self._counters.update(readings.counters)
            if readings.spans.size and self._traced < MAX_TRACED:
                self._spans.append((readings.lane, readings.spans))
                self._traced += len(readings.spans)

    def count(self, name: str, amount: int = 1) -> None:
        with self._lock:
            self._counters[name] += amount

    def count_refusal(self) -> None:
        self.count(meter.REFUSED)

    def count_wait(self, block: int, admitted: float, depth: int) -> None:
        """Note that a job leaves the queue at the gate."""
        with self._lock:
            row = self._table[block]
            row[meter.WAIT_SECONDS] += time.monotonic() - admitted
            row[meter.DEPTH] = max(row[meter.DEPTH], depth)

    def count_job(
        self, position: SlotPosition | None, outcome: SlotOutcome | None, dropped: str, reduced: bool
    ) -> None:
        """Note that a job leaves the loop."""
        with self._lock:
            self._slots.add(position, outcome, dropped, reduced)
        if dropped == slots.OVERLOAD and time.monotonic() - self._warned >= _WARN_EVERY:
            self._warned = time.monotonic()
            log.warning(
                "the receiver cannot keep up, and is dropping slots (%d so far)", self._slots.dropped[dropped]
            )

    def count_arrival(self, packet: Packet) -> None:
        """Note that the sink has taken a packet."""
        if isinstance(packet, SlotOutcome) and packet.position.due and not packet.dropped:
            now, position = time.monotonic(), packet.position
            with self._lock:
                self._latency.add(now - position.due)
                if self._trace and self._began and len(self._arrivals) < MAX_TRACED:
                    self._arrivals.append(
                        Arrival(now - self._began[0], now - position.due, position.frame, position.slot)
                    )

    def report(self, ended: str) -> Report:
        now = self._ended or (time.monotonic(), time.process_time())
        began = self._began or now
        seconds, traced = now[0] - began[0], ended != "running"
        with self._lock:
            p50, p99 = self._latency.percentiles(50, 99)
            return Report(
                ended=ended,
                layout=self._layout,
                workers=self.workers,
                seconds=seconds,
                cpu_seconds=now[1] - began[1] + self._child_cpu,
                **self._slots.figures(seconds),
                latency_ms={"p50": 1e3 * p50, "p99": 1e3 * p99, "max": 1e3 * self._latency.largest},
                counters=dict(sorted(self._counters.items())),
                blocks=[self._block_report(block, seconds) for block in range(len(self._table))],
                calls=self._calls(began[0]) if traced else [],
                arrivals=list(self._arrivals) if traced else [],
            )

    def _block_report(self, block: int, elapsed: float) -> BlockReport:
        names = self._wiring.names
        calls, seconds, cpu_seconds, wait_seconds, depth = self._table[block].tolist()
        return BlockReport(
            name=names[block],
            calls=int(calls),
            seconds=seconds,
            cpu_seconds=cpu_seconds,
            share=_ratio(cpu_seconds, float(self._table[:, meter.CPU_SECONDS].sum())),
            calls_per_s=_ratio(calls, cpu_seconds),
            queue_wait_ms=1e3 * _ratio(wait_seconds, calls),
            queue_depth=_ratio(wait_seconds, elapsed),  # Little's law
            queue_depth_max=int(depth),
            in_loop=block in self._wiring.loop,
            feeds=[names[target] for targets in self._wiring.targets[block].values() for target in targets],
        )

    def _calls(self, began: float) -> list[Call]:
        names = self._wiring.names
        return [
            Call(lane, names[int(block)], start - began, seconds, int(sequence))
            for lane, spans in self._spans
            for block, start, seconds, sequence in spans.tolist()
        ]


def _ratio(amount: float, whole: float) -> float:
    return amount / whole if whole > 0 else 0.0


class Histogram:
    """Bins that are 1% wide. A percentile is its bin's upper edge, so it is never understated."""

    def __init__(self) -> None:
        self.count = 0
        self.largest = 0.0
        self._bins = [0] * _BINS

    def add(self, seconds: float) -> None:
        index = math.ceil(math.log(max(seconds, _SMALLEST) / _SMALLEST) / _STEP)
        self._bins[min(index, _BINS - 1)] += 1
        self.count += 1
        self.largest = max(self.largest, seconds)

    def percentiles(self, *percents: float) -> list[float]:
        totals = list(itertools.accumulate(self._bins))
        bins = (bisect.bisect_left(totals, totals[-1] * percent / 100) for percent in percents)
        return [min(_SMALLEST * math.exp(index * _STEP), self.largest) for index in bins]
