"""The estimator: all the candidates' channels together, from pilots, tentative decisions and covariance."""

import numpy as np

from rxchain.joint.cancellation import data_residual
from rxchain.joint.constants import CROWD, FEW
from rxchain.joint.covariance import refine_channels
from rxchain.joint.model import SignalModel
from rxchain.joint.offsets import refinement
from rxchain.joint.regression import Fit, Terms, fit, fit_despread, terms_of
from rxchain.joint.state import JointState
from rxchain.linalg.algebra import power
from rxchain.linalg.products import CONJUGATE_LEFT, ROUGH, subtract, times
from rxchain.linalg.vectors import inner
from txsim._support.arrays import Complexes, Reals
from txsim._support.compiled import kernel


def estimate(model: SignalModel, state: JointState) -> None:
    """Set the candidates' channels, powers and offsets, and what they leave unknown in the data part."""
    users, data = state.candidates, data_residual(model, state)
    count = len(users.rows)
    known = count if model.interleaved else _count_decided(users.weights)
    if model.has_offsets:
        refinement.refine_candidates(model, state, data, known)
    refines = _covariance_helps(model, state, count)
    signals, terms = _data_terms(model, state, data, known)
    result = _fit(model, state, terms, count if refines else known)
    users.channels, users.powers, state.errors = result.channels, result.powers, result.errors
    state.own_leverage = min(result.dimensions / model.data_symbols, 0.9)
    state.refined, state.variances = users.channels, _symbol_variances(users.weights, model.duty)
    state.unknown, left = subtract(data, signals, users.channels, 1.0) if known else (data, terms.noise_power)
    symbols = model.symbol_spaced(state.unknown)
    left = power(symbols) if model.has_offsets else left
    state.data_noise = max(left / (1 - state.own_leverage), state.least_noise_power)
    if refines:
        free = len(symbols) * (1 - state.own_leverage)
        state.refined = refine_channels(
            users.channels,
            result.covariance,
            state.variances,
            symbols,
            free,
            free * (1 - state.leverage),
            state.noise_power,
        )


def _covariance_helps(model: SignalModel, state: JointState, count: int) -> bool:
    """While a slot goes well, it has little to add for a few users, or for a crowd."""
    if state.effort <= 0.5 or state.stalls:
        return state.effort > 0.5
    if model.orthogonal and count > max(state.antennas, CROWD):
        return False
    return count > (FEW if state.rounds else state.antennas)


@kernel
def _symbol_variances(weights: Reals, duty: float) -> Reals:
    variances = np.empty(len(weights), np.float32)
    for user in range(len(weights)):
        variances[user] = duty * (1 - weights[user] ** 2)
    return variances


def _count_decided(weights: Reals) -> int:
    """The candidates up to the last that has a tentative decision. The canceller puts those first."""
    decided = weights.nonzero()[0]
    return int(decided[-1]) + 1 if len(decided) else 0


def _fit(model: SignalModel, state: JointState, data: Terms, coupled: int) -> Fit:
    users = state.candidates
    if model.orthogonal:
        noise = state.row_noise, state.noise_power
        return fit_despread(
            users.rows, users.powers, state.pilots, *noise, model.pilot_amplitude, data, coupled
        )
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
    users = state.candidates if known == len(state.candidates.rows) else state.candidates[:known]
    signals = model.data_signals(users, users.weights)
    gram = model.data_gram(signals, users.codewords, users.weights)
    correlations, explained = _correlate(signals, data, gram, users.channels)
    left = max(total_power - explained, 1e-4 * total_power)
    # Unknown symbols fill only the users' band, where they are stronger than the rows' mean shows.
    return signals, Terms(gram, correlations, left + (model.rate - 1) * max(left - state.noise_power, 0))


@kernel
def _correlate(
    signals: Complexes, data: Complexes, gram: Complexes, channels: Complexes
) -> tuple[Complexes, float]:
    """X*·Y, and the power that these channels would take from Y."""
    correlations = times(signals, data, CONJUGATE_LEFT | ROUGH, 1.0)
    taken = 2 * inner(channels, correlations) - inner(channels, times(gram, channels, ROUGH, 1.0))
    return correlations, float(taken) / data.size
