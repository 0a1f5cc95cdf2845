"""The canceller: fit the accepted users afresh, and leave a slot that looks as if they had never sent."""

import numpy as np

from rxchain.joint.algebra import power, symbol_gram
from rxchain.joint.noise import noise_floor
from rxchain.joint.regression import (
    DenseTerms,
    add_pilots,
    dense_signals,
    fit,
    pilot_amplitude,
    sparse_length,
)
from rxchain.joint.state import Accepted, Candidates, JointState, Users
from rxchain.products import product
from txsim.arrays import Complexes, Flags, Indices, Reals
from txsim.waveform import Waveform


def accept_verified(waveform: Waveform, state: JointState) -> int:
    """Accept and cancel the verified candidates, each word once. Returns how many were new."""
    candidates = state.candidates
    verified = np.flatnonzero(candidates.verified)
    if not len(verified):
        return 0
    # What follows the pilot bits names a word, also when it was found behind the wrong pilots.
    tails = np.concatenate([state.accepted.messages, candidates.messages[verified]])[:, waveform.pilot_bits :]
    keys = tails.copy().view(f"V{tails.shape[1]}").ravel().tolist()
    firsts = {key: index for index, key in reversed(list(enumerate(keys, -len(state.accepted))))}
    chosen = verified[sorted(index for index in firsts.values() if index >= 0)]
    new, state.candidates = candidates[chosen], candidates[~candidates.verified]
    if len(new):
        state.accepted += Accepted.of(new, _correlations(waveform, state, new))
        _cancel(waveform, state)
    return len(new)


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
    rows, powers = (
        np.concatenate([accepted.rows, candidates.rows]),
        np.concatenate([accepted.powers, candidates.powers]),
    )
    noises = np.full(len(sparse), state.noise_power, np.float32)
    unknown_power = unknown_power or state.noise_power + float(candidates.powers.sum())
    result = fit(waveform, rows, powers, sparse, noises, _dense_terms(waveform, state, unknown_power))
    accepted.channels, candidates.channels = result.channels[:count], result.channels[count:]
    accepted.powers = result.powers[:count]
    share = 1 if waveform.groups == 1 else count / len(rows)
    state.leverage = min(share * result.dimensions / (len(state.received) - len(sparse)), 0.9)
    state.dense, state.searched = state.dense[:0], False
    if len(sparse):
        _cancel_pilots(waveform, state, rows, result.channels, result.errors[:count])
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


def _cancel_pilots(
    waveform: Waveform, state: JointState, rows: Indices, channels: Complexes, errors: Reals
) -> None:
    """An accepted user's fit soaks up part of whatever else is in its rows. Give that part back."""
    count, sparse = len(errors), state.received[: waveform.data_start].copy()
    add_pilots(waveform, sparse, rows, channels, -1)
    soaked = np.minimum(errors * (pilot_amplitude(waveform) ** 2 / state.noise_power), 0.5)
    places = rows[:count] + waveform.pilot_length * np.arange(waveform.pilot_stages)
    added = np.bincount(places.ravel(), np.repeat(soaked / (1 - soaked), waveform.pilot_stages), len(sparse))
    state.row_noise = (1 + added).astype(np.float32)
    sparse.view(np.float32)[:] *= state.row_noise[:, None]
    add_pilots(waveform, sparse, rows[count:], channels[count:], 1)
    state.sparse, state.noise_power = sparse, noise_floor(sparse, state.row_noise, state.least_noise_power)
