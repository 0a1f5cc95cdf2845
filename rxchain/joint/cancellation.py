"""The canceller: fit the accepted users afresh, and leave a slot that looks as if they had never sent."""

import numpy as np

from rxchain.joint.constants import MOST_LEAKED, MOST_LEAKED_AT_A_STALL
from rxchain.joint.detection.noise import noise_floor
from rxchain.joint.model import SignalModel
from rxchain.joint.offsets import refinement
from rxchain.joint.regression import Fit, Terms, add_to_rows, fit, fit_despread, terms_of
from rxchain.joint.state import Accepted, Candidates, JointState
from rxchain.linalg.algebra import symbol_gram
from rxchain.linalg.products import CONJUGATE_LEFT, ROUGH, product, subtract, times
from rxchain.linalg.vectors import mix
from txsim._support.arrays import Bits, Complexes, Flags, Indices, Reals
from txsim._support.compiled import inlined, kernel
from txsim.waveform import Waveform

_MOST_FITS = 4


def accept_verified(model: SignalModel, state: JointState) -> int:
    """Accept and cancel the verified candidates. Returns how many were new."""
    if (new := take_verified(model.waveform, state)) is None:
        return 0
    if not model.has_offsets:
        signals = model.data_signals(new)
        new.correlations = _correlations(signals, state.received[model.data_part])
    if model.orthogonal and _may_leave_earlier_out(state, new):
        _cancel_alone(model, state, new, signals)
        state.accepted += new
    else:
        state.accepted += new
        cancel(model, state)
    return len(new.rows)


def refit_if_leaky(model: SignalModel, state: JointState) -> None:
    """At a stall, fit all accepted users together if some were cancelled alone."""
    if state.leaked_power > MOST_LEAKED_AT_A_STALL * state.noise_power:
        cancel(model, state)


def take_verified(waveform: Waveform, state: JointState) -> Accepted | None:
    """Remove the verified from the candidates, and give those whose word is new."""
    candidates = state.candidates
    if not np.count_nonzero(candidates.verified):
        return None
    chosen, rest = _sort_out(
        state.accepted.messages,
        candidates.messages,
        candidates.verified,
        candidates.weights,
        waveform.pilot_bits,
    )
    state.misfit |= len(chosen) + len(rest) < len(candidates.rows)
    state.candidates = candidates[rest] if len(rest) else Candidates.nobody(waveform, state.antennas)
    return Accepted.among(candidates, chosen) if len(chosen) else None


@kernel
def _sort_out(
    accepted: Bits, messages: Bits, verified: Flags, weights: Reals, pilot_bits: int
) -> tuple[Indices, Indices]:
    """The verified candidates whose word is new, and those not verified, with tentative decisions first.

    What follows the pilot bits names a word, also when it was found behind the wrong pilots.
    """
    chosen, rest = np.empty(len(messages), np.int64), np.empty(len(messages), np.int64)
    names, known, new, left = np.empty(len(accepted) + len(messages), np.int64), len(accepted), 0, 0
    for user in range(known):
        names[user] = _name(accepted, user, pilot_bits)
    for user in range(len(messages)):
        if not verified[user]:
            continue
        name, seen = _name(messages, user, pilot_bits), False
        for other in range(known + new):
            seen |= names[other] == name
        if not seen:
            chosen[new], names[known + new], new = user, name, new + 1
    for decided in (True, False):
        for user in range(len(messages)):
            if not verified[user] and (weights[user] > 0) == decided:
                rest[left], left = user, left + 1
    return chosen[:new], rest[:left]


@inlined
def _name(messages: Bits, user: int, first_bit: int) -> int:
    """A 64-bit hash."""
    name = 0
    for first in range(first_bit, messages.shape[1], 32):
        word = 0
        for bit in range(first, min(first + 32, messages.shape[1])):
            word = 2 * word + messages[user, bit]
        name = (name ^ name >> 29 ^ word) * 0x2545F4914F6CDD1D + 1
    return name


def reopen(model: SignalModel, state: JointState, doubtful: Flags) -> bool:
    """Turn some accepted users back into candidates, to be decoded again. Says whether there were any."""
    if not np.count_nonzero(doubtful):
        return False
    users = state.accepted[doubtful]
    reopened = Candidates.of_pilots(model.waveform, state.antennas, users.groups, users.rows, users.powers)
    reopened.codewords, reopened.messages, reopened.weights[:] = users.codewords, users.messages, 1
    reopened.pilot_powers, reopened.offsets = users.powers.copy(), users.offsets
    state.accepted, state.candidates = state.accepted[~doubtful], reopened + state.candidates
    cancel(model, state)
    return True


def replace_slot(model: SignalModel, state: JointState, samples: Complexes) -> None:
    """Go on with a cleaner copy of the slot's samples."""
    state.received, state.row_weights, state.searched_power = model.to_parts(samples), model.row_weights, 1e38
    if not model.has_offsets:
        state.accepted.correlations = _correlations(
            model.data_signals(state.accepted), state.received[model.data_part]
        )
    cancel(model, state)


def cancel(model: SignalModel, state: JointState) -> None:
    """Fit the accepted users beside the candidates' pilots, which would otherwise leak into them."""
    state.searched = False
    if model.orthogonal:
        state.pilots, state.row_noise = state.received[model.pilot_part], np.ones(model.split, np.float32)
        state.leverage = state.leaked_power = 0.0
        _cancel_despread(model, state, state.accepted, state.accepted.correlations)
        state.data = None
        return
    unknown_power = _unknown_power(state)
    for _ in range(_MOST_FITS):
        moved = _cancel_signals(model, state, unknown_power)
        # A fit that assumed too much noise was timid, and left part of each user.
        left = model.power(data_residual(model, state)) + state.least_noise_power
        if not moved and left >= unknown_power / 4:
            return
        unknown_power = min(left, unknown_power)


def data_residual(model: SignalModel, state: JointState) -> Complexes:
    """The data part without the accepted users, scaled up by the share of other signals that they took."""
    if state.data is None:
        accepted, state.data = state.accepted, state.received[model.data_part]
        if len(accepted):
            _subtract(model, state, model.data_signals(accepted))
    assert state.data is not None
    return state.data


def _subtract(model: SignalModel, state: JointState, signals: Complexes) -> None:
    data = state.received[model.data_part]
    state.data, _ = subtract(data, signals, state.accepted.channels, 1 / (1 - state.leverage))


def _correlations(signals: Complexes, data: Complexes) -> Complexes:
    return times(signals, data, CONJUGATE_LEFT | ROUGH, 1.0)


def _unknown_power(state: JointState) -> float:
    return state.noise_power + sum(state.candidates.powers.tolist())


def _take(state: JointState, users: Accepted, result: Fit) -> None:
    """From a fit of these users, and then the candidates."""
    count = len(users.rows)
    users.channels, users.powers, users.errors = (
        result.channels[:count],
        result.powers[:count],
        result.errors[:count],
    )
    if count < len(result.channels):
        state.candidates.channels = result.channels[count:]


def _leaked_power(state: JointState, new: Accepted) -> float:
    """The earlier users' fit took up the share `leverage` of the new users' data. Only a refit frees it."""
    return state.leaked_power + state.leverage * sum(new.powers.tolist())


def _may_leave_earlier_out(state: JointState, new: Accepted) -> bool:
    return state.leverage > 0 and _leaked_power(state, new) < MOST_LEAKED * _unknown_power(state)


def _cancel_alone(model: SignalModel, state: JointState, new: Accepted, signals: Complexes) -> None:
    """Fit only the new users, to what the earlier ones left."""
    data, state.leaked_power, state.searched = data_residual(model, state), _leaked_power(state, new), False
    free = _cancel_despread(model, state, new, _correlations(signals, data))
    state.data, _ = subtract(data, signals, new.channels, 1 / free)


def _cancel_despread(
    model: SignalModel, state: JointState, users: Accepted, correlations: Complexes
) -> float:
    """Fit users, and take them out of the state's pilots. Gives the share of the data's dimensions left."""
    candidates = state.candidates
    result, state.pilots, state.row_noise = _fit_and_cancel(
        (users.rows, candidates.rows),
        (users.powers, candidates.powers),
        users.codewords,
        correlations,
        _unknown_power(state),
        state.pilots,
        state.row_noise,
        state.noise_power,
        model.pilot_amplitude,
    )
    _take(state, users, result)
    state.noise_power = noise_floor(state.pilots, state.row_noise, state.least_noise_power)
    free = 1 - min(result.dimensions / model.data_symbols, 0.9)
    state.leverage = 1 - (1 - state.leverage) * free
    return free


def _cancel_signals(model: SignalModel, state: JointState, unknown_power: float) -> bool:
    """Says whether the accepted users' offsets then moved so far that they need another fit."""
    accepted, candidates = state.accepted, state.candidates
    users, count = accepted.common() + candidates.common(), len(accepted)
    weights = (np.arange(len(users)) < count).astype(np.float32)
    known = len(users) if model.interleaved else count
    pilots, data = state.received[model.pilot_part], state.received[model.data_part]
    signals = model.signals(users[:known], weights[:known], model.data_part)
    if model.has_offsets:
        parts = [terms_of(signals, data, unknown_power)]
    else:
        correlations = np.concatenate(
            [accepted.correlations, product(signals[count:], data, conjugate="left")]
        )
        parts = [Terms(model.data_gram(signals, users.codewords, weights), correlations, unknown_power)]
    if not model.interleaved:
        pilot_signals = model.signals(users, weights, model.pilot_part)
        parts.insert(0, terms_of(pilot_signals, pilots, state.noise_power))
    result = fit(users.powers, *parts)
    _take(state, accepted, result)
    state.leverage = min(count / max(known, 1) * result.dimensions / model.data_symbols, 0.9)
    _subtract(model, state, signals[:count])
    residuals = [(model.data_part, data_residual(model, state), unknown_power)]
    if model.interleaved:
        # No pilot is free of other groups' data, so what the candidates leave stands in for the noise.
        total_power = model.power(data_residual(model, state)) * (1 - state.leverage)
        left = total_power - float(candidates.powers.sum())
        state.noise_power = max(left, 0.1 * total_power, state.least_noise_power)
    else:
        used = float(np.sum(1 - result.errors / users.powers)) - result.dimensions
        free = 1 - min(used / model.waveform.data_start, 0.9)
        residual = pilots - product(pilot_signals, result.channels, transpose="left")
        state.noise_power = max(model.power(residual) / free, state.least_noise_power)
        state.pilots = residual + product(pilot_signals[count:], candidates.channels, transpose="left")
        residuals.append((model.pilot_part, residual, state.noise_power))
    return model.has_offsets and count > 0 and refinement.refine_accepted(model, accepted, residuals)


@kernel
def _fit_and_cancel(
    rows_of: tuple[Indices, Indices],
    powers_of: tuple[Reals, Reals],
    codewords: Bits,
    correlations: Complexes,
    unknown_power: float,
    received: Complexes,
    earlier_noise: Reals,
    noise_power: float,
    amplitude: float,
) -> tuple[Fit, Complexes, Reals]:
    """The fit of some users and of the candidates, the pilots without those users, and each row's noise.

    A user's fit soaks up part of whatever else is in its rows. That part is given back.
    """
    (count, stages), total = rows_of[0].shape, len(rows_of[0]) + len(rows_of[1])
    rows, powers, ones = (
        np.empty((total, stages), np.int64),
        np.empty(total, np.float32),
        np.empty(count, np.float32),
    )
    for user in range(total):
        table, index = (0, user) if user < count else (1, user - count)
        powers[user] = powers_of[table][index]
        for stage in range(stages):
            rows[user, stage] = rows_of[table][index, stage]
    ones.fill(1)
    terms = Terms(symbol_gram(codewords, ones), correlations, unknown_power)
    result = fit_despread(rows, powers, received, earlier_noise, noise_power, amplitude, terms, count)
    channels, errors = result.channels, result.errors

    pilots, row_noise = np.empty(received.shape, np.complex64), np.empty(len(received), np.float32)
    mix(pilots, 1, received, 0, received)
    mix(row_noise, 1, earlier_noise, 0, earlier_noise)
    add_to_rows(pilots, rows, channels, -amplitude)
    for user in range(count):
        for stage in range(stages):
            row = stage * (len(pilots) // stages) + rows[user, stage]
            soaked = min(errors[user] * amplitude * amplitude / (noise_power * earlier_noise[row]), 0.5)
            row_noise[row] += earlier_noise[row] * soaked / (1 - soaked)
    for row in range(len(pilots)):
        if row_noise[row] > earlier_noise[row]:
            mix(pilots[row], row_noise[row] / earlier_noise[row], pilots[row], 0, pilots[row])
    add_to_rows(pilots, rows[count:], channels[count:], amplitude)
    return result, pilots, row_noise
