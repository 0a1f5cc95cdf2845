"""Cancellation of synchronous users in one group, whose pilots are held despread."""

import numpy as np

from rxchain.joint.cancellation.acceptance import may_cancel_alone, take_fit, take_verified, unknown_power
from rxchain.joint.detection.noise import noise_floor
from rxchain.joint.model import SignalModel, weighted_qpsk
from rxchain.joint.regression import Fit, Terms, add_to_rows, fit_despread
from rxchain.joint.state import Accepted, JointState
from rxchain.linalg.algebra import ones, symbol_gram
from rxchain.linalg.products import CONJUGATE_LEFT, ROUGH, subtract, times, times_into
from rxchain.linalg.vectors import mix
from txsim._support.arrays import Complexes, IndexRows
from txsim._support.compiled import linked


@linked
def accept_verified(model: SignalModel, state: JointState) -> int:
    """Accept and cancel the verified candidates. Returns how many were new."""
    new = take_verified(model, state)
    if not len(new):
        return 0
    if may_cancel_alone(state, new):
        signals, data = weighted_qpsk(new.codewords, ones(len(new))), data_residual(model, state)
        free = _fit_and_cancel(model, state, new, times(signals, data, CONJUGATE_LEFT | ROUGH, 1.0))
        state.data = subtract(data, signals, new.channels, 1 / free)[0]
        state.accepted += new
    else:
        state.accepted += new
        cancel(model, state)
    return len(new)


@linked
def cancel(model: SignalModel, state: JointState) -> None:
    """Fit all the accepted users together."""
    state.pilots, state.row_noise, state.data = state.received[: model.split], ones(model.split), None
    state.leverage = state.leaked_power = 0.0
    _correlate_latest(state.accepted, state.received[model.split :])
    _fit_and_cancel(model, state, state.accepted, state.accepted.correlations)


@linked
def _correlate_latest(users: Accepted, data: Complexes) -> None:
    first = 0
    while first < len(users) and users.correlated[first]:
        first += 1
    signals = weighted_qpsk(users.codewords[first:], ones(len(users) - first))
    times_into(users.correlations[first:], signals, data, CONJUGATE_LEFT | ROUGH, 1.0)
    users.correlated.fill(True)


@linked
def data_residual(model: SignalModel, state: JointState) -> Complexes:
    """The data part without the accepted users, scaled up by the share of other signals that they took."""
    if state.data is not None:
        return state.data
    users, data = state.accepted, state.received[model.split :]
    if len(users):
        signals = weighted_qpsk(users.codewords, ones(len(users)))
        data = subtract(data, signals, users.channels, 1 / (1 - state.leverage))[0]
    state.data = data
    return data


@linked
def _fit_and_cancel(model: SignalModel, state: JointState, users: Accepted, correlations: Complexes) -> float:
    """Fit users, and take them out of the state's pilots. Gives the share of the data's dimensions left."""
    count, candidates = len(users), state.candidates
    rows = np.empty((count + len(candidates), model.pilot_stages), np.int64)
    powers = np.empty(len(rows), np.float32)
    for first, own_rows, own_powers in (
        (0, users.rows, users.powers),
        (count, candidates.rows, candidates.powers),
    ):
        for user in range(len(own_rows)):
            powers[first + user] = own_powers[user]
            for stage in range(model.pilot_stages):
                rows[first + user, stage] = own_rows[user, stage]
    terms = Terms(symbol_gram(users.codewords, ones(count), False), correlations, unknown_power(state))
    result = fit_despread(
        rows, powers, state.pilots, state.row_noise, state.noise_power, model.pilot_amplitude, terms, count
    )
    _cancel_pilots(model, state, rows, result, count)
    take_fit(state, users, result)
    noise_power = noise_floor(state.pilots, state.row_noise, state.quiet_limit, state.quiet_mean)
    state.noise_power, state.searched = max(noise_power, state.least_noise_power), False
    free = 1 - min(result.dimensions / model.data_symbols, 0.9)
    state.leverage = 1 - (1 - state.leverage) * free
    return free


@linked
def _cancel_pilots(model: SignalModel, state: JointState, rows: IndexRows, result: Fit, count: int) -> None:
    """Take the first `count` users of a fit out of the pilots, and add their errors to their rows' noise.

    A user's fit soaks up part of whatever else is in its rows. That part is given back.
    """
    earlier_noise, amplitude, stages = state.row_noise, model.pilot_amplitude, model.pilot_stages
    pilots, row_noise = np.empty(state.pilots.shape, np.complex64), np.empty(len(earlier_noise), np.float32)
    mix(pilots, 1, state.pilots, 0, state.pilots)
    mix(row_noise, 1, earlier_noise, 0, earlier_noise)
    add_to_rows(pilots, rows, result.channels, -amplitude)
    for user in range(count):
        for stage in range(stages):
            row = stage * (len(pilots) // stages) + rows[user, stage]
            soaked = min(result.errors[user] * amplitude**2 / (state.noise_power * earlier_noise[row]), 0.5)
            row_noise[row] += earlier_noise[row] * soaked / (1 - soaked)
    for row in range(len(pilots)):
        if row_noise[row] > earlier_noise[row]:
            mix(pilots[row], row_noise[row] / earlier_noise[row], pilots[row], 0, pilots[row])
    add_to_rows(pilots, rows[count:], result.channels[count:], amplitude)
    state.pilots, state.row_noise = pilots, row_noise
