"""The random walk of a radio's oscillator, which turns all users and antennas alike.

It is measured in rad² for each symbol: 2π·linewidth / symbol rate.
"""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d

from rxchain.sync.tracking.fit import SlotFit
from txsim._support.arrays import Complexes, Reals

_BLOCKS = 16  # in a slot
_WORTHWHILE = 1.035  # times the energy that the messages explain, once the slot is turned back
_HARMLESS = 0.25  # rad² over a slot. The walk then takes 4% of each user's energy.


def phase_noise(fits: list[SlotFit], slot_length: int) -> float:
    """The phase noise that decoded slots show, or 0 if it is harmless or may be only noise.

    Second differences leave out a carrier error and users' slow fading. Noise moves the amplitude as much
    as the phase, so the amplitude is the control.
    """
    phase = amplitude = expected = 0.0
    fits = [fit for fit in fits if fit.gain > max(other.gain for other in fits) / 3]
    for fit in fits:
        products, powers = (
            np.array([part.sum() for part in np.array_split(values, _BLOCKS)]) for values in _products(fit)
        )
        logs = np.log(products / (powers + 1e-300) + 1e-9)
        phase += float(np.mean(np.diff(np.unwrap(logs.imag), 2) ** 2))
        amplitude += float(np.mean(np.diff(logs.real, 2) ** 2))
        expected += 3 * fit.noise_power / float(powers.mean())
    in_a_slot = _BLOCKS * (phase - expected) / len(fits)
    if phase < 2.5 * max(amplitude, expected) or in_a_slot < _HARMLESS:
        return 0.0
    noise = in_a_slot / slot_length
    turned = sum(fit.explained(fit.received * common_phase(fit, noise).conj()) for fit in fits)
    return noise if turned > _WORTHWHILE * sum(fit.explained(fit.received) for fit in fits) else 0.0


def common_phase(fit: SlotFit, noise: float) -> Complexes:
    """The phasors (rows, 1) by which the oscillator has turned a decoded slot."""
    products, powers = _products(fit)
    in_a_row = noise / (1 if fit.window is None else fit.window.samples_per_symbol)
    # The Kalman smoother of a random walk averages over this many rows to each side.
    width = math.sqrt(fit.noise_power / (2 * float(powers.mean()) * in_a_row))
    smooth = gaussian_filter1d(products, min(max(1.2 * width, 2), len(products)), mode="constant")
    return np.exp(1j * np.angle(smooth)).astype(np.complex64)[:, None]


def _products(fit: SlotFit) -> tuple[Complexes, Reals]:
    """For each row, the inner product of what came with what was fitted, and the latter's energy."""
    fitted = fit.fitted()
    return np.vecdot(fitted, fit.received).astype(np.complex128), np.vecdot(fitted, fitted).real.astype(float)
