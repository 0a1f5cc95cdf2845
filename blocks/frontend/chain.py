"""The whole front end in one call, and its counters in words."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from blocks.frontend.level import LevelAntennas
from blocks.frontend.synchronize import Synchronize, no_signal, sync_summary, sync_warnings
from blocks.frontend.tune import Tune, Tuning
from rxchain.receiver import Receiver
from rxchain.sync.conditioning.conversion import Band
from txsim._support.errors import InputError
from txsim._support.text import counted
from txsim.pulse import DEFAULT_ROLLOFF
from txsim.window import OffsetRange

_WARNINGS = {
    "dead_antennas": "Dead antennas left out: {:,}. `urasdr inspect` shows each antenna's level.",
    "invalid_samples": "Samples that were NaN, infinite or too large, and were taken as zeros: {:,}.",
    "burst_slots": "Slots hit by other transmitters' bursts, which were cancelled as far as possible: {:,}.",
}


@dataclass(frozen=True)
class FrontEnd:
    """The blocks that go between a source of samples and the slot framer, in order."""

    blocks: tuple[LevelAntennas, Tune | Synchronize]

    @staticmethod
    def warnings(counters: Mapping[str, int]) -> list[str]:
        """What a user should know, from a report's counters."""
        warnings = [text.format(counters[name]) for name, text in _WARNINGS.items() if counters.get(name)]
        return warnings + sync_warnings(counters)

    @staticmethod
    def summary(counters: Mapping[str, int]) -> str:
        """One line on the last offsets that were tracked and the faults corrected, or nothing if none."""
        parts = []
        if carrier := counters.get("carrier_offset_ppm"):
            error = counters.get("carrier_error_ppb")
            ppm = f" ({error / 1e3:+.2f} ppm of the radio frequency)" if error is not None else ""
            parts.append(f"carrier offset {_frequency(carrier, counters, '+')}{ppm}")
        parts.append(sync_summary(counters))
        if steps := counters.get("gain_steps"):
            parts.append(f"{counted(steps, 'step')} of gain")
        return ", ".join(filter(None, parts))

    @staticmethod
    def searched(counters: Mapping[str, int]) -> str:
        """What was searched and what was seen, for a stream that gave no message."""
        if not (band := counters.get("searched_band_ppm")):
            return no_signal(counters)
        centre = "the stated tuning" if counters.get("tuned") else "the centre"
        words = f"The spectrum was searched to {_frequency(band, counters)} on each side of {centre}"
        if (place := counters.get("foreign_carrier_ppm")) is None:
            return f"{words}, and showed nothing as wide as the signal. {no_signal(counters)}"
        return (
            f"{words}. Something as wide as the signal or wider lay {_frequency(place, counters, '+')} from "
            f"the centre, but gave no message. {no_signal(counters)}"
        )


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

    The last three are in hertz. `tune` says where the signal lies from the stream's centre, and needs the
    `symbol_rate`; without it the whole band is searched. `radio_frequency` is that of the centre.
    """
    if frame_start is not None and not 0 <= frame_start < 2**53:
        raise InputError(f"the frame start must be a sample of the recording, from 0 on, not {frame_start}")
    band = Band(samples_per_symbol, rolloff)
    tuning = Tuning(symbol_rate=symbol_rate, tune=tune, radio_frequency=radio_frequency)
    return FrontEnd(
        (
            LevelAntennas(receiver.waveform, band.source_pulse, live),
            Tune(receiver, band, tuning, frame_start, live, file_index, user_offsets),
        )
    )


def _frequency(ppm: int, counters: Mapping[str, int], sign: str = "") -> str:
    """Millionths of the symbol rate, in hertz if that rate is known."""
    if rate := counters.get("symbol_rate_hz"):
        return f"{ppm * rate / 1e6:{sign},.0f} Hz"
    return f"{ppm / 1e4:{sign}.3f}% of the symbol rate"
