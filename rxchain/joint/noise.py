"""The noise power, from the pilot rows that nobody chose."""

from functools import cache

import numpy as np
from scipy.special import gammainc, gammaincinv

from txsim.arrays import Complexes, Reals

_QUIET_SHARE = 0.9  # of the rows of pure noise, this share counts as quiet


def noise_floor(pilots: Complexes, least_power: float, row_noise: Reals | float = 1.0) -> float:
    """σ² from despread pilots (rows, M): the mean energy of the quiet rows, found from the quietest up."""
    count, antennas = pilots.shape
    energies = np.sort(np.vecdot(pilots, pilots).real / row_noise) / antennas
    limit, mean_below_limit = _quiet_rows(antennas)
    estimates = np.cumsum(energies) / (np.arange(1, count + 1) * mean_below_limit)
    # The first estimate under which the next row is no longer quiet is consistent with itself.
    least = count // 16
    consistent = np.append(energies[least + 1 :] > limit * estimates[least:-1], True)
    return max(float(estimates[least + np.argmax(consistent)]), least_power)


@cache
def _quiet_rows(antennas: int) -> tuple[float, float]:
    """For unit noise, whose row energy is Gamma(M)/M: the limit of quiet, and the mean below it."""
    limit = gammaincinv(antennas, _QUIET_SHARE)
    return float(limit / antennas), float(gammainc(antennas + 1, limit) / _QUIET_SHARE)
