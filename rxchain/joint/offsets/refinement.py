"""Each user's own carrier and timing, by Gauss-Newton steps on what the present fit leaves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rxchain.joint.model import CARRIER, TIMING, SignalModel
from rxchain.joint.state import JointState, UserTable
from rxchain.linalg.products import product, subtract
from rxchain.linalg.vectors import inner
from txsim._support.arrays import Complexes, Reals
from txsim._support.compiled import inlined, kernel

_LONGEST_TIMING_STEP = 0.3  # symbols; beyond it a pulse is no longer near its tangent
_LONGEST_TURN = 0.7  # radians, at the RMS distance from a signal's centre
_SLACK = 1.15, 0.6  # how far past its range an offset may go: as a factor, and in symbols or turns a slot


class Residual(NamedTuple):
    """What a fit leaves in one part of the slot."""

    part: slice
    signals: Complexes  # of the first users
    rows: Complexes
    noise_power: float


def refine_candidates(model: SignalModel, state: JointState, data: Complexes, known: int) -> None:
    """One step for all candidates, of whom the first `known` have something known in the data part."""
    users, residuals = state.candidates, []
    symbols = model.turned_symbols(users, users.weights)
    for part, rows, count in (model.pilot_part, state.pilots, len(users)), (model.data_part, data, known):
        if len(rows) and count:
            signals = model.shaped(symbols[:count], users.offsets[:count], part)
            left, noise_power = subtract(rows, signals, users.channels, 1.0)
            residuals.append(Residual(part, signals, left, max(noise_power, state.least_noise_power)))
    _step(model, users, symbols, residuals)


def refine_accepted(
    model: SignalModel, users: UserTable, symbols: Complexes, residuals: Sequence[Residual]
) -> bool:
    """One step for users with these turned symbols. Says whether its gain could pass for a user."""
    return _step(model, users, symbols, residuals) > 2 * users.channels.shape[1] + 30


def _step(model: SignalModel, users: UserTable, symbols: Complexes, residuals: Sequence[Residual]) -> float:
    """Move the offsets. Gives the most likelihood that a user gained."""
    offsets, channels, sums = users.offsets.copy(), users.channels.copy(), np.zeros((len(symbols), 7))
    for part, signals, rows, noise_power in residuals:
        count = len(signals)
        streams = product(channels[:count], rows, transpose="right", conjugate="left", rough=True)
        slopes = model.shaped(symbols[:count], offsets[:count], part, slope=True)
        sums[:count] += (
            _moments(signals, slopes, streams, model.time_of(part.start), 1 / model.rate) / noise_power
        )
    ranges, length = model.window.offsets, model.waveform.slot_length
    limits = _SLACK[0] * ranges.carrier + _SLACK[1] / length, _SLACK[0] * ranges.timing + _SLACK[1]
    users.offsets, users.channels = offsets, channels
    return _move(offsets, channels, sums, *limits)


@kernel
def _moments(signals: Complexes, slopes: Complexes, streams: Complexes, first: float, step: float) -> Reals:
    """For each user: Σ|x|²·(1, t, t²), Σ Im(x*·e)·(1, t), Σ|x′|² and Σ Re(x′*·e), for its stream e."""
    sums = np.empty((len(signals), 7))
    for user in range(len(signals)):
        a = b = c = d = e = f = g = np.float32(0)
        for row in range(signals.shape[1]):
            time = np.float32(first) + np.float32(step) * np.float32(row)
            x, slope, error = signals[user, row], slopes[user, row], streams[user, row]
            energy, across = x.real * x.real + x.imag * x.imag, x.real * error.imag - x.imag * error.real
            a, b, c = a + energy, b + energy * time, c + energy * time * time
            d, e = d + across, e + across * time
            f += slope.real * slope.real + slope.imag * slope.imag
            g += slope.real * error.real + slope.imag * error.imag
        out = sums[user]
        out[0], out[1], out[2], out[3], out[4], out[5], out[6] = a, b, c, d, e, f, g
    return sums


@kernel
def _move(offsets: Reals, channels: Complexes, sums: Reals, most_carrier: float, most_timing: float) -> float:
    """In place. Each channel keeps its phase at the centre of its signal."""
    most_gained = 0.0
    for user in range(len(offsets)):
        energy, first_moment, second_moment, across, across_moment, slope_energy, along = sums[user]
        gain, centre = inner(channels[user], channels[user]), first_moment / (energy + 1e-30)
        spread = 4 * np.pi**2 * max(second_moment - centre * first_moment, 1e-30)
        pull, longest = (
            2 * np.pi * (across_moment - centre * across),
            _LONGEST_TURN * np.sqrt(energy / spread),
        )
        shift = _newton(offsets[user, CARRIER], pull, gain * spread, longest, most_carrier)
        delay = _newton(offsets[user, TIMING], along, gain * slope_energy, _LONGEST_TIMING_STEP, most_timing)
        offsets[user, CARRIER] += shift
        offsets[user, TIMING] += delay
        back = np.complex64(np.exp(-2j * np.pi * shift * centre))
        for antenna in range(channels.shape[1]):
            channels[user, antenna] *= back
        most_gained = max(most_gained, gain * (spread * shift**2 + slope_energy * delay**2))
    return most_gained


@inlined
def _newton(value: float, pull: float, curvature: float, longest: float, limit: float) -> float:
    """A step no longer than `longest`, that stays within ±limit. The range damps it as a prior would."""
    step = min(max(pull / (curvature + 1.5 / limit**2), -longest), longest)
    return min(max(value + step, -limit), limit) - value
