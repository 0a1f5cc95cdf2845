"""The estimator: all the candidates' channels together, from pilots, tentative decisions and covariance."""

import numpy as np

from rxchain.joint import offsets
from rxchain.joint.cancellation import data_residual
from rxchain.joint.constants import FEW
from rxchain.joint.covariance import refine_channels, sample_covariance
from rxchain.joint.model import SignalModel
from rxchain.joint.regression import Fit, Terms, fit, fit_despread, terms_of
from rxchain.joint.state import Candidates, JointState
from rxchain.linalg.algebra import power
from rxchain.linalg.products import product
from txsim._support.arrays import Complexes, Reals


def estimate(model: SignalModel, state: JointState) -> None:
    """Set the candidates' channels, powers and offsets, and what they leave unknown in the data part."""
    users, data = state.candidates, data_residual(model, state)
    decided = int(np.count_nonzero(users.weights))
    if decided and np.count_nonzero(users.weights[:decided]) < decided:
        users = state.candidates = users[np.argsort(users.weights == 0, kind="stable")]
    known = len(users) if model.interleaved else decided
    if model.has_offsets:
        offsets.refine_candidates(model, state, data, known)
    signals, terms = _data_terms(model, state, data, known)
    result = _fit(model, state, terms)
    users.channels, users.powers, state.errors = result.channels, result.powers, result.errors
    state.own_leverage = min(result.dimensions / model.data_symbols, 0.9)
    state.data_noise, state.refined, state.unknown = terms.noise_power, users.channels, data
    if known:
        state.unknown = data - product(signals, users.channels[:known], transpose="left")
    symbols = model.symbol_spaced(state.unknown)
    if known or model.has_offsets:
        state.data_noise = max(power(symbols) / (1 - state.own_leverage), state.least_noise_power)
    # While a light slot goes well, the covariance has little to add.
    if state.effort > 0.5 and (state.stalls or len(users) > (FEW if state.rounds else state.antennas)):
        dimensions = len(symbols) * (1 - state.own_leverage)
        state.refined = refine_channels(
            users.channels,
            result.covariance,
            symbol_variances(model, users),
            sample_covariance(symbols, dimensions),
            dimensions * (1 - state.leverage),
            state.noise_power,
        )


def symbol_variances(model: SignalModel, users: Candidates) -> Reals:
    """v (K,): the power of each candidate's unknown symbols, averaged over the data part."""
    return model.duty * (1 - users.weights**2)


def _fit(model: SignalModel, state: JointState, data: Terms) -> Fit:
    users = state.candidates
    if model.orthogonal:
        noises = state.noise_power * state.row_noise
        return fit_despread(model.waveform, users.rows, users.powers, state.pilots, noises, data)
    if model.interleaved:
        return fit(users.powers, data)
    signals = model.signals(users, users.weights, model.pilot_part)
    return fit(users.powers, terms_of(signals, state.pilots, state.noise_power), data)


def _data_terms(
    model: SignalModel, state: JointState, data: Complexes, known: int
) -> tuple[Complexes, Terms]:
    """The signals of the first `known` candidates, and their terms. Nothing is known of the others here."""
    total_power = max(power(data), state.least_noise_power)
    if not known:
        return data[:0], Terms(data[:0, :0], data[:0], total_power)
    users = state.candidates[:known]
    signals = model.data_signals(users, users.weights)
    gram = model.data_gram(signals, users.codewords, users.weights)
    correlations = product(signals, data, conjugate="left")
    fitted = 2 * correlations - product(gram, users.channels)
    left = max(total_power - float(np.vdot(users.channels, fitted).real) / data.size, 1e-4 * total_power)
    # Unknown symbols fill only the users' band, where they are stronger than the rows' mean shows.
    return signals, Terms(gram, correlations, left + (model.rate - 1) * max(left - state.noise_power, 0))
