"""The pulse that carries each symbol, and the filter that both sends and matches it."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from txsim._support.arrays import Complexes, Reals
from txsim._support.errors import InputError

MAX_SAMPLES_PER_SYMBOL = 256
DEFAULT_ROLLOFF = 0.35
USUAL_SYMBOL_RATE = 100_000.0  # Hz; it matters only where hertz or seconds are given or recorded
RESAMPLER_REACH = 24
_RESAMPLER_ROLLOFF = 0.1
INTERPOLATOR_REACH = 12
INTERPOLATOR_BAND = 0.7  # the part of the inputs' band that it passes unchanged
_PHASES = 256  # taps are tabled for this many positions between two inputs


@dataclass(frozen=True)
class Pulse:
    """A root-raised-cosine pulse of unit energy. At one sample a symbol it is always a sinc."""

    samples_per_symbol: float = 1.0
    rolloff: float = DEFAULT_ROLLOFF

    def __post_init__(self) -> None:
        if self.samples_per_symbol != 1 and not 2 <= self.samples_per_symbol <= MAX_SAMPLES_PER_SYMBOL:
            raise InputError(
                f"samples per symbol must be 1 (no pulse shaping) or from 2 to {MAX_SAMPLES_PER_SYMBOL}, "
                f"not {self.samples_per_symbol}"
            )
        if not 0 <= self.rolloff <= 1:
            raise InputError(f"the roll-off must be from 0 to 1, not {self.rolloff}")

    @property
    def excess_bandwidth(self) -> float:
        """The roll-off in effect."""
        return self.rolloff if self.samples_per_symbol > 1 else 0.0

    @property
    def reach(self) -> int:
        """The symbols on each side of its centre at which the pulse is cut off."""
        return _reach(self.excess_bandwidth)

    @property
    def margin(self) -> int:
        """`reach` in samples."""
        return math.ceil(self.reach * self.samples_per_symbol)

    def amplitude(self, times: Reals) -> Reals:
        """The pulse at times in symbols. Its samples have unit energy, so white noise keeps its power."""
        return root_raised_cosine(times, self.excess_bandwidth) / math.sqrt(self.samples_per_symbol)

    def shape(self, symbols: Complexes, first: float, step: float, count: int) -> Complexes:
        """The signal (count, antennas) at the times first + i·step, counted in symbols."""
        taps = _taps(self.excess_bandwidth, 1.0, self.samples_per_symbol, self.reach)
        return _filter(symbols, taps, first, step, count)

    def match(self, samples: Complexes, first: float, step: float, count: int) -> Complexes:
        """The matched filter's output (count, antennas) at the times first + i·step, counted in samples."""
        return matched(samples, self.samples_per_symbol, self.excess_bandwidth, first, step, count)


def root_raised_cosine(times: Reals, rolloff: float) -> Reals:
    """The pulse of unit energy, at times in symbols."""
    # The formula is 0/0 at ±1/(4β) but continuous there, so step just past those points.
    times = np.where(np.abs(np.abs(4 * rolloff * times) - 1) < 1e-7, times + 1e-6, times)
    inner, outer = (1 - rolloff) * np.sinc((1 - rolloff) * times), np.cos(np.pi * (1 + rolloff) * times)
    return (inner + 4 * rolloff / np.pi * outer) / (1 - (4 * rolloff * times) ** 2)


def raised_cosine(times: Reals, rolloff: float) -> Reals:
    """That pulse after its matched filter."""
    return np.sinc(times) * np.pi / 4 * (np.sinc(rolloff * times + 0.5) + np.sinc(rolloff * times - 0.5))


def matched(
    samples: Complexes, samples_per_symbol: float, rolloff: float, first: float, step: float, count: int
) -> Complexes:
    """A root-raised-cosine filter's output (count, antennas) at the times first + i·step, in samples."""
    half = math.ceil(_reach(rolloff) * samples_per_symbol)
    return _filter(samples, _taps(rolloff, samples_per_symbol, samples_per_symbol, half), first, step, count)


def resample(samples: Complexes, first: float, step: float, count: int) -> Complexes:
    """The samples (count, antennas) at the times first + i·step, for a step of about 1 or more.

    The band within 0.45 of the new rate passes whole and keeps its energy, and white noise stays white.
    The filter reaches `RESAMPLER_REACH` steps to each side.
    """
    ratio = max(round(step, 2), 1.0)  # a drifting clock must not need new taps for each slot
    return matched(samples, ratio, _RESAMPLER_ROLLOFF if ratio > 1 else 0.0, first, step, count)


def interpolate(samples: Complexes, first: float, step: float, count: int) -> Complexes:
    """The values (count, antennas) at the times first + i·step, of a signal within `INTERPOLATOR_BAND`."""
    return _filter(samples, _taps(1 - INTERPOLATOR_BAND, 1.0, 1.0, INTERPOLATOR_REACH), first, step, count)


def rotate(samples: Complexes, frequency: float, first: int = 0) -> Complexes:
    """Multiply row t by exp(2πj·frequency·(first + t))."""
    from txsim.pulse_kernels import rotated_rows

    if frequency == 0:
        return samples
    return rotated_rows(writable(samples), float(frequency), frequency * first % 1.0)


def _reach(rolloff: float) -> int:
    return max(5, math.ceil(2 / max(rolloff, 2 / RESAMPLER_REACH)))


@cache
def _taps(rolloff: float, inputs_per_symbol: float, samples_per_symbol: float, half: int) -> Reals:
    """Row p weighs the 2·half inputs around a time that lies p/_PHASES past an input."""
    distances = np.arange(1 - half, half + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    taps = root_raised_cosine(distances / inputs_per_symbol, rolloff) / math.sqrt(samples_per_symbol)
    return taps.astype(np.float32)


def writable(samples: Complexes) -> Complexes:
    """The one array type that the kernels are compiled for."""
    if samples.dtype == np.complex64 and samples.flags.carray:
        return samples
    return np.array(samples, np.complex64, order="C")


def _filter(inputs: Complexes, taps: Reals, first: float, step: float, count: int) -> Complexes:
    from txsim.pulse_kernels import banded_product

    parts = writable(inputs).view(np.float32)
    return banded_product(parts, taps, float(first), float(step), count).view(np.complex64)
