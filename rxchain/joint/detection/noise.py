"""The noise power, from the pilot rows that nobody chose, and what stands out from it."""

import math
from functools import cache

import numpy as np
from scipy.special import gammainc, gammaincinv, lambertw

from rxchain.linalg.vectors import inner
from txsim._support.arrays import Complexes, Reals
from txsim._support.compiled import inlined, linked

_LAST_PLACE = 13  # of a level's bits, which gives it to a thousandth
_QUIET_SHARE = 0.9  # of the rows of pure noise, this share counts as quiet


@linked
def noise_floor(pilots: Complexes, row_noise: Reals, limit_over_median: float, mean_of_quiet: float) -> float:
    """σ² from despread pilots (rows, M), whose noise is σ² times `row_noise`. `quiet_rows` gives the rest.

    The set of quiet rows grows from the quietest up, until no other row could be noise at its level. That
    level is a median, since a notch in the radio's filter leaves a few rows quieter than noise.
    """
    powers = np.empty(len(pilots), np.float32)
    _relative_powers(pilots, row_noise, powers)
    limit, wider = np.float32(0), _above(powers, len(powers) // 8 + 1)
    while wider > limit:
        median = _above(powers, _count_below(powers, wider) // 2 + 1)
        limit, wider = wider, median * np.float32(limit_over_median)
    total = np.float32(0)
    for row in range(len(powers)):
        total += powers[row] if powers[row] < limit else np.float32(0)
    return float(total) / (max(_count_below(powers, limit), 1) * mean_of_quiet)


@inlined
def _relative_powers(pilots: Complexes, row_noise: Reals, powers: Reals) -> None:
    for row in range(len(pilots)):
        powers[row] = inner(pilots[row], pilots[row]) / (np.float32(pilots.shape[1]) * row_noise[row])


@inlined
def _above(powers: Reals, count: int) -> np.float32:
    """A level just above the `count` lowest, found bit by bit: a float's bits grow with it."""
    bits = np.int32(0)
    for place in range(30, _LAST_PLACE - 1, -1):
        higher = np.int32(bits | 1 << place)
        bits = higher if _count_below(powers, higher.view(np.float32)) < count else bits
    return np.int32(bits + (1 << _LAST_PLACE)).view(np.float32)


@inlined
def _count_below(powers: Reals, level: np.float32) -> int:
    count = np.int32(0)
    for row in range(len(powers)):
        count = np.int32(count + (powers[row] < level))
    return int(count)


@cache
def quiet_rows(dimensions: int) -> tuple[float, float]:
    """For unit noise, whose rows are Gamma(M)/M: the quiet ones' limit over their median, and their mean.

    Noise that is coloured across the antennas acts like white noise in fewer `dimensions`.
    """
    median, limit = gammaincinv(dimensions, [_QUIET_SHARE / 2, _QUIET_SHARE])
    return float(limit / median), float(gammainc(dimensions + 1, limit) / _QUIET_SHARE)


@cache
def least_snr(nats: float, antennas: int) -> float:
    """The excess power s of a vector that is so much likelier than noise: M·(s − ln(1 + s)) = nats."""
    return float(-lambertw(-math.exp(-1 - nats / antennas), -1).real - 1)
