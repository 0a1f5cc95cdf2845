"""The last test of a slot's words: does each explain the signal that comes from its direction?

A shifted or rotated codeword is close to other codewords, and a wide list finds one that passes the CRC. At a
high SNR that word beats chance by any margin, but it leaves most of the signal that it was fitted to.
"""

import numpy as np

from rxchain.joint.constants import MOST_UNEXPLAINED
from rxchain.joint.covariance import sample_covariance
from rxchain.joint.model import SignalModel
from rxchain.joint.state import JointState
from rxchain.linalg.algebra import hermitian_inverse, row_powers
from rxchain.linalg.products import product
from txsim._support.arrays import Complexes, Flags, Reals


def misfits(model: SignalModel, state: JointState) -> Flags:
    """The accepted users whose words are to be refused."""
    users = state.accepted
    if not len(users) or not (state.misfit or state.stalls > 1):
        return np.zeros(len(users), bool)
    fitted = product(model.data_signals(users), users.channels, transpose="left")
    residual = model.symbol_spaced(state.received[model.data_part] - fitted)
    return unexplained_shares(residual, users.channels, state) > MOST_UNEXPLAINED


def unexplained_shares(residual: Complexes, channels: Complexes, state: JointState) -> Reals:
    """1/(hᴴ·C⁻¹·h) − floor/|h|², for the covariance C of a residual (n, M).

    The floor is what C puts in a direction that is nobody's, and as much more as chance can add.
    """
    antennas, dimensions = channels.shape[1], len(residual) * (1 - state.leverage)
    inverse = hermitian_inverse(sample_covariance(residual, dimensions), state.least_noise_power)
    gains = row_powers(channels) * antennas + 1e-30
    seen = gains / (np.vecdot(channels, product(channels, inverse)).real + 1e-30)
    floor = antennas / float(inverse.trace().real)
    spread = max(float(np.vdot(inverse, inverse).real) * floor**2 / antennas - 1, 0) / antennas
    return (seen - floor * (1 + 3 * spread**0.5)) / gains
