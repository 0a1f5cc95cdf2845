"""The combiner: LMMSE across antennas, with the bias of each tentative decision taken out."""

import numpy as np

from rxchain.joint import hypotheses, schedule
from rxchain.joint.covariance import Covariance, sample_covariance, unexplained_directions
from rxchain.joint.estimation import symbol_variances
from rxchain.joint.model import SignalModel
from rxchain.joint.state import JointState
from txsim._support.arrays import Bits, Complexes, Reals
from txsim._support.compiled import kernel

_PHASES = np.exp(2j * np.pi * np.arange(8) / 8).astype(np.complex64)


def combine(model: SignalModel, state: JointState) -> None:
    """Set each candidate's LLRs and SINR, from w = C⁻¹·h."""
    users, channels, unknown = state.candidates, state.refined, state.unknown
    assert unknown is not None, "the estimator comes first"
    variances = symbol_variances(model, users)
    covariance = Covariance(channels, variances, state.data_noise, state.noise_power)
    combiners = covariance.divide(channels)
    sinrs = _sinrs(combiners, channels, variances, 1 - state.own_leverage)
    schedule.update_capacity_ratios(model.waveform, state, sinrs)

    state.llrs = model.llrs(combiners, unknown, users.groups, users.offsets)
    levels = users.weights
    if np.count_nonzero(users.weights):
        # Put each decision back as if every symbol's channel had been estimated without that symbol. Else
        # the noise that the decision was fitted to would vote for it again.
        biases = state.errors * (channels.shape[1] / state.data_noise)
        gains = (1 - state.own_leverage) * np.vecdot(combiners, users.channels).real - biases
        levels = users.weights * gains * (1 + biases * variances)
        _add_codewords(state.llrs, users.codewords, levels * 0.5**0.5)
    if model.has_offsets:
        state.hypotheses = hypotheses.propose(model, state, combiners, unknown, levels)

    state.split_owners = schedule.due_for_split(state)
    if len(state.split_owners):
        _split(model, state, covariance, unknown)
    state.unknown = None


@kernel
def _sinrs(combiners: Complexes, channels: Complexes, variances: Reals, share: float) -> Reals:
    """From each gain wᴴ·h, when this share of the samples' dimensions is free."""
    sinrs, left, right = np.empty_like(variances), combiners.view(np.float32), channels.view(np.float32)
    for user in range(len(sinrs)):
        gain = np.float32(0)
        for part in range(left.shape[1]):
            gain += left[user, part] * right[user, part]
        sinrs[user] = max(float(gain), 1e-12) * share / max(1 - variances[user] * gain, 1e-3)
    return sinrs


@kernel
def _add_codewords(llrs: Reals, codewords: Bits, levels: Reals) -> None:
    for user in range(len(llrs)):
        level = levels[user]
        for bit in range(llrs.shape[1]):
            llrs[user, bit] += -level if codewords[user, bit] else level


def _split(model: SignalModel, state: JointState, covariance: Covariance, unknown: Complexes) -> None:
    """LLRs that part two users who chose the same pilots.

    The pilots give the sum of their channels. The difference shows in the data's covariance, but not its
    phase, so several are tried.
    """
    users, symbols = state.candidates, model.symbol_spaced(unknown)
    dimensions = len(symbols) * (1 - state.own_leverage)
    directions = unexplained_directions(
        covariance, sample_covariance(symbols, dimensions), dimensions * (1 - state.leverage)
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
