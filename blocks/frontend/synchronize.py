"""The block that finds and follows the slots."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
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
from txsim.window import OffsetRange

_WARNINGS = {
    "lost_samples": "Samples lost in gaps: {:,}. The timing was kept across them.",
    "locks_lost": "Times that the timing jumped and was found again: {:,}. Samples were probably lost with "
    "no record, or the transmitters restarted.",
    "unlocked_samples": "Samples passed over with no lock on a signal: {:,}.",
}
_MISPLACED = "There is a signal, but not at the stated frame start. Correct that, or remove it to search."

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
        frame_start: float | None = None,
        live: bool = False,
        file_index: Callable[[int], int] = int,
        *,
        user_offsets: OffsetRange | None = None,
        symbol_rate: float | None = None,
        carrier_range: float = 0.01,
    ) -> None:
        self.synchronizer = Synchronizer(
            receiver, pulse, frame_start, live, History() if live else Spool(), user_offsets
        )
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
        counters = asdict(synchronizer.counts) | {"frame_start_misses": int(synchronizer.searcher.misplaced)}
        if (lock := synchronizer.lock) and lock.confirmed:
            counters["carrier_offset_ppm"] = round(1e6 * lock.tracker.timing(lock.next_slot).carrier)
            counters["clock_drift_ppm"] = round(1e6 * lock.tracker.drift)
        return counters

    def _packets(self, slots: Iterable[TimedSlot], due: float) -> Iterator[SlotSymbols]:
        for slot in slots:
            sample = self.file_index(max(slot.sample, 0))
            if self._locks != self.synchronizer.counts.locks:
                self._log_lock(sample)
            start = slot.number * self.synchronizer.waveform.slot_length
            yield SlotSymbols(
                start=start,
                samples=slot.symbols,
                due=due,
                sample=sample,
                fresh=slot.fresh,
                window=slot.window,
            )

    def _log_lock(self, sample: int) -> None:
        counters = self.counters()
        self._locks = counters["locks"]
        event = "The timing moved; locked again" if counters["locks_lost"] else "Locked"
        logger.info("%s from sample %d, carrier offset %d ppm", event, sample, counters["carrier_offset_ppm"])


def sync_warnings(counters: Mapping[str, int]) -> list[str]:
    """What a user should know of the synchroniser's work, from a report's counters."""
    warnings = [text.format(counters[name]) for name, text in _WARNINGS.items() if counters.get(name)]
    if counters.get("frame_start_misses") and not counters.get("locks"):
        warnings.append(_MISPLACED)
    return warnings


def sync_summary(counters: Mapping[str, int]) -> str:
    """One line on the last offsets that were tracked, or nothing if there were none."""
    carrier, drift = counters.get("carrier_offset_ppm", 0), counters.get("clock_drift_ppm", 0)
    if not (carrier or drift):
        return ""
    return f"carrier offset {carrier / 1e4:+.3f}% of the symbol rate, clock drift {drift:+d} ppm"


def no_signal(counters: Mapping[str, int]) -> str:
    """What was searched and what was seen, for a stream that gave no lock."""
    return "Every slot start was searched."
