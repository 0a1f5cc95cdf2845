"""What a real radio does to the signal between the antennas and the file."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from txsim._support.arrays import Complexes
from txsim._support.errors import InputError
from txsim.channel.noise import complex_normal
from txsim.pulse import DEFAULT_ROLLOFF, Pulse, rotate

_RANGES = {
    "start": (-1e12, 1e12),
    "carrier_offset": (-0.5, 0.5),
    "clock_drift_ppm": (-1e4, 1e4),
    "gain_spread_db": (0, 60),
    "dc": (0, 1e4),
    "dead_antennas": (0, math.inf),
}
_RUN = 4096  # samples made at a time; fixed, so that the output does not depend on how the input is cut
_SEED_BRANCH = 0x1A9A1  # keeps these draws apart from the channel's, which has the same seed


@dataclass(frozen=True, kw_only=True)
class Impairments:
    """The faults of a recording. The defaults are none, and such a value is false."""

    start: float = 0.0  # symbols of noise before the first frame; a negative number cuts the front off
    carrier_offset: float = 0.0  # as a fraction of the symbol rate
    samples_per_symbol: float = 1.0
    rolloff: float = DEFAULT_ROLLOFF
    clock_drift_ppm: float = 0.0  # positive when the radio's clock is fast
    gain_spread_db: float = 0.0  # the antennas' gains run from minus this to plus this
    dc: float = 0.0  # each antenna's offset, over the noise's RMS amplitude
    dead_antennas: int = 0
    gaps: tuple[tuple[int, int], ...] = ()  # (first, count): lost samples, which the stream's index shows
    silent_gaps: tuple[tuple[int, int], ...] = ()  # the same, with no record

    def __post_init__(self) -> None:
        Pulse(self.samples_per_symbol, self.rolloff)
        for name, (least, most) in _RANGES.items():
            if not least <= (value := getattr(self, name)) <= most:
                raise InputError(f"{name.replace('_', ' ')} must be from {least:g} to {most:g}, not {value}")
        end = 0
        for first, count in sorted([*self.gaps, *self.silent_gaps]):
            if first < end or count < 1:
                raise InputError(
                    f"a gap of {count} samples at sample {first} is impossible: each gap needs a positive "
                    "length, and must start at sample 0 or later and after the gap before it"
                )
            end = first + count

    def __bool__(self) -> bool:
        return self != Impairments(rolloff=self.rolloff)

    @property
    def frame_start(self) -> int | None:
        """The frame start that the recording may state: none, once the start has been moved."""
        return None if self.start else 0


class Radio:
    """Applies impairments to a stream of noise-free symbols, and adds white noise at the sample rate."""

    def __init__(self, impairments: Impairments, antennas: int, noise_power: float = 1.0, seed: int = 0):
        if impairments.dead_antennas >= antennas:
            raise InputError(f"{impairments.dead_antennas} dead antennas leave none of {antennas}: use fewer")
        self.impairments = impairments
        self._pulse = Pulse(impairments.samples_per_symbol, impairments.rolloff)
        self._step = 1 / (impairments.samples_per_symbol * (1 + 1e-6 * impairments.clock_drift_ppm))
        self._noise_amplitude = math.sqrt(noise_power)
        self._noise, hardware = np.random.default_rng([_SEED_BRANCH, seed]).spawn(2)
        self._gains = _draw_gains(impairments, antennas, hardware)
        self._dc = (impairments.dc * self._noise_amplitude * _phasors(antennas, hardware)).astype(
            np.complex64
        )
        self._symbols = np.empty((0, antennas), np.complex64)
        self._first_symbol = 0
        self._next_sample = 0

    def record(self, symbols: Complexes) -> Iterator[tuple[int, Complexes]]:
        """Take the next symbols (time, antennas), and yield each finished run with its stream index."""
        self._symbols = np.concatenate([self._symbols, symbols])
        known = self._first_symbol + len(self._symbols)
        while self._time(self._next_sample + _RUN) + self._pulse.reach < known:
            yield from self._run(_RUN)

    def finish(self) -> Iterator[tuple[int, Complexes]]:
        """Yield the rest, up to the end of the last symbol."""
        known = self._first_symbol + len(self._symbols)
        end = math.ceil((known + self.impairments.start) / self._step)
        while self._next_sample < end:
            yield from self._run(min(_RUN, end - self._next_sample))

    def _time(self, sample: int) -> float:
        """In symbols from the first frame's start."""
        return sample * self._step - self.impairments.start

    def _run(self, count: int) -> Iterator[tuple[int, Complexes]]:
        first, time = self._next_sample, self._time(self._next_sample)
        spent = min(max(math.floor(time) - self._pulse.reach - self._first_symbol, 0), len(self._symbols))
        self._symbols, self._first_symbol = self._symbols[spent:], self._first_symbol + spent
        signal = self._pulse.shape(self._symbols, time - self._first_symbol, self._step, count)
        signal = rotate(signal, self.impairments.carrier_offset * self._step, first)
        noise = complex_normal(self._noise, signal.shape)
        self._next_sample += count
        samples = (signal + noise * self._noise_amplitude + self._dc) * self._gains
        return _without_gaps(self.impairments, first, samples)


def _phasors(count: int, random: np.random.Generator) -> Complexes:
    return np.exp(2j * np.pi * random.random(count))


def _draw_gains(impairments: Impairments, antennas: int, random: np.random.Generator) -> Complexes:
    """Evenly spaced in dB and shuffled, so that the noise power's geometric mean stays as stated."""
    alive = random.permutation(antennas)[impairments.dead_antennas :]
    gains = np.zeros(antennas, np.complex64)
    gains[alive] = 1
    if impairments.gain_spread_db and len(alive) > 1:
        levels_db = np.linspace(-1, 1, len(alive)) * impairments.gain_spread_db
        gains[alive] = 10 ** (levels_db / 20) * _phasors(len(alive), random)
    return gains


def _without_gaps(
    impairments: Impairments, first: int, samples: Complexes
) -> Iterator[tuple[int, Complexes]]:
    """The parts of a run that survive. A silent gap shifts the index of all that follows it."""
    end, kept_from = first + len(samples), 0
    for gap, count in [*sorted([*impairments.gaps, *impairments.silent_gaps]), (end, 0)]:
        low, high = max(kept_from, first), min(gap, end)
        if low < high:
            unseen = sum(lost for at, lost in impairments.silent_gaps if at < low)
            yield low - unseen, samples[low - first : high - first]
        kept_from = gap + count
