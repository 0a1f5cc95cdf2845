"""The estimator: all the candidates' channels together, from pilots, guessed codewords and covariance."""

import numpy as np

from rxchain.joint.algebra import power
from rxchain.joint.cancellation import dense_residual
from rxchain.joint.covariance import refine_channels, sample_covariance
from rxchain.joint.regression import DenseTerms, dense_signals, fit
from rxchain.joint.state import Candidates, JointState
from txsim.arrays import Complexes, Reals
from txsim.waveform import Waveform


def estimate(waveform: Waveform, state: JointState) -> None:
    """Set the candidates' channels and powers."""
    users = state.candidates
    if users.trust.any():
        users = state.candidates = users[np.argsort(users.trust == 0, kind="stable")]
    dense, signals = dense_residual(waveform, state), known_signals(waveform, users)
    conjugates = signals.conj()
    unknown_power = max(power(unknown_part(dense, signals, users.channels)), state.least_noise_power)
    terms = DenseTerms(conjugates @ signals.T, conjugates @ dense, unknown_power)
    result = fit(waveform, users.rows, users.powers, state.sparse, state.noise_power * state.row_noise, terms)
    users.channels, users.powers, state.errors = result.channels, result.powers, result.errors
    state.own_leverage = min(result.dimensions / len(dense), 0.9)

    unknown, dimensions = unknown_part(dense, signals, users.channels), len(dense) * (1 - state.own_leverage)
    if len(signals):
        unknown_power = max(power(unknown) / (1 - state.own_leverage), state.least_noise_power)
    state.dense_noise, state.refined = unknown_power, users.channels
    # Most slots with fewer users than antennas are done in one round without it.
    if state.effort > 0.5 and (state.rounds or len(users) > dense.shape[1]):
        state.refined = refine_channels(
            users.channels,
            result.covariance,
            symbol_variances(waveform, users),
            sample_covariance(unknown, dimensions),
            dimensions * (1 - state.leverage),
            state.noise_power,
        )


def known_signals(waveform: Waveform, users: Candidates) -> Complexes:
    """X (T, n) of the first T candidates; nothing is known of the others in the dense part."""
    known = len(users) if waveform.groups > 1 else np.count_nonzero(users.trust)
    return dense_signals(
        waveform, users.groups[:known], users.rows[:known], users.codewords[:known], users.trust[:known]
    )


def unknown_part(dense: Complexes, signals: Complexes, channels: Complexes) -> Complexes:
    """The dense part (n, M) without `known_signals`."""
    return dense - signals.T @ channels[: len(signals)] if len(signals) else dense


def symbol_variances(waveform: Waveform, users: Candidates) -> Reals:
    """v (K,): the power of each candidate's unknown symbols, averaged over the dense part."""
    duty = 1 if waveform.groups == 1 else waveform.data_length / waveform.slot_length
    return duty * (1 - users.trust**2)
