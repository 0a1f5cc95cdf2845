"""What both receivers are: five steps that go round until a slot gives no more messages."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from txsim.arrays import Complexes, Reals
from txsim.waveform import Waveform


@dataclass(kw_only=True)
class SlotState:
    """All that is known of one slot so far. Each receiver adds its own fields."""

    received: Complexes  # Y (slot_length, repeats·antennas), complex64; never written to
    effort: float = 1.0  # from 0 to 1; an overloaded live stream lowers it
    rounds: int = 0
    decodes: int = 0
    finished: bool = False


@dataclass(frozen=True, kw_only=True)
class SlotResult:
    """The messages of one slot, in order of payload."""

    payloads: list[str]
    snr_db: Reals  # (count,): received data-symbol power over noise power, averaged over antennas
    channels: Complexes  # (count, repeats·antennas): each message's fitted channel, at unit data power
    rounds: int
    decodes: int


State = TypeVar("State", bound=SlotState)


class Receiver(ABC, Generic[State]):
    """The steps of the cancellation loop. A receiver holds settings only: each step updates the state."""

    name: ClassVar[str]
    waveform: Waveform

    @abstractmethod
    def begin(self, received: Complexes, effort: float = 1.0) -> State:
        """The state of a slot (slot_length, repeats·antennas) before its first round."""

    @abstractmethod
    def detect(self, state: State) -> None:
        """Find the pilots that are active in the residual."""

    @abstractmethod
    def estimate(self, state: State) -> None:
        """Estimate the channel behind each pilot."""

    @abstractmethod
    def combine(self, state: State) -> None:
        """Combine the antennas into log-likelihood ratios."""

    @abstractmethod
    def decode(self, state: State) -> None:
        """Run the polar decoder."""

    @abstractmethod
    def cancel(self, state: State) -> None:
        """Subtract the accepted messages, and mark the state finished if another round is of no use."""

    @abstractmethod
    def result(self, state: State) -> SlotResult:
        """The messages of a finished slot."""

    def decode_slot(self, received: Complexes, effort: float = 1.0) -> SlotResult:
        """Run the whole loop on one slot (slot_length, repeats·antennas), with no flowgraph."""
        state = self.begin(received, effort)
        while not state.finished:
            for step in (self.detect, self.estimate, self.combine, self.decode, self.cancel):
                step(state)
        return self.result(state)
