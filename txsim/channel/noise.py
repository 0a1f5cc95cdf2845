"""Random complex numbers: phases, and Gaussian noise that is several times faster than NumPy's.

The noise is the Box-Muller transform of SplitMix64's numbers. Each sample depends on its index alone,
and the logarithm and sine are polynomials good to float32, so the compiler fills the vector lanes.
"""

import numpy as np

from txsim._support.arrays import Complexes, Reals
from txsim._support.compiled import inlined, kernel

_F, _U = np.float32, np.uint64
_GOLDEN, _FIRST_MIX, _SECOND_MIX = _U(0x9E3779B97F4A7C15), _U(0xBF58476D1CE4E5B9), _U(0x94D049BB133111EB)
_ROOT_HALF_BITS = 0x3F3504F3  # √½ as a float32


def complex_normal(random: np.random.Generator, shape: tuple[int, ...]) -> Complexes:
    """Independent CN(0, 1) values, as complex64."""
    values = np.empty(shape, np.complex64)
    _fill(values.reshape(-1).view(np.float32), _U(random.bit_generator.random_raw()))
    return values


def phasors(turns: Reals) -> Complexes:
    """e^(2πj·turns), as complex64."""
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


def random_phasors(random: np.random.Generator, shape: int | tuple[int, ...]) -> Complexes:
    """Unit gains at uniform phases."""
    return phasors(random.random(shape))


@kernel
def _fill(parts: Reals, key: np.uint64) -> None:
    for index in range(len(parts) // 2):
        bits = _mix(key + _U(index) * _GOLDEN)
        # 40 bits give the radius, whose tail then reaches 7.5 standard deviations, and 24 the angle.
        coarse, fine = np.int32(bits >> _U(33)), np.int32(bits >> _U(24) & _U(511))
        uniform = _F(coarse) * _F(2.0**-31) + (_F(fine) + _F(0.5)) * _F(2.0**-40)
        radius = np.sqrt(abs(_log(uniform)))
        cosine, sine = _phasor((_F(np.int32(bits & _U(0xFFFFFF))) - _F(2**23 - 0.5)) * _F(np.pi / 2**24))
        parts[2 * index] = radius * (cosine * cosine - sine * sine)
        parts[2 * index + 1] = radius * (_F(2) * cosine * sine)


@inlined
def _mix(bits: np.uint64) -> np.uint64:
    bits = (bits ^ bits >> _U(30)) * _FIRST_MIX
    bits = (bits ^ bits >> _U(27)) * _SECOND_MIX
    return bits ^ bits >> _U(31)


@inlined
def _log(value: np.float32) -> np.float32:
    """ln(m·2^e) = e·ln 2 + 2·artanh((m − 1)/(m + 1)), with m from √½ to √2."""
    bits = np.int32(_F(value).view(np.int32) - _ROOT_HALF_BITS)
    mantissa = np.int32((bits & 0x7FFFFF) + _ROOT_HALF_BITS).view(np.float32)
    ratio = (mantissa - _F(1)) / (mantissa + _F(1))
    square = ratio * ratio
    series = _F(2) + square * (_F(2 / 3) + square * (_F(2 / 5) + square * _F(2 / 7)))
    return _F(np.int32(bits >> 23)) * _F(np.log(2)) + ratio * series


@inlined
def _phasor(angle: np.float32) -> tuple[np.float32, np.float32]:
    """The cosine and sine of an angle within ±π/2, by Taylor's series."""
    x = angle * angle
    cosine = _F(1 / 720) - x * (_F(1 / 40320) - x * _F(1 / 3628800))
    sine = _F(1 / 5040) - x * (_F(1 / 362880) - x * _F(1 / 39916800))
    cosine = _F(1) - x * (_F(1 / 2) - x * (_F(1 / 24) - x * cosine))
    sine = _F(1) - x * (_F(1 / 6) - x * (_F(1 / 120) - x * sine))
    return cosine, angle * sine
