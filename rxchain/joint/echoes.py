"""Removal of what strong users leave behind when their channel drifts or their timing is off.

The canceller takes a channel to be constant through the slot, and a user to be on time. What it then leaves
of a strong user buries weak ones, and is so like a codeword that it breeds false messages. It is close to
a mix of the user's signal times powers of time and of frequency, each with a channel vector of its own.
"""

import numpy as np
from scipy.special import eval_legendre

from rxchain.joint import schedule
from rxchain.joint.state import Accepted, JointState
from rxchain.linalg.algebra import hermitian_inverse, power, row_powers
from rxchain.linalg.products import product
from txsim import encoder
from txsim._support.arrays import Complexes, Flags
from txsim.waveform import Waveform

_ORDERS = 3
_ECHO_LEVEL = 0.03  # a user counts as strong if an echo of this share of its power could pass for a user
_SIGNIFICANT = 8.0  # times the power that a shape takes from the residual by chance
_MOST_SHAPES = 0.3  # of the slot's length


def strong_users(waveform: Waveform, state: JointState) -> Flags:
    """Those of the accepted whose echoes could matter."""
    return state.accepted.powers > schedule.least_power(waveform, state) / _ECHO_LEVEL


def remove_echoes(waveform: Waveform, received: Complexes, users: Accepted, strong: Flags) -> Complexes:
    """The slot (L, M) without the echoes of the strong users, or the same array if they have none."""
    signals = encoder.modulate(waveform, users.rows, users.codewords, users.groups)
    residual = received - product(signals, users.channels, transpose="left")
    first_order = _shapes(signals[strong], 1)
    taken = row_powers(product(first_order, residual, conjugate="left")) / (
        row_powers(first_order) * len(received)
    )
    chosen = np.argsort(-taken)[: int(_MOST_SHAPES * len(received) / _ORDERS)]
    chosen = chosen[taken[chosen] > _SIGNIFICANT * power(residual)]
    if not len(chosen):
        return received
    shapes = np.concatenate([_shapes(signals[strong], order + 1)[chosen] for order in range(_ORDERS)])
    basis = np.concatenate([shapes, signals])
    gram = product(basis, basis, transpose="right", conjugate="left")
    gram.reshape(-1)[:: len(gram) + 1] *= 1.00001  # dependent shapes must not make it singular
    weights = hermitian_inverse(gram, 0.0)[: len(shapes)]
    channels = product(weights, product(basis, residual, conjugate="left"))
    return received - product(shapes, channels, transpose="left")


def _shapes(signals: Complexes, order: int) -> Complexes:
    """Signals (K, L) times a Legendre polynomial in time, and then the same in frequency: (2·K, L)."""
    length = signals.shape[1]
    in_time = eval_legendre(order, np.linspace(-1, 1, length)).astype(np.float32)
    in_frequency = eval_legendre(order, 2 * np.fft.fftfreq(2 * length)).astype(np.float32)
    filtered = np.fft.ifft(np.fft.fft(signals, 2 * length) * in_frequency)[:, :length]
    return np.concatenate([signals * in_time, filtered])
