"""The noise power, from the pilot rows that nobody chose, and what stands out from it."""

import math
from functools import cache

import numpy as np
from scipy.special import gammainc, gammaincinv, lambertw

from rxchain.linalg.vectors import inner
from txsim._support.arrays import Complexes, Reals
from txsim._support.compiled import linked

_QUIET_SHARE = 0.9  # of the rows of pure noise, this share counts as quiet


@linked
def noise_floor(pilots: Complexes, row_noise: Reals, limit_over_median: float, mean_of_quiet: float) -> float:
    """σ² from despread pilots (rows, M), whose noise is σ² times `row_noise`. `quiet_rows` gives the rest.

    The set of quiet rows grows from the quietest up, until no other row could be noise at its level. That
    level is a median, since a notch in the radio's filter leaves a few rows quieter than noise.
    """
    powers = np.empty(len(pilots), np.float32)
    for row in range(len(pilots)):
        powers[row] = inner(pilots[row], pilots[row]) / (pilots.shape[1] * row_noise[row])
    powers, quiet, total = _sorted(powers), 0, 0.0
    while quiet < len(powers) and (
        quiet <= len(powers) // 8 or powers[quiet] < powers[quiet // 2] * limit_over_median
    ):
        quiet, total = quiet + 1, total + powers[quiet]
    return total / (quiet * mean_of_quiet)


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


@linked
def _sorted(powers: Reals) -> Reals:
    """Counting puts them nearly in order, since a power's bits grow with it. Insertion does the rest."""
    keys, bins = powers.view(np.int32), 4 * len(powers)
    least = most = keys[0]
    for key in keys:
        least, most = min(least, key), max(most, key)
    shift = 0
    while most - least >> shift >= bins:
        shift += 1
    starts, ordered = np.zeros(bins + 1, np.int64), np.empty(len(powers), np.float32)
    for key in keys:
        starts[(key - least >> shift) + 1] += 1
    for index in range(most - least >> shift):
        starts[index + 1] += starts[index]
    for row, key in enumerate(keys):
        ordered[starts[key - least >> shift]] = powers[row]
        starts[key - least >> shift] += 1
    for row in range(1, len(ordered)):
        value, place = ordered[row], row
        while place and ordered[place - 1] > value:
            ordered[place], place = ordered[place - 1], place - 1
        ordered[place] = value
    return ordered
