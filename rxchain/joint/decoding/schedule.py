"""Where decoding effort goes: short lists first, and wider ones only for users worth them."""

import math

import numpy as np

from rxchain.joint.constants import (
    AMPLE,
    BEYOND_WIDE_LISTS,
    CLEANER,
    HOPELESS,
    LISTS,
    MEDIUM_LIST,
    MOST_GIVEN_UP,
    MOST_WIDE_LISTS,
    SPLIT_STEPS,
    STEPS_AFTER_LAST_CHECK,
    WORTH_A_ROUND,
    WORTH_WIDE_LISTS,
)
from rxchain.joint.model import SignalModel
from rxchain.joint.state import JointState
from rxchain.linalg.vectors import inner
from txsim._support.arrays import Complexes, Indices, Reals
from txsim._support.compiled import inlined, kernel
from txsim.waveform import Waveform


def _symbols_per_bit(waveform: Waveform) -> float:
    return waveform.data_length / (waveform.payload_bits - waveform.pilot_bits)


def least_capacity_ratio(state: JointState) -> float:
    """Below this a candidate is not tried. Beside easy users, so weak a one is nearly always noise."""
    return WORTH_WIDE_LISTS if state.easy else HOPELESS


def least_power(waveform: Waveform, state: JointState) -> float:
    """A weaker user has no hope, even alone in the slot and with its channel known."""
    sinr = math.exp2(least_capacity_ratio(state) / _symbols_per_bit(waveform)) - 1
    return sinr * state.noise_power / state.antennas


def update_capacity_ratios(model: SignalModel, state: JointState, sinrs: Reals) -> None:
    """Rate the candidates by the combiner's SINRs, and restart those whose interference has fallen."""
    users = state.candidates
    history = users.weights, users.pilot_powers, users.interference, users.steps
    state.capacity_ratios = _rate(
        state.refined, sinrs, *history, model.waveform.data_length / model.free_bits
    )


@kernel
def _rate(
    channels: Complexes,
    sinrs: Reals,
    weights: Reals,
    pilot_powers: Reals,
    earlier_interference: Reals,
    steps: Indices,
    symbols_per_bit: float,
) -> Reals:
    capacity_ratios = np.empty(len(channels), np.float32)
    for user in range(len(channels)):
        power = inner(channels[user], channels[user]) / channels.shape[1] + 1e-35
        interference = power / sinrs[user]
        if weights[user] == 0:
            pilot_powers[user] = power
        capacity_ratios[user] = np.log2(1 + pilot_powers[user] / interference) * symbols_per_bit
        if interference < CLEANER * earlier_interference[user]:
            steps[user], earlier_interference[user] = 0, interference
    return capacity_ratios


def _steps(state: JointState) -> int:
    return max(2, min(round(len(LISTS) * state.effort), STEPS_AFTER_LAST_CHECK if state.last_checked else 99))


def has_more(model: SignalModel, state: JointState) -> bool:
    """Whether another round would have a word to check or a list to try, if nobody is cancelled first."""
    users = state.candidates
    if model.has_offsets or (model.interleaved and not state.stalls):
        return True  # offsets and groups' pilots go on improving
    return _has_more(
        users.steps,
        users.weights,
        state.capacity_ratios,
        max(least_capacity_ratio(state), WORTH_A_ROUND),
        _steps(state),
    )


@kernel
def _has_more(steps: Indices, weights: Reals, capacity_ratios: Reals, least: float, last: int) -> bool:
    found = False
    for user in range(len(steps)):
        found |= weights[user] == 1 or (
            steps[user] < last and capacity_ratios[user] > _bar(steps[user], least)
        )
    return found


@inlined
def _bar(step: int, least: float) -> float:
    """The capacity ratio that is worth this step's list."""
    return least if LISTS[step] <= MEDIUM_LIST else WORTH_WIDE_LISTS


def next_list_sizes(state: JointState) -> Indices:
    """Move each candidate along the schedule. Gives its list for this round, or 0 for none."""
    last = _steps(state)
    users, least = state.candidates, least_capacity_ratio(state)
    sizes = _take_steps(users.steps, state.capacity_ratios, least, state.stalls, last)
    if (
        state.stalls > 1
        and len(sizes) > MOST_WIDE_LISTS
        and len(wide := np.flatnonzero(sizes > MEDIUM_LIST)) > MOST_WIDE_LISTS
    ):
        sizes[wide[np.argsort(-state.capacity_ratios[wide])[MOST_WIDE_LISTS:]]] = MEDIUM_LIST
    return sizes


@kernel
def _take_steps(steps: Indices, capacity_ratios: Reals, least: float, stalls: int, last: int) -> Indices:
    sizes = np.zeros(len(steps), np.int64)
    for user in range(len(steps)):
        # While others are being cancelled, waiting is cheaper than a wide list.
        step = min(max(steps[user], min(stalls, 1)), stalls + 1, last - 1)
        if steps[user] < last and capacity_ratios[user] > _bar(step, least):
            sizes[user], steps[user] = LISTS[step], max(steps[user], step + 1)
            if capacity_ratios[user] > BEYOND_WIDE_LISTS:
                sizes[user] = min(sizes[user], MEDIUM_LIST)
    return sizes


def is_good_enough(state: JointState) -> bool:
    """Under overload: so few candidates are left that they are not worth cancelling the rest for."""
    # The first search over offsets misses several users, who are not among the candidates yet.
    if state.effort == 1 or (state.window is not None and state.rounds == 1):
        return False
    users = state.candidates
    left = len(users) - int(np.count_nonzero(users.verified))
    return left < (1 - state.effort) * MOST_GIVEN_UP * (len(state.accepted) + len(users))


def due_for_split(state: JointState) -> Indices:
    """The candidates that keep failing though their SINR is ample: each may be two users."""
    users = state.candidates
    if not state.stalls or state.effort < 0.5:
        return users.steps[:0]
    return _due(users.steps, users.weights, state.capacity_ratios, AMPLE, state.stalls)


def due_for_other_places(state: JointState) -> Indices:
    """The candidates that keep failing, and may have been found at the wrong pilots or offsets."""
    users = state.candidates
    if not state.rounds:
        return users.steps[:0]
    return _due(users.steps, users.weights, state.capacity_ratios, WORTH_WIDE_LISTS, state.stalls)


@kernel
def _due(steps: Indices, weights: Reals, capacity_ratios: Reals, least: float, stalls: int) -> Indices:
    due, count = np.empty(len(steps), np.int64), 0
    for user in range(len(steps)):
        if steps[user] in SPLIT_STEPS and steps[user] <= stalls + 1:
            due[count] = user
            count += capacity_ratios[user] > least and weights[user] < 1
    return due[:count]
