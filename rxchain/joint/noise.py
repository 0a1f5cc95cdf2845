"""The noise power, from the pilot rows that nobody chose."""

from functools import cache

import numpy as np
from scipy.special import gammainc, gammaincinv

from rxchain.joint.algebra import row_powers
from txsim.arrays import Complexes, Reals

_QUIET_SHARE = 0.9  # of the rows of pure noise, this share counts as quiet


def noise_floor(
    pilots: Complexes, row_noise: Reals, least_power: float, dimensions: int | None = None
) -> float:
    """σ² from despread pilots (rows, M), whose noise is σ² times `row_noise`.

    Noise that is coloured across the antennas acts like white noise in fewer `dimensions`.

    The set of quiet rows grows from the quietest up, until no other row could be noise at its level. That
    level is a median, since a notch in the radio's filter leaves a few rows quieter than noise.
    """
    powers = np.sort(row_powers(pilots) / row_noise)
    limit_over_median, mean_of_quiet = _quiet_rows(dimensions or pilots.shape[1])
    quiet = len(powers) // 8 + 1
    while (wider := int(powers.searchsorted(powers[quiet // 2] * limit_over_median))) > quiet:
        quiet = wider
    return max(float(powers[:quiet].sum()) / (quiet * mean_of_quiet), least_power)


@cache
def _quiet_rows(dimensions: int) -> tuple[np.float32, float]:
    """For unit noise, whose rows are Gamma(M)/M: the quiet ones' limit over their median, and their mean."""
    median, limit = gammaincinv(dimensions, [_QUIET_SHARE / 2, _QUIET_SHARE])
    return np.float32(limit / median), float(gammainc(dimensions + 1, limit) / _QUIET_SHARE)
