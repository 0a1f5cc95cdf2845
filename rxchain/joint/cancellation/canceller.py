"""Cancellation under any signal model. Synchronous users in one group have a faster way, in `despread`."""

import numpy as np

from rxchain.joint.cancellation import despread
from rxchain.joint.cancellation.acceptance import take_fit, take_verified, unknown_power
from rxchain.joint.model import SignalModel
from rxchain.joint.offsets import refinement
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
    state.searched, assumed = False, unknown_power(state)
    for _ in range(_MOST_FITS):
        moved = _cancel_signals(model, state, assumed)
        # A fit that assumed too much noise was timid, and left part of each user.
        left = model.power(data_residual(model, state)) + state.least_noise_power
        if not moved and left >= assumed / 4:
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


def _cancel_signals(model: SignalModel, state: JointState, assumed: float) -> bool:
    """Says whether the accepted users' offsets then moved so far that they need another fit."""
    accepted, candidates = state.accepted, state.candidates
    users, count = accepted.common() + candidates.common(), len(accepted)
    weights = (np.arange(len(users)) < count).astype(np.float32)
    known = len(users) if model.interleaved else count
    pilots, data = state.received[model.pilot_part], state.received[model.data_part]
    signals = model.signals(users[:known], weights[:known], model.data_part)
    if model.has_offsets:
        parts = [terms_of(signals, data, assumed)]
    else:
        correlations = np.concatenate(
            [accepted.correlations, product(signals[count:], data, conjugate="left")]
        )
        parts = [Terms(model.data_gram(signals, users.codewords, weights), correlations, assumed)]
    if not model.interleaved:
        pilot_signals = model.signals(users, weights, model.pilot_part)
        parts.insert(0, terms_of(pilot_signals, pilots, state.noise_power))
    result = fit(users.powers, *parts)
    take_fit(state, accepted, result)
    state.leverage = min(count / max(known, 1) * result.dimensions / model.data_symbols, 0.9)
    state.data, _ = subtract(data, signals[:count], accepted.channels, 1 / (1 - state.leverage))
    residuals = [(model.data_part, data_residual(model, state), assumed)]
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
