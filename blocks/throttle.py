"""Paces a simulation or a replay like a radio."""

import logging
import math
import threading
import time
from collections.abc import Iterator

from blocks.packets import Samples
from blocks.runtime.block import Block, Output
from txsim._support.errors import InputError

_MAX_LAG = 2.0  # seconds

log = logging.getLogger(__name__)


class Throttle(Block):
    """Gives out samples no sooner than a radio would, and marks each run with the time that it was due.

    `rate` is in samples a second. The stream is cut at the indices `offset + k·chunk`: with a slot's
    length and start, each slot leaves with its last sample. The clock starts with the first packet.

    If the blocks before it fall two seconds behind, the clock is put back so that latency stays bounded,
    and the time lost is counted as `source_lag_ms`.
    """

    accepts = (Samples,)
    samples = Output(Samples)
    local = True
    live = True

    def __init__(self, rate: float, chunk: float, offset: int = 0) -> None:
        if not 0 < rate < math.inf:
            raise InputError(f"the rate must be positive and finite, not {rate}")
        if not 1 <= chunk < math.inf:
            raise InputError(f"the throttle's chunk must be at least one sample, not {chunk}")
        self.rate, self.chunk, self.offset = rate, chunk, offset
        self._epoch: float | None = None  # when sample 0 was due
        self._lag = 0.0
        self._released = threading.Event()

    def work(self, packet: Samples) -> Iterator[Samples]:
        if self._epoch is None:
            self._epoch = time.monotonic() - packet.start / self.rate
        start, end = packet.start, packet.start + len(packet.samples)
        while start < end:
            chunks = (start + 0.5 - self.offset) // self.chunk + 1
            stop = min(end, max(start + 1, round(self.offset + chunks * self.chunk)))
            due = self._wait_until(self._epoch + self._lag + stop / self.rate)
            yield Samples(
                start=start, samples=packet.samples[start - packet.start : stop - packet.start], due=due
            )
            start = stop

    def interrupt(self) -> None:
        self._released.set()

    def counters(self) -> dict[str, int]:
        return {"source_lag_ms": round(1e3 * self._lag)}

    def _wait_until(self, due: float) -> float:
        early = due - time.monotonic()
        if early > 0 and self._released.wait(early):
            return time.monotonic()
        if early < -_MAX_LAG:
            if not self._lag:
                log.warning(
                    "the source cannot make %g samples a second, so the stream runs slower", self.rate
                )
            self._lag -= early
            return due - early
        return due
