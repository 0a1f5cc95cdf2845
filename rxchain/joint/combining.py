"""The combiner: LMMSE across antennas, with the bias of each tentative decision taken out."""

import numpy as np

from rxchain.joint.covariance import inverse_covariance, solve
from rxchain.joint.decoding import schedule
from rxchain.joint.model import SignalModel, combined_bits
from rxchain.joint.offsets import hypotheses
from rxchain.joint.splitting import split, split_despread
from rxchain.joint.state import JointState
from rxchain.linalg.products import PLAIN
from rxchain.linalg.vectors import inner
from txsim._support.arrays import Bits, Complexes, RealRows, Reals
from txsim._support.compiled import linked


def combine(model: SignalModel, state: JointState) -> None:
    """Set each candidate's LLRs and SINR, from w = C⁻¹·h."""
    if model.orthogonal:
        _combine_despread(model, state)
    elif len(state.candidates):
        _combine_signals(model, state)


@linked
def _combine_despread(model: SignalModel, state: JointState) -> None:
    if not len(state.candidates):
        return
    combiners, unknown = _combiners(model, state), state.unknown
    assert unknown is not None, "the estimator comes first"
    state.llrs = combined_bits(combiners, unknown)
    _restore(state, combiners)
    state.split_owners = schedule.due_for_split(state)
    if len(state.split_owners):
        split_despread(state, unknown)
    state.unknown, state.covariance = None, None


def _combine_signals(model: SignalModel, state: JointState) -> None:
    users, combiners, unknown = state.candidates, _combiners(model, state), state.unknown
    assert unknown is not None, "the estimator comes first"
    state.llrs = model.llrs(combiners, unknown, users.groups, users.offsets)
    levels = _restore(state, combiners)
    if model.has_offsets:
        state.hypotheses = hypotheses.propose(model, state, combiners, unknown, levels)
    state.split_owners = schedule.due_for_split(state)
    if len(state.split_owners):
        split(model, state, unknown)
    state.unknown = state.covariance = None


@linked
def _combiners(model: SignalModel, state: JointState) -> Complexes:
    """Each w. The candidates are rated by the SINR of its gain wᴴ·h, in the dimensions that are free."""
    channels, variances, share = state.refined, state.variances, 1 - state.own_leverage
    inverse = inverse_covariance(channels, variances, state.data_noise, state.noise_power)
    combiners, sinrs = solve(inverse, channels, PLAIN, 1.0), np.empty(len(channels), np.float32)
    for user in range(len(sinrs)):
        gain = inner(combiners[user], channels[user])
        sinrs[user] = max(float(gain), 1e-12) * share / max(1 - variances[user] * gain, 1e-3)
    schedule.update_capacity_ratios(model, state, sinrs)
    return combiners


@linked
def _restore(state: JointState, combiners: Complexes) -> Reals:
    users = state.candidates
    return restore_decisions(
        state.llrs,
        combiners,
        users.codewords,
        users.weights,
        state.variances,
        users.channels,
        state.errors,
        1 - state.own_leverage,
        1 / state.data_noise,
    )


@linked
def restore_decisions(
    llrs: RealRows,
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
