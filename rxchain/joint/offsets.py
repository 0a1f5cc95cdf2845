"""Each user's own carrier and timing, by Gauss-Newton steps on what the present fit leaves."""

from collections.abc import Sequence

import numpy as np

from rxchain.joint.model import CARRIER, TIMING, SignalModel
from rxchain.joint.state import JointState, UserTable
from rxchain.linalg.algebra import power, row_powers
from rxchain.linalg.products import product
from txsim._support.arrays import Complexes, Reals
from txsim._support.compiled import kernel

_LONGEST_TIMING_STEP = 0.3  # symbols; beyond it a pulse is no longer near its tangent
_LONGEST_TURN = 0.7  # radians, at the RMS distance from a signal's centre
_SLACK = 1.15, 0.6  # how far past its range an offset may go: as a factor, and in symbols or turns a slot


def refine_candidates(model: SignalModel, state: JointState, data: Complexes, known: int) -> None:
    """One step for all candidates, of whom the first `known` have something known in the data part."""
    users = state.candidates
    symbols = model.on_carriers(model.symbols(users, users.weights), users.offsets)
    sums = np.zeros((len(users), 7))
    for part, rows, count in (model.pilot_part, state.pilots, len(users)), (model.data_part, data, known):
        if len(rows) and count:
            signals = model.shaped(symbols[:count], users.offsets[:count], part)
            residual = rows - product(signals, users.channels[:count], transpose="left")
            noise_power = max(power(residual), state.least_noise_power)
            sums[:count] += (
                _sums(model, users[:count], symbols[:count], signals, part, residual) / noise_power
            )
    _step(model, users, sums)


def refine_accepted(
    model: SignalModel, users: UserTable, residuals: Sequence[tuple[slice, Complexes, float]]
) -> bool:
    """One step, from each part's residual and noise power. Says whether its gain could pass for a user."""
    symbols = model.on_carriers(model.symbols(users), users.offsets)
    sums = np.zeros((len(users), 7))
    for part, residual, noise_power in residuals:
        signals = model.shaped(symbols, users.offsets, part)
        sums += _sums(model, users, symbols, signals, part, residual) / noise_power
    return bool(_step(model, users, sums).max() > 2 * users.channels.shape[1] + 30)


def _sums(
    model: SignalModel,
    users: UserTable,
    symbols: Complexes,
    signals: Complexes,
    part: slice,
    residual: Complexes,
) -> Reals:
    streams = product(users.channels, residual, transpose="right", conjugate="left")
    slopes = model.shaped(symbols, users.offsets, part, slope=True)
    return _moments(signals, slopes, streams, model.time_of(part.start), 1 / model.rate)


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
        sums[user] = a, b, c, d, e, f, g
    return sums


def _step(model: SignalModel, users: UserTable, sums: Reals) -> Reals:
    """Move the offsets, and keep each channel's phase at its signal's centre. Gives the likelihood gained."""
    energy, first_moment, second_moment, across, across_moment, slope_energy, along = sums.T
    gains, centres = row_powers(users.channels) * users.channels.shape[1], first_moment / (energy + 1e-30)
    spreads = np.maximum(second_moment - centres * first_moment, 1e-30)
    pulls = np.stack([2 * np.pi * (across_moment - centres * across), along], axis=1)
    curvatures = gains[:, None] * np.stack([4 * np.pi**2 * spreads, slope_energy], axis=1)
    ranges, length = model.window.offsets, model.waveform.slot_length
    limits = _SLACK[0] * np.array([ranges.carrier, ranges.timing]) + [_SLACK[1] / length, _SLACK[1]]
    steps = pulls / (curvatures + 1.5 / limits**2)
    longest = np.empty_like(steps)
    longest[:, CARRIER] = _LONGEST_TURN / (2 * np.pi) * np.sqrt(energy / spreads)
    longest[:, TIMING] = _LONGEST_TIMING_STEP
    moved = np.clip(users.offsets + np.clip(steps, -longest, longest), -limits, limits)
    steps, users.offsets = moved - users.offsets, moved.astype(np.float32)
    turns = np.exp(-2j * np.pi * steps[:, CARRIER] * centres).astype(np.complex64)
    users.channels = users.channels * turns[:, None]
    return (curvatures * steps**2).sum(axis=1)
