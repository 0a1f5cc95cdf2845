"""The block that finds and follows the slots, and its counters in words."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict

from blocks.frontend.packets import SlotSymbols
from blocks.frontend.spool import Spool
from blocks.packets import Samples
from blocks.runtime.block import Block, Output
from rxchain.receiver import Receiver
from rxchain.sync.acquisition.antenna_delays import MOST_DELAY
from rxchain.sync.history import History
from rxchain.sync.lock import TimedSlot
from rxchain.sync.synchronizer import Synchronizer, SyncState
from txsim.pulse import Pulse
from txsim.window import USUAL_OFFSETS, OffsetRange

_PATIENCE = 3.0  # seconds of a live stream with no lock, before the user is told
_WARNINGS = {
    "lost_samples": "Samples lost in gaps: {}. The timing was kept across them.",
    "locks_lost": "Times that the timing jumped and was found again: {}. Samples were probably lost with "
    "no record, or the transmitters restarted.",
    "unlocked_samples": "Samples passed over with no lock on a signal: {}.",
    "assumed_user_offsets": f"The users are not synchronous, so their own offsets were searched within "
    f"{USUAL_OFFSETS}. State the true ranges with --user-carrier-offset and --user-timing-offset.",
}
_MISPLACED = "There is a signal, but not at the stated frame start. Correct that, or remove it to search."

logger = logging.getLogger("blocks.frontend")


class Synchronize(Block):
    """Samples → SlotSymbols: matched filtering, acquisition and tracking of slot timing and carrier.

    It confirms a lock with its own calls to the receiver, so it needs no feedback from the loop.
    `file_index` labels each slot from its start in this stream, times `decimation`.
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
        decimation: float = 1,
    ) -> None:
        history = History() if live else Spool()
        self.synchronizer = Synchronizer(receiver, pulse, frame_start, live, history, user_offsets)
        self.file_index, self.decimation = file_index, decimation
        self._locks = self._locks_lost = 0
        self._warn_at: float | None = None

    @property
    def tracking(self) -> bool:
        """Whether there is a confirmed lock whose latest slots look right."""
        return self.synchronizer.state is SyncState.TRACKING

    def warm_up(self) -> None:
        self.synchronizer.searcher.warm_up()

    def work(self, packet: Samples) -> Iterator[SlotSymbols]:
        if self.synchronizer.live and not self._locks:
            self._warn_of_no_lock()
        return self._packets(self.synchronizer.push(packet.start, packet.samples), packet.due)

    def flush(self) -> Iterator[SlotSymbols]:
        return self._packets(self.synchronizer.finish(), 0.0)

    def rewind(self) -> list[SlotSymbols]:
        """Drop the lock, as the stream will come again from an earlier sample. Gives the trusted slots."""
        return list(self._packets(self.synchronizer.rewind(), 0.0))

    def close(self) -> None:
        self.synchronizer.history.clear()

    def counters(self) -> dict[str, int]:
        synchronizer, searcher = self.synchronizer, self.synchronizer.searcher
        seen, unlocked = searcher.seen, not synchronizer.tally.locks
        counters = asdict(synchronizer.tally) | {
            "locked": int(synchronizer.locked),
            "frame_start_misses": int(seen.misplaced),
            "assumed_user_offsets": int(searcher.assumes_offsets),
            "failed_searches": seen.searches * unlocked,
            "best_peak_percent": round(100 * min(searcher.proposer.best_height, 1e6)) * unlocked,
            "undecoded_peaks": seen.undecoded * unlocked,
        }
        if (lock := synchronizer.lock) and lock.confirmed:
            tracker, carrier = lock.tracker, lock.tracker.timing(lock.next_slot).stream_carrier
            counters["carrier_offset_ppm"] = round(1e6 * carrier)
            counters["clock_drift_ppm"] = round(1e6 * tracker.drift)
            counters["inverted"] = int(tracker.inverted)
            counters["linewidth_ppm"] = round(1e6 * tracker.phase_noise / (2 * math.pi))
            counters["antenna_delay_millisymbols"] = round(1e3 * searcher.proposer.longest_delay)
        return counters

    def _packets(self, slots: Iterable[TimedSlot], due: float) -> Iterator[SlotSymbols]:
        for slot in slots:
            sample = self.file_index(max(round(slot.sample * self.decimation), 0))
            if self._locks != self.synchronizer.tally.locks:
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
        event = "The timing moved; locked again" if counters["locks_lost"] > self._locks_lost else "Locked"
        self._locks, self._locks_lost = counters["locks"], counters["locks_lost"]
        carrier = counters.get("carrier_offset_ppm", 0)
        logger.info("%s from sample %d, carrier offset %d ppm", event, sample, carrier)

    def _warn_of_no_lock(self) -> None:
        if self._warn_at is None:
            self._warn_at = time.monotonic() + _PATIENCE
        elif time.monotonic() > self._warn_at:
            self._warn_at = math.inf
            logger.warning("Samples are arriving, but nothing has locked yet. %s", no_signal(self.counters()))


def sync_warnings(counters: Mapping[str, int]) -> list[str]:
    """What a user should know of the synchroniser's work, from a report's counters."""
    warnings = [
        text.format(_amount(counters, name)) for name, text in _WARNINGS.items() if counters.get(name)
    ]
    if counters.get("frame_start_misses") and not counters.get("locks"):
        warnings.append(_MISPLACED)
    return warnings


def sync_summary(counters: Mapping[str, int]) -> str:
    """The radio's faults that were corrected, besides its carrier offset, or nothing if there were none."""
    faults = {
        "clock_drift_ppm": lambda ppm: f"clock drift {ppm:+d} ppm",
        "inverted": lambda _: "spectrum inverted (I and Q exchanged)",
        "antenna_delay_millisymbols": lambda delay: f"antennas late by up to {delay / 1e3:.2f} symbols",
        "linewidth_ppm": lambda ppm: f"phase noise with a linewidth of {_frequency(counters, ppm)}",
    }
    return ", ".join(words(counters[name]) for name, words in faults.items() if counters.get(name))


def no_signal(counters: Mapping[str, int]) -> str:
    """What was searched and what was seen, for a stream that gave no lock."""
    if not counters.get("failed_searches"):
        return "Too few samples have come for a search, which needs about three slots."
    searched = (
        "The search covered every slot start, the spectrum either way up, and delays between antennas of up "
        f"to {MOST_DELAY} symbols."
    )
    peak = counters.get("best_peak_percent", 0)
    if counters.get("undecoded_peaks") or counters.get("frame_start_misses"):
        return (
            f"{searched} It saw something like pilots, at {peak / 100:.1f} times the threshold, but no "
            "messages that explain them: this may be another waveform, or other traffic."
        )
    return f"{searched} It saw no pilots: the best peak reached {peak}% of the threshold."


def _amount(counters: Mapping[str, int], name: str) -> str:
    count, rate = counters[name], counters.get("sample_rate_hz")
    return f"{count:,} ({count / rate:.3g} s)" if rate and name.endswith("_samples") else f"{count:,}"


def _frequency(counters: Mapping[str, int], ppm: int) -> str:
    rate = counters.get("symbol_rate_hz")
    return f"{ppm * rate / 1e6:.3g} Hz" if rate else f"{ppm / 1e4:.3f}% of the symbol rate"
