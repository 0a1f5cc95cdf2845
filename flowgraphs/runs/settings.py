"""How a received stream is timed and tuned."""

from dataclasses import dataclass

from rxchain.sync.conditioning.conversion import Band
from txsim import OffsetRange
from txsim.pulse import DEFAULT_ROLLOFF


@dataclass(frozen=True, kw_only=True)
class Timing:
    """How symbols lie in a stream of samples."""

    frame_start: int | None = None  # a sample of the file or stream; None means that it is searched for
    samples_per_symbol: float = 1.0
    rolloff: float = DEFAULT_ROLLOFF
    user_offsets: OffsetRange | None = None  # the users' own, around the common timing and carrier
    symbol_rate: float | None = None  # this and the next two are in hertz
    tune: float | None = None  # where the signal lies, from the stream's centre
    radio_frequency: float | None = None  # of that centre

    def __post_init__(self) -> None:
        Band(self.samples_per_symbol, self.rolloff)

    @property
    def sample_rate(self) -> float | None:
        return self.symbol_rate and round(self.symbol_rate * self.samples_per_symbol, 6)

    @property
    def warnings(self) -> list[str]:
        return range_warnings(self.user_offsets)


def range_warnings(offsets: OffsetRange | None) -> list[str]:
    """What to tell a user whose range of offsets is wider than the receiver's search."""
    if offsets is None or offsets == offsets.searched():
        return []
    return [
        f"Users may be off by {offsets}, but the receiver searches only {offsets.searched()}. "
        "Those further off will be missed."
    ]
