"""The SINR after maximum-ratio combining (Theorem 1), and the decoding errors that follow from it."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammainc, gammaincinv, ndtr, poch

from rxchain.theory.detection import pilot_snr
from txsim._support.arrays import Reals
from txsim.waveform import Waveform


def gain_moment(branches: int, order: int, share_left: ArrayLike) -> Reals:
    """μ = E‖h‖^(2·order) among the weakest `share_left` of all users, as the strongest are decoded first."""
    ceiling = gammaincinv(branches, share_left)
    return poch(branches, order) * gammainc(branches + order, ceiling) / share_left


def mrc_sinr(
    waveform: Waveform, antennas: int, ebn0_db: float, slot_users: ArrayLike, cancelled: ArrayLike = 0
) -> Reals:
    """α of a user in no collision, once the strongest `cancelled` of the slot's K_s users are removed."""
    left = np.subtract(slot_users, cancelled)
    share_left = left / np.asarray(slot_users)
    branches = antennas * waveform.repeats
    gain, squared_gain = (gain_moment(branches, order, share_left) for order in (1, 2))
    return sinr_from_moments(waveform, branches, ebn0_db, left, np.asarray(cancelled), gain, squared_gain)


def sinr_from_moments(
    waveform: Waveform,
    branches: int,
    ebn0_db: float,
    left: Reals,
    cancelled: Reals,
    gain: Reals,
    squared_gain: Reals,
) -> Reals:
    """Theorem 1, given E‖h‖² and E‖h‖⁴. They are slow to find and do not depend on Eb/N0."""
    power = waveform.data_powers(ebn0_db)[0]
    estimate_noise = 1 / pilot_snr(waveform, ebn0_db)
    # Least squares takes a share of every other signal away with each message that it cancels.
    data_kept = np.maximum(1 - cancelled / waveform.slot_energy, 0)
    pilot_kept = np.maximum(1 - waveform.pilot_power_ratio * cancelled / waveform.slot_energy, 0)
    signal = data_kept * power * (pilot_kept * squared_gain + estimate_noise * gain)
    return signal / ((power * (left - 1) + 1) * (pilot_kept * gain + branches * estimate_noise))


def decoding_error(waveform: Waveform, sinr: ArrayLike) -> Reals:
    """P_dec, by the normal approximation for 2·n_c real channel uses."""
    sinr = np.maximum(sinr, 1e-30)
    uses = 2 * waveform.data_length
    rate = (waveform.payload_bits + waveform.crc_bits) / uses
    dispersion = sinr * (sinr + 2) / (2 * (sinr + 1) ** 2) * np.log2(np.e) ** 2
    return ndtr((rate - np.log2(1 + sinr) / 2) / np.sqrt(dispersion / uses))
