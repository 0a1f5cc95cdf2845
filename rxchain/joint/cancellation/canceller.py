"""Cancellation under any signal model. Synchronous users in one group have a faster way, in `despread`."""

from typing import NamedTuple

import numpy as np

from rxchain.joint.cancellation import despread
from rxchain.joint.cancellation.acceptance import may_cancel_alone, take_fit, take_verified, unknown_power
from rxchain.joint.model import SignalModel
from rxchain.joint.offsets.refinement import Residual, refine_accepted
from rxchain.joint.regression import Terms, fit, terms_of
from rxchain.joint.state import Accepted, JointState
from rxchain.linalg.products import product, subtract
from txsim._support.arrays import Complexes

_MOST_FITS = 4


def accept_verified(model: SignalModel, state: JointState) -> int:
    """Accept and cancel the verified candidates. Returns how many were new."""
    if model.orthogonal:
        return despread.accept_verified(model, state)
    if new := take_verified(model, state):
        _correlate(model, state, new)
        if not model.interleaved and may_cancel_alone(state, new):
            _cancel_alone(model, state, new)
            state.accepted += new
        else:
            state.accepted += new
            cancel(model, state)
    return len(new)


def replace_slot(model: SignalModel, state: JointState, samples: Complexes) -> None:
    """Go on with a cleaner copy of the slot's samples."""
    state.received, state.row_weights, state.searched_power = model.to_parts(samples), model.row_weights, 1e38
    _correlate(model, state, state.accepted)
    cancel(model, state)


def cancel(model: SignalModel, state: JointState) -> None:
    """Fit the accepted users beside the candidates' pilots, which would otherwise leak into them."""
    if model.orthogonal:
        despread.cancel(model, state)
        return
    state.searched, state.leaked_power, assumed = False, 0.0, unknown_power(state)
    parts = state.received[model.pilot_part], state.received[model.data_part]
    for _ in range(_MOST_FITS):
        fitted = _fit_and_cancel(model, state, state.accepted, *parts, assumed)
        state.leverage, state.noise_power = fitted.leverage, max(fitted.noise_power, state.least_noise_power)
        # A fit that assumed too much noise was timid, and left part of each user.
        left = model.power(data_residual(model, state)) + state.least_noise_power
        if not fitted.moved and left >= assumed / 4:
            return
        assumed = min(left, assumed)


def data_residual(model: SignalModel, state: JointState) -> Complexes:
    """The data part without the accepted users, scaled up by the share of other signals that they took."""
    if model.orthogonal:
        return despread.data_residual(model, state)
    # Under the other models each fit subtracts at once.
    return state.received[model.data_part] if (data := state.data) is None else data


def _correlate(model: SignalModel, state: JointState, users: Accepted) -> None:
    if not model.has_offsets:
        data = state.received[model.data_part]
        users.correlations = product(model.data_signals(users), data, conjugate="left", rough=True)


def _cancel_alone(model: SignalModel, state: JointState, new: Accepted) -> None:
    """Fit only the new users, to what the earlier ones left."""
    parts, state.searched = (state.pilots, data_residual(model, state)), False
    for _ in range(_MOST_FITS):
        fitted = _fit_and_cancel(model, state, new, *parts, unknown_power(state))
        if not fitted.moved:
            break
    state.leverage = 1 - (1 - state.leverage) * (1 - fitted.leverage)


class _Fitted(NamedTuple):
    leverage: float  # the share of the data part's dimensions that the users took
    noise_power: float  # as the residual shows it, if nobody was taken out before
    moved: bool  # their offsets then moved so far that they need another fit


def _fit_and_cancel(
    model: SignalModel, state: JointState, users: Accepted, pilots: Complexes, data: Complexes, assumed: float
) -> _Fitted:
    """Fit users to the two parts of a slot, and make what they leave the state's."""
    candidates, count = state.candidates, len(users)
    symbols = model.turned_symbols(users)
    signals = model.shaped(symbols, users.offsets, model.data_part)
    # The candidates' pilots lie in the data part if the slot is interleaved.
    others = model.signals(candidates, np.zeros(len(candidates), np.float32), model.pilot_span)
    powers = np.concatenate([users.powers, candidates.powers])
    if model.interleaved:
        result = fit(
            powers, _interleaved_terms(model, users, np.concatenate([signals, others]), data, assumed)
        )
    else:
        pilot_signals = np.concatenate([model.shaped(symbols, users.offsets, model.pilot_part), others])
        result = fit(
            powers, terms_of(pilot_signals, pilots, state.noise_power), terms_of(signals, data, assumed)
        )
    take_fit(state, users, result)
    share = count / max(len(powers), 1) if model.interleaved else 1
    leverage = min(share * result.dimensions / model.data_symbols, 0.9)
    state.data = left = subtract(data, signals, users.channels, 1 / (1 - leverage))[0]
    residuals = [Residual(model.data_part, signals, left, assumed)]
    if model.interleaved:
        # No pilot is free of other groups' data, so what the candidates leave stands in for the noise.
        total_power = model.power(left) * (1 - leverage)
        noise_power = max(total_power - float(candidates.powers.sum()), 0.1 * total_power)
    else:
        used = float(np.sum(1 - result.errors / powers)) - result.dimensions
        state.pilots = left = subtract(pilots, pilot_signals[:count], users.channels, 1.0)[0]
        left = subtract(left, others, candidates.channels, 1.0)[0] if len(others) else left
        noise_power = model.power(left) / (1 - min(used / model.pilot_rows, 0.9))
        noise_power = max(noise_power, state.least_noise_power)
        residuals.append(Residual(model.pilot_part, pilot_signals[:count], left, noise_power))
    moved = model.has_offsets and count > 0 and refine_accepted(model, users, symbols, residuals)
    return _Fitted(leverage, noise_power, moved)


def _interleaved_terms(
    model: SignalModel, users: Accepted, signals: Complexes, data: Complexes, assumed: float
) -> Terms:
    """For the users' signals, and then the candidates'. A synchronous user's correlations never change."""
    if model.has_offsets:
        return terms_of(signals, data, assumed)
    others = product(signals[len(users) :], data, conjugate="left", rough=True)
    gram = product(signals, signals, transpose="right", conjugate="left")
    return Terms(gram, np.concatenate([users.correlations, others]), assumed)
