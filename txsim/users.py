"""Who sends what, in which slot and which group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, Self

import numpy as np

from txsim._support.arrays import Indices, Reals
from txsim._support.errors import InputError
from txsim.files import parse_payload
from txsim.seeds import Draw, generator
from txsim.waveform import Waveform
from txsim.window import OffsetRange

MAX_USERS = 100_000
_COUNTER_BITS = 32
_HEADER = "c0de"


@dataclass(kw_only=True)
class Transmission:
    """What the users send in one frame: the truth that a receiver tries to find."""

    waveform: Waveform
    frame: int
    payloads: list[str]  # lower-case hex, in order of slot
    slots: Indices  # (users,), ascending
    groups: Indices  # (users,)
    # Each user's own offsets (users,). A channel draws those that are None, from its model's ranges.
    carrier_offsets: Reals | None = None  # in parts of the symbol rate
    timing_offsets: Reals | None = None  # in symbols; positive is late

    def with_offsets(self, offsets: OffsetRange, seed: int = 0) -> Self:
        """With the offsets that are not yet stated drawn uniformly from a range."""

        def drawn(stated: Reals | None, draw: Draw, most: float) -> Reals:
            if stated is not None:
                return np.asarray(stated, float)
            users = len(self.payloads)
            return generator(seed, draw, self.frame).uniform(-most, most, users) if most else np.zeros(users)

        return replace(
            self,
            carrier_offsets=drawn(self.carrier_offsets, Draw.CARRIERS, offsets.carrier),
            timing_offsets=drawn(self.timing_offsets, Draw.DELAYS, offsets.timing),
        )


@dataclass(frozen=True)
class Population:
    """The active users: `count` (K_a) in each frame, or a Poisson number with that mean.

    Their payloads are "random", "counters" behind a common header, or a list in hex. A list is sent in
    order over as many frames as it takes, and then again from the top.
    """

    count: int = 100
    poisson: bool = False
    payloads: Literal["random", "counters"] | Sequence[str] = "random"

    def __post_init__(self) -> None:
        if not 0 <= self.count <= MAX_USERS:
            raise InputError(f"the number of users must be from 0 to {MAX_USERS:,}, not {self.count}")
        if isinstance(self.payloads, str):
            if self.payloads not in ("random", "counters"):
                raise InputError(
                    f"payloads must be 'random', 'counters' or a list, not {self.payloads!r:.60}"
                )
        elif not (self.count and self.payloads):
            raise InputError("sending a list of payloads takes at least one user and one payload")

    def transmit(self, waveform: Waveform, frame: int = 0, seed: int = 0) -> Transmission:
        """Frame number `frame` of the stream that `seed` names."""
        random = generator(seed, Draw.USERS, frame)
        payloads = self._payloads(waveform.payload_bits, frame, seed, random)
        slots = random.integers(waveform.slots, size=len(payloads))
        order = np.argsort(slots, kind="stable")
        return Transmission(
            waveform=waveform,
            frame=frame,
            payloads=[payloads[user] for user in order.tolist()],
            slots=slots[order],
            groups=random.integers(waveform.groups, size=len(payloads)),
        )

    def frames_needed(self, seed: int = 0) -> int | None:
        """The frames that it takes to send a list of payloads once; None if there is no list."""
        if isinstance(self.payloads, str):
            return None
        return len(_shares(len(self.payloads), self.count, self.poisson, seed)) - 1

    def _payloads(self, bits: int, frame: int, seed: int, random: np.random.Generator) -> list[str]:
        if not isinstance(self.payloads, str):
            shares = _shares(len(self.payloads), self.count, self.poisson, seed)
            first, last = shares[frame % (len(shares) - 1) :][:2]
            return [parse_payload(payload, bits) for payload in self.payloads[first:last]]
        count = int(generator(seed, Draw.COUNT, frame).poisson(self.count)) if self.poisson else self.count
        if self.payloads == "random":
            return _random_payloads(bits, count, random)
        # A Poisson frame leaves room for more users than the mean.
        return _counters(bits, count, first=frame * (2 * self.count + 32 if self.poisson else self.count))


def _random_payloads(bits: int, count: int, random: np.random.Generator) -> list[str]:
    size, digits = -(-bits // 8), -(-bits // 4)
    numbers = random.integers(256, size=(count, size), dtype=np.uint8)
    numbers[:, 0] >>= -bits % 8
    text = numbers.tobytes().hex()
    return [text[end - digits : end] for end in range(2 * size, len(text) + 1, 2 * size)]


def _counters(bits: int, count: int, first: int) -> list[str]:
    digits, period = -(-bits // 4), 1 << min(bits, _COUNTER_BITS)
    header = int((_HEADER * digits)[:digits], 16) % (1 << bits) // period * period
    return [f"{header + counter % period:0{digits}x}" for counter in range(first, first + count)]


@lru_cache(maxsize=4)
def _shares(total: int, count: int, poisson: bool, seed: int) -> Indices:
    """Where each frame's share of `total` payloads begins, and where the last one ends."""
    if not poisson:
        return np.append(np.arange(0, total, count), total)
    counts = generator(seed, Draw.COUNT).poisson(count, size=2 * total // count + 100)
    starts = np.append(0, counts.cumsum())
    return np.append(starts[starts < total], total)
