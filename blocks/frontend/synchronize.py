"""The block that finds and follows the slots."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict

from blocks.frontend.packets import SlotSymbols
from blocks.frontend.spool import Spool
from blocks.packets import Samples
from blocks.runtime.block import Block, Output
from rxchain.receiver import Receiver
from rxchain.sync import Synchronizer
from rxchain.sync.history import History
from rxchain.sync.lock import TimedSlot
from txsim.pulse import Pulse

logger = logging.getLogger("blocks.frontend")


class Synchronize(Block):
    """Samples → SlotSymbols: matched filtering, acquisition and tracking of slot timing and carrier.

    It confirms a lock with its own calls to the receiver, so it needs no feedback from the loop.
    """

    accepts = (Samples,)
    symbols = Output(SlotSymbols)

    def __init__(
        self,
        receiver: Receiver,
        pulse: Pulse,
        frame_start: int | None = None,
        live: bool = False,
        file_index: Callable[[int], int] = int,
    ) -> None:
        self.synchronizer = Synchronizer(receiver, pulse, frame_start, live, History() if live else Spool())
        self.file_index = file_index
        self._locks = 0

    def warm_up(self) -> None:
        self.synchronizer.searcher.warm_up()

    def work(self, packet: Samples) -> Iterator[SlotSymbols]:
        return self._packets(self.synchronizer.push(packet.start, packet.samples), packet.due)

    def flush(self) -> Iterator[SlotSymbols]:
        return self._packets(self.synchronizer.finish(), 0.0)

    def close(self) -> None:
        self.synchronizer.history.clear()

    def counters(self) -> dict[str, int]:
        synchronizer = self.synchronizer
        counters = asdict(synchronizer.tally) | {"frame_start_misses": int(synchronizer.searcher.misplaced)}
        if (lock := synchronizer.lock) and lock.confirmed:
            counters["carrier_offset_ppm"] = round(1e6 * lock.tracker.timing(lock.next_slot).carrier)
            counters["clock_drift_ppm"] = round(1e6 * lock.tracker.drift)
        return counters

    def _packets(self, slots: Iterable[TimedSlot], due: float) -> Iterator[SlotSymbols]:
        for slot in slots:
            sample = self.file_index(max(slot.sample, 0))
            if self._locks != self.synchronizer.tally.locks:
                self._log_lock(sample)
            start = slot.number * len(slot.symbols)
            yield SlotSymbols(start=start, samples=slot.symbols, due=due, sample=sample, fresh=slot.fresh)

    def _log_lock(self, sample: int) -> None:
        counters = self.counters()
        self._locks = counters["locks"]
        event = "The timing moved; locked again" if counters["locks_lost"] else "Locked"
        logger.info("%s from sample %d, carrier offset %d ppm", event, sample, counters["carrier_offset_ppm"])
