"""The combiner: LMMSE across antennas, with the bias of each tentative decision taken out."""

import numpy as np
from numba import types

from rxchain.joint.covariance import inverse_covariance, sample_covariance, unexplained_directions
from rxchain.joint.decoding import schedule
from rxchain.joint.model import SignalModel
from rxchain.joint.offsets import hypotheses
from rxchain.joint.state import JointState
from rxchain.linalg.products import MATRIX, PLAIN, REALS, times
from rxchain.linalg.vectors import inner
from rxchain.polar.batch import BITS
from txsim._support.arrays import Bits, Complexes, Reals
from txsim._support.compiled import kernel, linked

_PHASES = np.exp(2j * np.pi * np.arange(8) / 8).astype(np.complex64)


def combine(model: SignalModel, state: JointState) -> None:
    """Set each candidate's LLRs and SINR, from w = C⁻¹·h."""
    users, channels, unknown = state.candidates, state.refined, state.unknown
    assert unknown is not None, "the estimator comes first"
    variances, share = state.variances, 1 - state.own_leverage
    combiners, sinrs = _combiners(channels, variances, state.data_noise, state.noise_power, share)
    schedule.update_capacity_ratios(model, state, sinrs)

    state.llrs = model.llrs(combiners, unknown, users.groups, users.offsets)
    decisions = users.codewords, users.weights, variances, users.channels, state.errors
    levels = restore_decisions(state.llrs, combiners, *decisions, share, 1 / state.data_noise)
    if model.has_offsets:
        state.hypotheses = hypotheses.propose(model, state, combiners, unknown, levels)

    state.split_owners = schedule.due_for_split(state)
    if len(state.split_owners):
        _split(model, state, unknown)
    state.unknown = None


@kernel
def _combiners(
    channels: Complexes, variances: Reals, total_power: float, noise_power: float, share: float
) -> tuple[Complexes, Reals]:
    """Each w, and the SINR of its gain wᴴ·h when this share of the samples' dimensions is free."""
    inverse = inverse_covariance(channels, variances, total_power, noise_power)
    combiners, sinrs = times(channels, inverse, PLAIN, 1.0), np.empty(len(channels), np.float32)
    for user in range(len(sinrs)):
        gain = inner(combiners[user], channels[user])
        sinrs[user] = max(float(gain), 1e-12) * share / max(1 - variances[user] * gain, 1e-3)
    return combiners, sinrs


@linked(REALS(REALS.copy(ndim=2), MATRIX, BITS, REALS, REALS, MATRIX, REALS, types.float64, types.float64))
def restore_decisions(
    llrs: Reals,
    combiners: Complexes,
    codewords: Bits,
    weights: Reals,
    variances: Reals,
    channels: Complexes,
    errors: Reals,
    share: float,
    precision: float,
) -> Reals:
    """Put each cancelled decision back in its LLRs, and give its level.

    That is done as if every symbol's channel had been estimated without that symbol. Else the noise that the
    decision was fitted to would vote for it again. `precision` is the combiners' scale: w ≈ precision·h.
    """
    levels = np.zeros(len(llrs), np.float32)
    for user in range(len(llrs)):
        if weights[user]:
            bias = errors[user] * channels.shape[1] * precision
            gain = share * inner(combiners[user], channels[user]) - bias
            levels[user] = weights[user] * gain * (1 + bias * variances[user])
            level = np.float32(levels[user] * 0.5**0.5)
            for bit in range(llrs.shape[1]):
                llrs[user, bit] += -level if codewords[user, bit] else level
    return levels


def _split(model: SignalModel, state: JointState, unknown: Complexes) -> None:
    """LLRs that part two users who chose the same pilots.

    The pilots give the sum of their channels. The difference shows in the data's covariance, but not its
    phase, so several are tried.
    """
    users, symbols = state.candidates, model.symbol_spaced(unknown)
    dimensions = len(symbols) * (1 - state.own_leverage)
    inverse = inverse_covariance(state.refined, state.variances, state.data_noise, state.noise_power)
    directions = unexplained_directions(
        inverse, sample_covariance(symbols, dimensions, rough=True), dimensions * (1 - state.leverage)
    )
    if not len(directions):
        state.split_owners = state.split_owners[:0]
        return
    combiners = (directions[:, None] * _PHASES[:, None]).reshape(-1, unknown.shape[1])
    owners = np.repeat(state.split_owners[:, None], len(combiners), axis=1)
    state.split_llrs = np.array(
        [
            _unit_rows(state.llrs[same[0]])
            + _unit_rows(model.llrs(combiners, unknown, users.groups[same], users.offsets[same]))
            for same in owners
        ]
    )


def _unit_rows(llrs: Reals) -> Reals:
    return llrs / np.maximum(np.linalg.norm(llrs, axis=-1, keepdims=True), np.float32(1e-30))
