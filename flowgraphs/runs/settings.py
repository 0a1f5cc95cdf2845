"""What a simulated stream holds, and how a received one is timed."""

from dataclasses import dataclass

from txsim import Channel, Link, Population, Waveform
from txsim._support.text import counted
from txsim.pulse import DEFAULT_ROLLOFF, Pulse


@dataclass(frozen=True)
class Scenario:
    """All that decides a simulated stream."""

    waveform: Waveform
    population: Population
    channel: Channel
    seed: int = 0

    def __post_init__(self) -> None:
        self.channel.check_size(self.waveform, self.population.count)

    @property
    def link(self) -> Link:
        """The operating point, as the paper's receiver is told it."""
        return Link(users=self.population.count, ebn0_db=self.channel.ebn0_db)

    def __str__(self) -> str:
        users = "about " * self.population.poisson + counted(self.population.count, "user")
        return f"{users}, {counted(self.channel.antennas, 'antenna')}, Eb/N0 {self.channel.ebn0_db:g} dB"


@dataclass(frozen=True, kw_only=True)
class Timing:
    """How symbols lie in a stream of samples."""

    frame_start: int | None = None  # a sample of the file or stream; None means that it is searched for
    samples_per_symbol: float = 1.0
    rolloff: float = DEFAULT_ROLLOFF

    def __post_init__(self) -> None:
        Pulse(self.samples_per_symbol, self.rolloff)
