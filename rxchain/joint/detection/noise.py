"""The noise power, from the pilot rows that nobody chose, and what stands out from it."""

import math
from functools import cache

import numpy as np
from scipy.special import gammainc, gammaincinv, lambertw

from rxchain.linalg.vectors import inner
from txsim._support.arrays import Complexes, Reals
from txsim._support.compiled import kernel

_QUIET_SHARE = 0.9  # of the rows of pure noise, this share counts as quiet


def noise_floor(
    pilots: Complexes, row_noise: Reals, least_power: float, dimensions: int | None = None
) -> float:
    """σ² from despread pilots (rows, M), whose noise is σ² times `row_noise`.

    Noise that is coloured across the antennas acts like white noise in fewer `dimensions`.

    The set of quiet rows grows from the quietest up, until no other row could be noise at its level. That
    level is a median, since a notch in the radio's filter leaves a few rows quieter than noise.
    """
    powers = _relative_powers(pilots, row_noise)
    powers.sort()
    return max(_quiet_mean(powers, *_quiet_rows(dimensions or pilots.shape[1])), least_power)


@cache
def least_snr(nats: float, antennas: int) -> float:
    """The excess power s of a vector that is so much likelier than noise: M·(s − ln(1 + s)) = nats."""
    return float(-lambertw(-math.exp(-1 - nats / antennas), -1).real - 1)


@kernel
def _relative_powers(pilots: Complexes, row_noise: Reals) -> Reals:
    powers = np.empty(len(pilots), np.float32)
    for row in range(len(pilots)):
        powers[row] = inner(pilots[row], pilots[row]) / (pilots.shape[1] * row_noise[row])
    return powers


@kernel
def _quiet_mean(powers: Reals, limit_over_median: float, mean_of_quiet: float) -> float:
    quiet, total = 0, 0.0
    while quiet < len(powers) and (
        quiet <= len(powers) // 8 or powers[quiet] < powers[quiet // 2] * limit_over_median
    ):
        quiet, total = quiet + 1, total + powers[quiet]
    return total / (quiet * mean_of_quiet)


@cache
def _quiet_rows(dimensions: int) -> tuple[float, float]:
    """For unit noise, whose rows are Gamma(M)/M: the quiet ones' limit over their median, and their mean."""
    median, limit = gammaincinv(dimensions, [_QUIET_SHARE / 2, _QUIET_SHARE])
    return float(limit / median), float(gammainc(dimensions + 1, limit) / _QUIET_SHARE)
