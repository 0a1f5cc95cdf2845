"""The whole front end in one call, and its counters in words."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from blocks.frontend.level import LevelAntennas
from blocks.frontend.synchronize import Synchronize
from rxchain.receiver import Receiver
from txsim._support.errors import InputError
from txsim.pulse import DEFAULT_ROLLOFF, Pulse
from txsim.window import OffsetRange

_WARNINGS = {
    "dead_antennas": "Dead antennas left out: {:,}. `urasdr inspect` shows each antenna's level.",
    "invalid_samples": "Samples that were NaN, infinite or too large, and were taken as zeros: {:,}.",
    "lost_samples": "Samples lost in gaps: {:,}. The timing was kept across them.",
    "locks_lost": "Times that the timing jumped and was found again: {:,}. Samples were probably lost with "
    "no record, or the transmitters restarted.",
    "unlocked_samples": "Samples passed over with no lock on a signal: {:,}.",
}
_MISPLACED = "There is a signal, but not at the stated frame start. Correct that, or remove it to search."


@dataclass(frozen=True)
class FrontEnd:
    """The blocks that go between a source of samples and the slot framer, in order."""

    blocks: tuple[LevelAntennas, Synchronize]

    @staticmethod
    def warnings(counters: Mapping[str, int]) -> list[str]:
        """What a user should know, from a report's counters."""
        warnings = [text.format(counters[name]) for name, text in _WARNINGS.items() if counters.get(name)]
        if counters.get("frame_start_misses") and not counters.get("locks"):
            warnings.append(_MISPLACED)
        return warnings

    @staticmethod
    def summary(counters: Mapping[str, int]) -> str:
        """One line on the last offsets that were tracked, or nothing if there were none."""
        carrier, drift = counters.get("carrier_offset_ppm", 0), counters.get("clock_drift_ppm", 0)
        if not (carrier or drift):
            return ""
        return f"carrier offset {carrier / 1e4:+.3f}% of the symbol rate, clock drift {drift:+d} ppm"


def front_end(
    receiver: Receiver,
    *,
    frame_start: int | None = None,
    samples_per_symbol: float = 1.0,
    rolloff: float = DEFAULT_ROLLOFF,
    live: bool = False,
    file_index: Callable[[int], int] = int,
    user_offsets: OffsetRange | None = None,
    symbol_rate: float | None = None,
    tune: float | None = None,
    radio_frequency: float | None = None,
) -> FrontEnd:
    """Build the front end for a stream, whose frame start is searched for unless it is given.

    `frame_start` is the stream's sample at the centre of a frame's first pulse. A `live` stream's slots are
    not held back while in doubt, and it never goes to a temporary file. `file_index` turns the stream's
    index, which counts lost samples, into the one that slots are labelled with.
    """
    if frame_start is not None and not 0 <= frame_start < 2**53:
        raise InputError(f"the frame start must be a sample of the recording, from 0 on, not {frame_start}")
    pulse = Pulse(samples_per_symbol, rolloff)
    return FrontEnd(
        (LevelAntennas(receiver.waveform, pulse), Synchronize(receiver, pulse, frame_start, live, file_index))
    )
