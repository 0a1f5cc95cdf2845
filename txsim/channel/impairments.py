"""What a real radio does to the signal between the antennas and the file."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from txsim._support.arrays import Complexes, Reals
from txsim._support.errors import InputError
from txsim.channel.interference import Interferer
from txsim.channel.model import check_ranges
from txsim.channel.noise import complex_normal, phasors
from txsim.pulse import DEFAULT_ROLLOFF, INTERPOLATOR_REACH, Pulse, interpolate, rotate

_RANGES = {
    "start": (-1e12, 1e12),
    "carrier_drift": (-1e-3, 1e-3),
    "linewidth": (0, 1),
    "dc_settling": (0, 1e15),
    "clock_drift_ppm": (-1e4, 1e4),
    "gain_spread_db": (0, 60),
    "dc": (0, 1e4),
    "dead_antennas": (0, math.inf),
}
_MAX_ANTENNA_DELAY = 1024  # symbols
_MAX_GAIN_STEP_DB = 100
_RUN = 4096  # samples made at a time; fixed, so that the output does not depend on how the input is cut
_SEED_BRANCH = 0x1A9A1  # keeps these draws apart from the channel's, which has the same seed


@dataclass(frozen=True, kw_only=True)
class Impairments:
    """The faults of a recording. The defaults are none, and such a value is false."""

    start: float = 0.0  # symbols of noise before the first frame; a negative number cuts the front off
    carrier_offset: float = 0.0  # as a fraction of the symbol rate, anywhere in the recorded band
    samples_per_symbol: float = 1.0
    rolloff: float = DEFAULT_ROLLOFF
    clock_drift_ppm: float = 0.0  # positive when the radio's clock is fast
    gain_spread_db: float = 0.0  # the antennas' gains run from minus this to plus this
    dc: float = 0.0  # each antenna's offset, over the noise's RMS amplitude
    dead_antennas: int = 0
    gaps: tuple[tuple[int, int], ...] = ()  # (first, count): lost samples, which the stream's index shows
    silent_gaps: tuple[tuple[int, int], ...] = ()  # the same, with no record
    inverted: bool = False  # I and Q are exchanged, which mirrors the spectrum
    carrier_drift: float = 0.0  # the carrier offset's growth in each symbol
    linewidth: float = 0.0  # of the oscillator, whose phase is a random walk; a fraction of the symbol rate
    antenna_delays: tuple[float, ...] = ()  # in symbols, from the first antenna on; the rest have none
    dc_settling: float = 0.0  # the symbols in which `dc` falls to 1/e of itself; 0 keeps it steady
    gain_steps: tuple[tuple[int, float], ...] = ()  # (sample, dB): from there on, all antennas change by this
    interferers: tuple[Interferer, ...] = ()

    def __post_init__(self) -> None:
        Pulse(self.samples_per_symbol, self.rolloff)
        edge = self.samples_per_symbol / 2
        check_ranges(self, _RANGES | {"carrier_offset": (-edge, edge)})
        if self.dc_settling and not self.dc:
            raise InputError("the DC has a settling time and no level: give its level too")
        if not all(abs(delay) <= _MAX_ANTENNA_DELAY for delay in self.antenna_delays):
            raise InputError(f"an antenna's delay must be within ±{_MAX_ANTENNA_DELAY} symbols")
        if not all(sample >= 0 and abs(level) <= _MAX_GAIN_STEP_DB for sample, level in self.gain_steps):
            raise InputError(f"a gain step must be at sample 0 or later, and within ±{_MAX_GAIN_STEP_DB} dB")
        for interferer in self.interferers:
            if abs(place := self.carrier_offset + interferer.frequency) > edge:
                raise InputError(
                    f"an interferer at {place:g} times the symbol rate lies outside the recorded band of "
                    f"±{edge:g}: use more samples a symbol"
                )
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

    def check_antennas(self, antennas: int) -> None:
        """Refuse faults of antennas that the array does not have."""
        if self.dead_antennas >= antennas:
            raise InputError(f"{self.dead_antennas} dead antennas leave none of {antennas}: use fewer")
        if len(self.antenna_delays) > antennas:
            raise InputError(f"there are {len(self.antenna_delays)} antenna delays for {antennas} antennas")


class Radio:
    """Applies impairments to a noise-free stream, and adds white noise at the sample rate.

    The stream is of symbols, which it shapes, or of pulses at `oversampling` samples a symbol.
    """

    def __init__(
        self,
        impairments: Impairments,
        antennas: int,
        noise_power: float = 1.0,
        seed: int = 0,
        oversampling: float = 1.0,
    ) -> None:
        impairments.check_antennas(antennas)
        self.impairments, self._seed, self._oversampling = impairments, seed, oversampling
        self._pulse = Pulse(impairments.samples_per_symbol, impairments.rolloff)
        self._step = 1 / (impairments.samples_per_symbol * (1 + 1e-6 * impairments.clock_drift_ppm))
        self._noise_amplitude = math.sqrt(noise_power)
        self._noise, hardware, self._oscillator = np.random.default_rng([_SEED_BRANCH, seed]).spawn(3)
        self._gains = _draw_gains(impairments, antennas, hardware)
        self._dc = (impairments.dc * self._noise_amplitude * _phasors(antennas, hardware)).astype(
            np.complex64
        )
        self._directions = [
            _phasors(antennas, hardware).astype(np.complex64) for _ in impairments.interferers
        ]
        self._delays = np.zeros(antennas)
        self._delays[: len(impairments.antenna_delays)] = impairments.antenna_delays
        reach = self._pulse.reach if oversampling == 1 else INTERPOLATOR_REACH
        self._reach = reach + math.ceil(abs(self._delays).max() * oversampling)  # in inputs
        self._inputs = np.empty((0, antennas), np.complex64)
        self._first_input = 0
        self._next_sample = 0
        self._phase = 0.0  # of the random walk, in turns

    def record(self, inputs: Complexes) -> Iterator[tuple[int, Complexes]]:
        """Take the stream's next rows (time, antennas), and yield each finished run with its stream index."""
        self._inputs = np.concatenate([self._inputs, inputs])
        known = self._first_input + len(self._inputs)
        while self._time(self._next_sample + _RUN) * self._oversampling + self._reach < known:
            yield from self._run(_RUN)

    def finish(self) -> Iterator[tuple[int, Complexes]]:
        """Yield the rest, up to the end of the last symbol."""
        known = (self._first_input + len(self._inputs)) / self._oversampling
        end = math.ceil((known + self.impairments.start) / self._step)
        while self._next_sample < end:
            yield from self._run(min(_RUN, end - self._next_sample))

    def _time(self, sample: int) -> float:
        """In symbols from the first frame's start."""
        return sample * self._step - self.impairments.start

    def _run(self, count: int) -> Iterator[tuple[int, Complexes]]:
        impairments, first, time = self.impairments, self._next_sample, self._time(self._next_sample)
        spent = math.floor(time * self._oversampling) - self._reach - self._first_input
        spent = min(max(spent, 0), len(self._inputs))
        self._inputs, self._first_input = self._inputs[spent:], self._first_input + spent
        self._next_sample += count
        elapsed = np.arange(first, first + count) * self._step  # symbols since the recording began

        signal = np.empty((count, len(self._delays)), np.complex64)
        for delay in np.unique(self._delays).tolist():
            antennas = self._delays == delay if self._delays.any() else slice(None)
            signal[:, antennas] = self._signal(self._inputs[:, antennas], time - delay, count)
            for number, interferer in enumerate(impairments.interferers):
                foreign = interferer.signal(elapsed - delay, self._seed, number) * self._noise_amplitude
                signal[:, antennas] += np.outer(foreign, self._directions[number][antennas])
        signal = rotate(signal, impairments.carrier_offset * self._step, first)
        if impairments.carrier_drift or impairments.linewidth:
            signal *= phasors(self._wander(elapsed))[:, None]

        dc = self._dc
        if impairments.dc_settling:
            dc = dc * np.exp(-elapsed / impairments.dc_settling, dtype=np.float32)[:, None]
        noise = complex_normal(self._noise, signal.shape)
        samples = (signal + noise * self._noise_amplitude + dc) * self._gains
        for sample, level_db in impairments.gain_steps:
            samples[max(sample - first, 0) :] *= 10 ** (level_db / 20)
        return _without_gaps(impairments, first, 1j * samples.conj() if impairments.inverted else samples)

    def _signal(self, inputs: Complexes, time: float, count: int) -> Complexes:
        rate = self._oversampling
        first, step = time * rate - self._first_input, self._step * rate
        if rate == 1:
            return self._pulse.shape(inputs, first, step, count)
        return interpolate(inputs, first, step, count) * math.sqrt(rate / self._pulse.samples_per_symbol)

    def _wander(self, elapsed: Reals) -> Reals:
        """The turns that drift and phase noise add. A linewidth Δ gives 2πΔ square radians in each symbol."""
        deviation = math.sqrt(self.impairments.linewidth * self._step / (2 * math.pi))
        walk = self._phase + self._oscillator.normal(0, deviation, len(elapsed)).cumsum()
        self._phase = walk[-1]
        return walk + self.impairments.carrier_drift * elapsed**2 / 2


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
