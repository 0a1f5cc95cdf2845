"""The canceller: fit the accepted users afresh, and leave a slot that looks as if they had never sent."""

import numpy as np

from rxchain.joint import offsets
from rxchain.joint.model import SignalModel, pilot_amplitude
from rxchain.joint.noise import noise_floor
from rxchain.joint.regression import Fit, Terms, add_to_rows, fit, fit_despread, terms_of
from rxchain.joint.state import Accepted, Candidates, JointState, UserTable
from rxchain.linalg.algebra import symbol_gram
from rxchain.linalg.products import product
from txsim._support.arrays import Bits, Complexes, Flags, Indices, Reals
from txsim._support.compiled import inlined, kernel
from txsim.waveform import Waveform

_MOST_FITS = 4


def accept_verified(model: SignalModel, state: JointState) -> int:
    """Accept and cancel the verified candidates. Returns how many were new."""
    if (new := take_verified(model.waveform, state)) is None:
        return 0
    if not model.has_offsets:
        new.correlations = _correlations(model, state, new)
    state.accepted += new
    cancel(model, state)
    return len(new)


def take_verified(waveform: Waveform, state: JointState) -> Accepted | None:
    """Remove the verified from the candidates, and give those whose word is new."""
    candidates = state.candidates
    if not len(candidates):
        return None
    chosen, rest = _sort_out(
        state.accepted.messages, candidates.messages, candidates.verified, waveform.pilot_bits
    )
    if len(rest) < len(candidates):
        state.misfit |= len(chosen) + len(rest) < len(candidates)
        state.candidates = candidates[rest] if len(rest) else Candidates.nobody(waveform, state.antennas)
    return Accepted.among(candidates, chosen) if len(chosen) else None


@kernel
def _sort_out(accepted: Bits, messages: Bits, verified: Flags, pilot_bits: int) -> tuple[Indices, Indices]:
    """The verified candidates whose word is new, and those not verified.

    What follows the pilot bits names a word, also when it was found behind the wrong pilots.
    """
    chosen, rest = np.empty(len(messages), np.int64), np.empty(len(messages), np.int64)
    names, known, new, left = np.empty(len(accepted) + len(messages), np.int64), len(accepted), 0, 0
    for user in range(known):
        names[user] = _name(accepted, user, pilot_bits)
    for user in range(len(messages)):
        if not verified[user]:
            rest[left], left = user, left + 1
            continue
        name, seen = _name(messages, user, pilot_bits), False
        for other in range(known + new):
            seen |= names[other] == name
        if not seen:
            chosen[new], names[known + new], new = user, name, new + 1
    return chosen[:new], rest[:left]


@inlined
def _name(messages: Bits, user: int, first_bit: int) -> int:
    """A 64-bit hash."""
    name = 0
    for bit in range(first_bit, messages.shape[1]):
        name = (name ^ name >> 29 ^ messages[user, bit]) * 0x2545F4914F6CDD1D + 1
    return name


def reopen(model: SignalModel, state: JointState, doubtful: Flags) -> bool:
    """Turn some accepted users back into candidates, to be decoded again. Says whether there were any."""
    if not doubtful.any():
        return False
    users = state.accepted[doubtful]
    reopened = Candidates.of_pilots(model.waveform, state.antennas, users.groups, users.rows, users.powers)
    reopened.codewords, reopened.messages, reopened.weights[:] = users.codewords, users.messages, 1
    reopened.pilot_powers, reopened.offsets = users.powers.copy(), users.offsets
    state.accepted, state.candidates = state.accepted[~doubtful], state.candidates + reopened
    cancel(model, state)
    return True


def replace_slot(model: SignalModel, state: JointState, samples: Complexes) -> None:
    """Go on with a cleaner copy of the slot's samples."""
    state.received, state.row_weights, state.searched_power = model.to_parts(samples), model.row_weights, 1e38
    if not model.has_offsets:
        state.accepted.correlations = _correlations(model, state, state.accepted)
    cancel(model, state)


def cancel(model: SignalModel, state: JointState) -> None:
    """Fit the accepted users beside the candidates' pilots, which would otherwise leak into them."""
    state.searched = False
    unknown_power = state.noise_power + float(state.candidates.powers.sum())
    if model.orthogonal:
        _cancel_despread(model, state, unknown_power)
        return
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
    fitted = product(signals, state.accepted.channels, transpose="left")
    state.data = np.subtract(state.received[model.data_part], fitted, out=fitted)
    state.data *= 1 / (1 - state.leverage)


def _correlations(model: SignalModel, state: JointState, users: UserTable) -> Complexes:
    return product(model.data_signals(users), state.received[model.data_part], conjugate="left")


def _take(state: JointState, result: Fit, leverage: float) -> None:
    """From a fit of the accepted users, and then the candidates."""
    count = len(state.accepted)
    state.accepted.channels, state.accepted.powers = result.channels[:count], result.powers[:count]
    if len(state.candidates):
        state.candidates.channels = result.channels[count:]
    state.leverage = min(leverage, 0.9)


def _cancel_despread(model: SignalModel, state: JointState, unknown_power: float) -> None:
    accepted, candidates, pilots = state.accepted, state.candidates, state.received[model.pilot_part]
    rows, powers = accepted.rows, accepted.powers
    if len(candidates):
        rows, powers = np.concatenate([rows, candidates.rows]), np.concatenate([powers, candidates.powers])
    terms = Terms(symbol_gram(accepted.codewords), accepted.correlations, unknown_power)
    noises = np.full(len(pilots), state.noise_power, np.float32)
    result = fit_despread(model.waveform, rows, powers, pilots, noises, terms)
    _take(state, result, result.dimensions / model.data_symbols)
    errors, amplitude = result.errors[: len(accepted)], pilot_amplitude(model.waveform)
    state.pilots, state.row_noise = _cancel_pilots(
        pilots, rows, result.channels, errors, amplitude, state.noise_power
    )
    state.data, state.noise_power = None, noise_floor(state.pilots, state.row_noise, state.least_noise_power)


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
    _take(state, result, count / max(known, 1) * result.dimensions / model.data_symbols)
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
    return model.has_offsets and count > 0 and offsets.refine_accepted(model, accepted, residuals)


@kernel
def _cancel_pilots(
    received: Complexes,
    rows: Indices,
    channels: Complexes,
    errors: Reals,
    amplitude: float,
    noise_power: float,
) -> tuple[Complexes, Reals]:
    """The pilot part without the accepted users, who come first and have `errors`; and each row's noise.

    An accepted user's fit soaks up part of whatever else is in its rows. That part is given back.
    """
    count, stages = len(errors), rows.shape[1]
    pilots, row_noise = np.empty_like(received), np.ones(len(received), np.float32)
    parts, source = pilots.view(np.float32), received.view(np.float32)
    for row in range(len(parts)):
        for part in range(parts.shape[1]):
            parts[row, part] = source[row, part]
    add_to_rows(pilots, rows, channels, -amplitude)
    for user in range(count):
        soaked = min(errors[user] * amplitude * amplitude / noise_power, 0.5)
        for stage in range(stages):
            row_noise[stage * (len(pilots) // stages) + rows[user, stage]] += soaked / (1 - soaked)
    for row in range(len(parts)):
        if row_noise[row] > 1:
            for part in range(parts.shape[1]):
                parts[row, part] *= row_noise[row]
    add_to_rows(pilots, rows[count:], channels[count:], amplitude)
    return pilots, row_noise
