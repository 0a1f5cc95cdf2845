"""What both receivers are: five steps that go round until a slot gives no more messages."""

import inspect
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from rxchain import polar
from rxchain.linalg.algebra import mean_square
from rxchain.results import ResultRows
from rxchain.state import SlotState, empty
from txsim._support.arrays import Complexes, Indices, Reals
from txsim._support.errors import InputError
from txsim.encoder import encode
from txsim.pulse import Pulse
from txsim.waveform import Waveform
from txsim.window import OffsetRange, SlotWindow

_COLUMNS_OF_ZEROS = ("carrier_offsets", np.float32), ("timing_offsets", np.float32), ("groups", np.int64)
_MOST_POWER = 1e24  # beyond it, sums of squares overflow single precision


class UnusableSlotError(InputError):
    """This slot's samples cannot be decoded, though the next slot's may be."""


@dataclass(frozen=True, kw_only=True)
class SlotResult:
    """The messages of one slot, in order of payload."""

    payloads: list[str]
    snr_db: Reals  # (count,): received data-symbol power over noise power, averaged over antennas
    channels: Complexes  # (count, repeats·antennas): each message's fitted channel, at unit data power
    rounds: int
    decodes: int
    carrier_offsets: Reals = empty()  # (count,): in parts of the symbol rate
    timing_offsets: Reals = empty()  # (count,): in symbols; late is positive
    groups: Indices = empty()  # (count,)
    refused: int = 0  # words that passed their CRC, but did not explain the signal from their direction

    def __post_init__(self) -> None:
        # Unless a receiver says otherwise, its users are synchronous and in the first group.
        for name, kind in _COLUMNS_OF_ZEROS:
            if len(getattr(self, name)) != len(self.payloads):
                object.__setattr__(self, name, np.zeros(len(self.payloads), kind))

    def __str__(self) -> str:
        rows = zip(self.payloads, self.snr_db, self.carrier_offsets, self.timing_offsets, strict=True)
        lines = ("{}  SNR {:6.1f} dB  carrier {:+.5f}  timing {:+.2f}".format(*row) for row in rows)
        heading = f"{len(self.payloads)} messages, after {self.rounds} rounds and {self.decodes} decodes"
        return "\n".join([heading, *lines])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


State = TypeVar("State", bound=SlotState)


class Receiver(ABC, Generic[State]):
    """The steps of the cancellation loop. A receiver holds settings only: each step updates the state."""

    name: ClassVar[str]
    blind_to_antennas: ClassVar[bool] = False  # it may be given combinations of the antennas in their place
    waveform: Waveform
    list_size: int

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "name" not in vars(cls):
            cls.name = f"{cls.__module__}:{cls.__qualname__}"
        # An inherited `begin_window` must not bypass a new `begin`, whose state the steps may depend on.
        nearest = next(vars(base) for base in cls.__mro__ if {"begin", "begin_window"} & vars(base).keys())
        if "begin_window" not in nearest:
            cls.begin_window = Receiver.begin_window  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        if not 1 <= self.list_size <= polar.MAX_LIST_SIZE:
            raise InputError(f"the list size must be from 1 to {polar.MAX_LIST_SIZE}, not {self.list_size}")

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

    def begin_window(self, received: Complexes, window: SlotWindow, effort: float = 1.0) -> State:
        """`begin` for a slot whose users have their own offsets. The default ignores the offsets."""
        return self.begin(window.symbols(received), effort)

    def start(self, slot: SlotState) -> State:
        """This receiver's state for the bare one that a framer gives."""
        if slot.window is None:
            state = self.begin(slot.received, slot.effort)
        else:
            state = self.begin_window(slot.received, slot.window, slot.effort)
        state.begun = True
        return state

    def decode_slot(
        self, received: Complexes, effort: float = 1.0, window: SlotWindow | None = None
    ) -> SlotResult:
        """Run the whole loop on a slot (slot_length, antennas) or its `window`, with no flowgraph."""
        state = self.start(SlotState(received=received, window=window, effort=effort))
        while not state.finished:
            for step in (self.detect, self.estimate, self.combine, self.decode, self.cancel):
                step(state)
        return self.result(state)

    def warm_up(self) -> None:
        """Compile or load every kernel now, so that no slot waits for it."""
        waveform, random = self.waveform, np.random.default_rng(0)
        signals = encode(
            waveform, random.integers(2, size=(2, waveform.payload_bits), dtype=np.uint8), np.zeros(2, int)
        )
        # A second signal with pilots but no codeword takes the receiver down its paths for hard cases.
        signals[1, -waveform.data_length :] = random.permutation(signals[1, -waveform.data_length :])
        gains, noise = (random.normal(size=(rows, 16)).view(complex) for rows in (2, waveform.slot_length))
        symbols = signals.T @ gains + noise
        # Any slot may come as a window, since a front end can find out that users have offsets.
        pulse = Pulse(2.0)
        window = SlotWindow.of(OffsetRange(carrier=1e-4, timing=1.0), pulse)
        samples = pulse.shape(symbols, 0.0, 0.5, 2 * len(symbols))
        decode_rows(self, window.cut(samples, 0.0, 2.0, len(symbols)), window)
        self.decode_slot(symbols)

    def _checked(self, received: Complexes, window: SlotWindow | None = None) -> tuple[Complexes, float]:
        """The slot in the form that the kernels take, and its mean power."""
        length = window.rows(self.waveform.slot_length) if window else self.waveform.slot_length
        if received.ndim != 2 or len(received) != length or not received.size:
            raise InputError(f"a slot must have the shape ({length}, antennas), not {received.shape}")
        if received.dtype != np.complex64 or not received.flags.carray:
            received = np.array(received, np.complex64, order="C")
        power = mean_square(received)
        if not power < _MOST_POWER:
            raise UnusableSlotError("samples that are NaN, infinite or too large")
        return received, power

    def _result(self, state: State, rows: ResultRows, refused: int = 0) -> SlotResult:
        digits, snr_db, channels, carriers, timings, groups = rows
        return SlotResult(
            payloads=digits.tobytes().decode().split(),
            snr_db=snr_db,
            channels=channels,
            rounds=state.rounds,
            decodes=state.decodes,
            carrier_offsets=carriers,
            timing_offsets=timings,
            groups=groups,
            refused=refused,
        )


def decode_rows(receiver: Receiver[Any], rows: Complexes, window: SlotWindow | None) -> SlotResult:
    """`decode_slot`, also for a subclass whose own takes no `window`. That one gets a row for each symbol."""
    if window is None:
        return receiver.decode_slot(rows)
    if "window" in inspect.signature(receiver.decode_slot).parameters:
        return receiver.decode_slot(rows, window=window)
    return receiver.decode_slot(window.symbols(rows))
