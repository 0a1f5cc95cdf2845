"""The combiner: LMMSE across antennas, with each guess's own echo taken out."""

import numpy as np

from rxchain.joint import schedule
from rxchain.joint.covariance import Covariance, sample_covariance, unexplained_directions
from rxchain.joint.estimation import symbol_variances, unknown_part
from rxchain.joint.state import JointState
from rxchain.layout import send_times, soft_bits
from txsim._support.arrays import Bits, Complexes, Indices, Reals
from txsim._support.compiled import kernel
from txsim.waveform import Waveform

_PHASES = np.exp(2j * np.pi * np.arange(8) / 8).astype(np.complex64)


def combine(waveform: Waveform, state: JointState) -> None:
    """Set each candidate's LLRs and SINR, from w = C⁻¹·h."""
    users, channels = state.candidates, state.refined
    variances = symbol_variances(waveform, users)
    model = Covariance(channels, variances, state.dense_noise, state.noise_power)
    combiners = model.divide(channels)
    schedule.update_promises(waveform, state, _sinrs(combiners, channels, variances, 1 - state.own_leverage))

    unknown = unknown_part(state)
    state.llrs = _llrs(waveform, combiners, unknown, users.groups)
    if np.count_nonzero(users.trust):
        # Put each guess back as if every symbol's channel had been estimated without that symbol. Else
        # the noise that the guess was fitted to would vote for it again.
        echoes = state.errors * (channels.shape[1] / state.dense_noise)
        gains = (1 - state.own_leverage) * np.vecdot(combiners, users.channels).real - echoes
        _add_codewords(state.llrs, users.codewords, users.trust * gains * (1 + echoes * variances) * 0.5**0.5)

    state.split_owners = schedule.due_for_split(state)
    if len(state.split_owners):
        _split(waveform, state, model, unknown)
    state.unknown = state.unknown[:0]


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


def _split(waveform: Waveform, state: JointState, model: Covariance, unknown: Complexes) -> None:
    """LLRs that part two users who chose the same pilots.

    The pilots give the sum of their channels. The difference shows in the data's covariance, but not its
    phase, so several are tried.
    """
    dimensions = len(unknown) * (1 - state.own_leverage)
    directions = unexplained_directions(
        model, sample_covariance(unknown, dimensions), dimensions * (1 - state.leverage)
    )
    if not len(directions):
        state.split_owners = state.split_owners[:0]
        return
    combiners = (directions[:, None] * _PHASES[:, None]).reshape(-1, unknown.shape[1])
    state.split_llrs = np.array(
        [
            _unit_rows(state.llrs[owner])
            + _unit_rows(_llrs(waveform, combiners, unknown, state.candidates.groups[owner, None]))
            for owner in state.split_owners
        ]
    )


def _llrs(waveform: Waveform, combiners: Complexes, dense: Complexes, groups: Indices) -> Reals:
    llrs = soft_bits(combiners, dense)
    if waveform.groups == 1:
        return llrs
    times = send_times(waveform)[groups, waveform.data_start :]
    return np.take_along_axis(llrs.view(np.complex64), times, axis=1).view(np.float32)


def _unit_rows(llrs: Reals) -> Reals:
    return llrs / np.maximum(np.linalg.norm(llrs, axis=-1, keepdims=True), np.float32(1e-30))
