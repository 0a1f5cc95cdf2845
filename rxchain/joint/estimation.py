"""The estimator: all the candidates' channels together, from pilots, guessed codewords and covariance."""

import numpy as np

from rxchain.joint.cancellation import dense_residual
from rxchain.joint.covariance import refine_channels, sample_covariance
from rxchain.joint.regression import DenseTerms, dense_signals, fit
from rxchain.joint.schedule import FEW
from rxchain.joint.state import Candidates, JointState
from rxchain.linalg.algebra import power, symbol_gram
from rxchain.linalg.products import product
from txsim._support.arrays import Complexes, Reals
from txsim.waveform import Waveform


def estimate(waveform: Waveform, state: JointState) -> None:
    """Set the candidates' channels and powers, and what they leave unknown in the dense part."""
    users, dense = state.candidates, dense_residual(waveform, state)
    guessed = int(np.count_nonzero(users.trust))
    if guessed and np.count_nonzero(users.trust[:guessed]) < guessed:
        users = state.candidates = users[np.argsort(users.trust == 0, kind="stable")]
    signals, terms = _dense_terms(waveform, state, len(users) if waveform.groups > 1 else guessed)
    result = fit(waveform, users.rows, users.powers, state.sparse, state.noise_power * state.row_noise, terms)
    users.channels, users.powers, state.errors = result.channels, result.powers, result.errors
    state.own_leverage = min(result.dimensions / len(dense), 0.9)
    state.dense_noise, state.refined = terms.noise_power, users.channels
    if len(signals):
        state.unknown = dense - product(signals, users.channels[: len(signals)], transpose="left")
        state.dense_noise = max(power(state.unknown) / (1 - state.own_leverage), state.least_noise_power)
    # While a light slot goes well, the covariance has little to add.
    if state.effort > 0.5 and (state.stalls or len(users) > (FEW if state.rounds else dense.shape[1])):
        dimensions = len(dense) * (1 - state.own_leverage)
        state.refined = refine_channels(
            users.channels,
            result.covariance,
            symbol_variances(waveform, users),
            sample_covariance(unknown_part(state), dimensions),
            dimensions * (1 - state.leverage),
            state.noise_power,
        )


def unknown_part(state: JointState) -> Complexes:
    """The dense part (n, M) without all that is known of the candidates."""
    return state.unknown if len(state.unknown) else state.dense


def symbol_variances(waveform: Waveform, users: Candidates) -> Reals:
    """v (K,): the power of each candidate's unknown symbols, averaged over the dense part."""
    duty = 1 if waveform.groups == 1 else waveform.data_length / waveform.slot_length
    return duty * (1 - users.trust**2)


def _dense_terms(waveform: Waveform, state: JointState, known: int) -> tuple[Complexes, DenseTerms]:
    """The signals of the first `known` candidates, and their terms. Nothing is known of the others here."""
    users, dense = state.candidates, state.dense
    total_power = max(power(dense), state.least_noise_power)
    if not known:
        return dense[:0], DenseTerms(dense[:0, :0], dense[:0], total_power)
    codewords, trust, channels = users.codewords[:known], users.trust[:known], users.channels[:known]
    signals = dense_signals(waveform, users.groups[:known], users.rows[:known], codewords, trust)
    if waveform.groups == 1:
        gram = symbol_gram(codewords) * (trust[:, None] * trust)
    else:
        gram = product(signals, signals, transpose="right", conjugate="left")
    correlations = product(signals, dense, conjugate="left")
    explained = float(np.vdot(channels, 2 * correlations - product(gram, channels)).real) / dense.size
    return signals, DenseTerms(gram, correlations, max(total_power - explained, 1e-4 * total_power))
