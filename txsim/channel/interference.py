"""Other people's signals: an unbroken carrier, and bursts of FSK, on-off keying and chirps."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from txsim._support.arrays import Complexes, Reals
from txsim._support.errors import InputError
from txsim.channel.model import check_ranges
from txsim.channel.noise import phasors
from txsim.seeds import Draw, generator

_RANGES = {"power_db": (-100, 100), "frequency": (-1e6, 1e6), "duty": (1e-6, 1), "length": (1, 1e6)}
# All times are in our own symbols, and frequencies are in parts of our symbol rate.
_BIT = 5.3  # no whole number, since another radio has its own clock
_DEVIATION = 0.2
_CHIRP = 128.0
_CHIRP_BANDWIDTH = 1.0


def _fsk(times: Reals, length: float, random: np.random.Generator) -> Complexes:
    edges = _BIT * np.arange(math.ceil(length / _BIT) + 1)
    turns = (_DEVIATION * _BIT * random.choice([-1, 1], len(edges))).cumsum()
    return phasors(np.interp(times, edges, turns))


def _ook(times: Reals, length: float, random: np.random.Generator) -> Complexes:
    bits = random.integers(2, size=math.ceil(length / _BIT) + 1)
    return (math.sqrt(2) * bits[(times / _BIT).astype(int)]).astype(np.complex64)


def _chirp(times: Reals, length: float, random: np.random.Generator) -> Complexes:
    """Each sweep begins at a random frequency and wraps round, as in LoRa."""
    starts = random.random(math.ceil(length / _CHIRP) + 1)[(times / _CHIRP).astype(int)]
    progress = (times / _CHIRP + starts) % 1
    return phasors(_CHIRP_BANDWIDTH * _CHIRP / 2 * (progress * (progress - 1) - starts * (starts - 1)))


_BURSTS: dict[str, Callable[[Reals, float, np.random.Generator], Complexes]] = {
    "fsk": _fsk,
    "ook": _ook,
    "chirp": _chirp,
}


@dataclass(frozen=True, kw_only=True)
class Interferer:
    """A foreign transmitter, which reaches the antennas from one direction."""

    kind: str = "carrier"  # unbroken; or bursts of "fsk", "ook" or "chirp"
    power_db: float  # while it sends, over the noise in one sample at each antenna
    frequency: float = 0.0  # from our own carrier, as a fraction of the symbol rate
    duty: float = 0.5  # the share of the time that the bursts take
    length: float = 1500.0  # of a burst, in our symbols

    def __post_init__(self) -> None:
        check_ranges(self, _RANGES)
        if self.kind not in ("carrier", *_BURSTS):
            raise InputError(f"an interferer is a carrier, {', '.join(_BURSTS)}, not {self.kind!r:.40}")

    def signal(self, times: Reals, seed: int = 0, number: int = 0) -> Complexes:
        """At ascending times in symbols. `number` tells the interferers of one seed apart."""
        carrier = 10 ** (self.power_db / 20) * phasors(self.frequency * times)
        if self.kind == "carrier":
            return carrier
        envelope, period = np.zeros(len(times), np.complex64), self.length / self.duty
        # Each period holds one burst, at a random place.
        for burst in range(max(math.floor(times[0] / period), 0), math.floor(times[-1] / period) + 1):
            random = generator(seed, Draw.BURSTS, burst).spawn(number + 1)[number]
            since = times - burst * period - random.uniform(0, period - self.length)
            inside = (since >= 0) & (since < self.length)
            envelope[inside] = _BURSTS[self.kind](since[inside], self.length, random)
        return carrier * envelope
