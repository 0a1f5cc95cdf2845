"""The canceller: fit the accepted users afresh, and leave a slot that looks as if they had never sent."""

import numpy as np

from rxchain.joint.noise import noise_floor
from rxchain.joint.regression import (
    DenseTerms,
    add_to_rows,
    dense_signals,
    fit,
    pilot_amplitude,
    sparse_length,
)
from rxchain.joint.state import Accepted, Candidates, JointState, Users
from rxchain.linalg.algebra import power, symbol_gram
from rxchain.linalg.products import product
from txsim._support.arrays import Bits, Complexes, Flags, Indices, Reals
from txsim._support.compiled import inlined, kernel
from txsim.waveform import Waveform


def accept_verified(waveform: Waveform, state: JointState) -> int:
    """Accept and cancel the verified candidates. Returns how many were new."""
    if (new := take_verified(waveform, state)) is None:
        return 0
    new.correlations = _correlations(waveform, state, new)
    state.accepted += new
    _cancel(waveform, state)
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


def reopen(waveform: Waveform, state: JointState, doubtful: Flags) -> bool:
    """Turn some accepted users back into candidates, to be audited again. Says whether there were any."""
    if not doubtful.any():
        return False
    users = state.accepted[doubtful]
    reopened = Candidates.of_pilots(waveform, users.channels.shape[1], users.groups, users.rows, users.powers)
    reopened.codewords, reopened.messages, reopened.trust[:] = users.codewords, users.messages, 1
    reopened.unguessed_powers = users.powers.copy()
    state.accepted, state.candidates = state.accepted[~doubtful], state.candidates + reopened
    _cancel(waveform, state)
    return True


def replace_slot(waveform: Waveform, state: JointState, received: Complexes) -> None:
    """Go on with a cleaner copy of the slot."""
    state.received = received
    state.accepted.correlations = _correlations(waveform, state, state.accepted)
    _cancel(waveform, state)


def _correlations(waveform: Waveform, state: JointState, users: Users) -> Complexes:
    signals = dense_signals(waveform, users.groups, users.rows, users.codewords)
    return product(signals, state.received[sparse_length(waveform) :], conjugate="left")


def _cancel(waveform: Waveform, state: JointState, unknown_power: float | None = None) -> None:
    """Fit the accepted users beside the candidates' pilots, which would otherwise leak into them."""
    accepted, candidates = state.accepted, state.candidates
    count, sparse = len(accepted), state.received[: sparse_length(waveform)]
    rows, powers, unseen_power = accepted.rows, accepted.powers, 0.0
    if len(candidates):
        rows, powers = np.concatenate([rows, candidates.rows]), np.concatenate([powers, candidates.powers])
        unseen_power = float(candidates.powers.sum())
    noises = np.full(len(sparse), state.noise_power, np.float32)
    unknown_power = unknown_power or state.noise_power + unseen_power
    result = fit(waveform, rows, powers, sparse, noises, _dense_terms(waveform, state, unknown_power))
    accepted.channels, accepted.powers = result.channels[:count], result.powers[:count]
    if len(candidates):
        candidates.channels = result.channels[count:]
    share = 1 if waveform.groups == 1 else count / len(rows)
    state.leverage = min(share * result.dimensions / (len(state.received) - len(sparse)), 0.9)
    state.dense, state.searched = state.dense[:0], False
    if len(sparse):
        state.sparse, state.row_noise = _cancel_pilots(
            sparse, rows, result.channels, result.errors[:count], pilot_amplitude(waveform), state.noise_power
        )
        state.noise_power = noise_floor(state.sparse, state.row_noise, state.least_noise_power)
    elif (left := power(dense_residual(waveform, state)) + state.least_noise_power) < unknown_power / 4:
        _cancel(waveform, state, left)  # the fit was too timid, and left part of each user


def dense_residual(waveform: Waveform, state: JointState) -> Complexes:
    """The dense part without the accepted users, scaled up by the share of other signals that they took."""
    if len(state.dense):
        return state.dense
    accepted, dense = state.accepted, state.received[sparse_length(waveform) :]
    if len(accepted):
        signals = dense_signals(waveform, accepted.groups, accepted.rows, accepted.codewords)
        fitted = product(signals, accepted.channels, transpose="left")
        dense = np.subtract(dense, fitted, out=fitted)
        dense *= 1 / (1 - state.leverage)
    if waveform.groups > 1:
        # No pilot row is free of other groups' data, so what the candidates leave stands in for the noise.
        total_power = power(dense) * (1 - state.leverage)
        left = total_power - float(state.candidates.powers.sum()) if len(accepted) else 0.0
        state.noise_power = max(left, 0.1 * total_power, state.least_noise_power)
    state.dense = dense
    return dense


def _dense_terms(waveform: Waveform, state: JointState, unknown_power: float) -> DenseTerms:
    accepted, others = state.accepted, state.candidates
    if waveform.groups == 1:
        return DenseTerms(symbol_gram(accepted.codewords), accepted.correlations, unknown_power)
    pilots = dense_signals(waveform, others.groups, others.rows, others.codewords, 0 * others.trust)
    signals = np.concatenate(
        [dense_signals(waveform, accepted.groups, accepted.rows, accepted.codewords), pilots]
    )
    correlations = np.concatenate([accepted.correlations, product(pilots, state.received, conjugate="left")])
    return DenseTerms(
        product(signals, signals, transpose="right", conjugate="left"), correlations, unknown_power
    )


@kernel
def _cancel_pilots(
    received: Complexes,
    rows: Indices,
    channels: Complexes,
    errors: Reals,
    amplitude: float,
    noise_power: float,
) -> tuple[Complexes, Reals]:
    """The sparse part without the accepted users, who come first and have `errors`; and each row's noise.

    An accepted user's fit soaks up part of whatever else is in its rows. That part is given back.
    """
    count, stages = len(errors), rows.shape[1]
    sparse, row_noise = np.empty_like(received), np.ones(len(received), np.float32)
    parts, source = sparse.view(np.float32), received.view(np.float32)
    for row in range(len(parts)):
        for part in range(parts.shape[1]):
            parts[row, part] = source[row, part]
    add_to_rows(sparse, rows, channels, -amplitude)
    for user in range(count):
        soaked = min(errors[user] * amplitude * amplitude / noise_power, 0.5)
        for stage in range(stages):
            row_noise[stage * (len(sparse) // stages) + rows[user, stage]] += soaked / (1 - soaked)
    for row in range(len(parts)):
        if row_noise[row] > 1:
            for part in range(parts.shape[1]):
                parts[row, part] *= row_noise[row]
    add_to_rows(sparse, rows[count:], channels[count:], amplitude)
    return sparse, row_noise
