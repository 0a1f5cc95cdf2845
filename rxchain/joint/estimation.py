"""The estimator: all the candidates' channels together, from pilots, tentative decisions and covariance."""

import numpy as np

from rxchain.joint.cancellation import despread
from rxchain.joint.cancellation.canceller import data_residual
from rxchain.joint.constants import CROWD, FEW
from rxchain.joint.covariance import measured_covariance, refine_channels
from rxchain.joint.model import SignalModel, weighted_qpsk
from rxchain.joint.offsets import refinement
from rxchain.joint.regression import Fit, Terms, fit, fit_despread, terms_of
from rxchain.joint.state import JointState
from rxchain.linalg.algebra import mean_square, symbol_gram
from rxchain.linalg.products import CONJUGATE_LEFT, ROUGH, subtract, times
from rxchain.linalg.vectors import inner
from txsim._support.arrays import Complexes
from txsim._support.compiled import linked


def estimate(model: SignalModel, state: JointState) -> None:
    """Set the candidates' channels, powers and offsets, and what they leave unknown in the data part."""
    if model.orthogonal:
        _estimate_despread(model, state)
    elif len(state.candidates):
        _estimate_signals(model, state)


@linked
def _estimate_despread(model: SignalModel, state: JointState) -> None:
    users, known = state.candidates, _count_decided(state)
    if not len(users):
        return
    data, codewords, weights = (
        despread.data_residual(model, state),
        users.codewords[:known],
        users.weights[:known],
    )
    signals, refines = weighted_qpsk(codewords, weights), _covariance_helps(model, state)
    terms = _data_terms(state, data, signals, symbol_gram(codewords, weights, True), 1.0)
    result = fit_despread(
        users.rows,
        users.powers,
        state.pilots,
        state.row_noise,
        state.noise_power,
        model.pilot_amplitude,
        terms,
        len(users) if refines else known,
    )
    unknown, left = subtract(data, signals, result.channels, 1.0) if known else (data, terms.noise_power)
    state.unknown = unknown
    _take(model, state, result, unknown, left, refines)


def _estimate_signals(model: SignalModel, state: JointState) -> None:
    users, data = state.candidates, data_residual(model, state)
    known = len(users) if model.interleaved else _count_decided(state)
    if model.has_offsets:
        refinement.refine_candidates(model, state, data, known)
    decided = users[:known]
    signals = model.data_signals(decided, decided.weights)
    gram = model.data_gram(signals, decided.codewords, decided.weights)
    parts = [_data_terms(state, data, signals, gram, model.rate)]
    if not model.interleaved:
        pilots = model.signals(users, users.weights, model.pilot_part)
        parts.insert(0, terms_of(pilots, state.pilots, state.noise_power))
    result = fit(users.powers, *parts)
    state.unknown = unknown = subtract(data, signals, result.channels, 1.0)[0] if known else data
    symbols = model.symbol_spaced(unknown)
    _take(model, state, result, symbols, mean_square(symbols), _covariance_helps(model, state))


@linked
def _take(
    model: SignalModel, state: JointState, result: Fit, symbols: Complexes, left: float, refines: bool
) -> None:
    """From the candidates' fit, and the unknown symbols that it leaves, whose power is `left`."""
    users = state.candidates
    users.channels, users.powers, state.errors = result.channels, result.powers, result.errors
    state.own_leverage = min(result.dimensions / model.data_symbols, 0.9)
    state.data_noise = max(left / (1 - state.own_leverage), state.least_noise_power)
    state.refined, state.variances = users.channels, np.empty(len(users), np.float32)
    for user, weight in enumerate(users.weights):
        state.variances[user] = model.duty * (1 - weight**2)
    state.covariance = None
    if refines:
        free = len(symbols) * (1 - state.own_leverage)
        state.covariance = measured = measured_covariance(symbols, free)
        state.refined = refine_channels(
            users.channels,
            result.covariance,
            state.variances,
            measured,
            free * (1 - state.leverage),
            state.noise_power,
        )


@linked
def _covariance_helps(model: SignalModel, state: JointState) -> bool:
    """While a slot goes well, it has little to add for a few users, or for a crowd."""
    count = len(state.candidates)
    if state.effort <= 0.5:
        return False
    if state.stalls:
        # A few stragglers gain as much from every other round: its decisions carry the gain to the next.
        return count > FEW or state.stalls % 2 == 1 or not model.orthogonal
    if model.orthogonal and count > max(state.antennas, CROWD):
        return False
    return count > (FEW if state.rounds else state.antennas)


@linked
def _count_decided(state: JointState) -> int:
    """The candidates up to the last that has a tentative decision. The canceller puts those first."""
    weights = state.candidates.weights
    count = len(weights)
    while count and not weights[count - 1]:
        count -= 1
    return count


@linked
def _data_terms(
    state: JointState, data: Complexes, signals: Complexes, gram: Complexes, rate: float
) -> Terms:
    """For the signals of the first candidates. Nothing is known of the others here."""
    total_power = max(mean_square(data), state.least_noise_power)
    if not len(signals):
        return Terms(gram, data[:0], total_power)
    channels = state.candidates.channels[: len(signals)]
    correlations = times(signals, data, CONJUGATE_LEFT | ROUGH, 1.0)
    taken = 2 * inner(channels, correlations) - inner(channels, times(gram, channels, ROUGH, 1.0))
    left = max(total_power - float(taken) / data.size, 1e-4 * total_power)
    # Unknown symbols fill only the users' band, where they are stronger than the rows' mean shows.
    return Terms(gram, correlations, left + (rate - 1) * max(left - state.noise_power, 0))
