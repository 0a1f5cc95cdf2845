"""Where decoding effort goes: short lists first, and wider ones only for users worth them."""

import numpy as np

from rxchain.joint.constants import (
    AMPLE,
    BEYOND_WIDE_LISTS,
    CLEANER,
    HOPELESS,
    HOPELESS_IF_EASY,
    LISTS,
    MEDIUM_LIST,
    MOST_WIDE_LISTS,
    SPLIT_STEPS,
    STEPS_AFTER_LAST_CHECK,
    UNREACHABLE,
    WORTH_A_ROUND,
    WORTH_THE_WIDEST_LIST,
    WORTH_WIDE_LISTS,
)
from rxchain.joint.model import SignalModel
from rxchain.joint.state import JointState
from rxchain.linalg.vectors import inner
from txsim._support.arrays import Indices, Reals
from txsim._support.compiled import inlined, linked


@linked
def least_capacity_ratio(state: JointState) -> float:
    """Below this a candidate is not tried. Beside easy users, so weak a one is nearly always noise."""
    return HOPELESS_IF_EASY if state.easy else HOPELESS


@linked
def least_power(model: SignalModel, state: JointState) -> float:
    """A weaker user has no hope, even alone in the slot and with its channel known."""
    sinr: float = 2 ** (least_capacity_ratio(state) / _symbols_per_bit(model)) - 1
    return sinr * state.noise_power / state.antennas


@inlined
def _symbols_per_bit(model: SignalModel) -> float:
    return model.code_bits / 2 / model.free_bits


@linked
def update_capacity_ratios(model: SignalModel, state: JointState, sinrs: Reals) -> None:
    """Rate the candidates by the combiner's SINRs, and restart those whose interference has fallen."""
    users, channels = state.candidates, state.refined
    capacity_ratios = state.capacity_ratios = np.empty(len(channels), np.float32)
    for user in range(len(channels)):
        power = inner(channels[user], channels[user]) / channels.shape[1] + 1e-35
        interference = power / sinrs[user]
        if users.weights[user] == 0:
            users.pilot_powers[user] = power
        capacity_ratios[user] = np.log2(1 + users.pilot_powers[user] / interference) * _symbols_per_bit(model)
        if interference < CLEANER * users.interference[user]:
            users.steps[user], users.interference[user] = 0, interference


@inlined
def _steps(state: JointState) -> int:
    return max(2, min(round(len(LISTS) * state.effort), STEPS_AFTER_LAST_CHECK if state.last_checked else 99))


@linked
def has_more(model: SignalModel, state: JointState) -> bool:
    """Whether another round would have a word to check or a list to try, if nobody is cancelled first."""
    users, least, last = state.candidates, max(least_capacity_ratio(state), WORTH_A_ROUND), _steps(state)
    found = model.has_offsets or (model.interleaved and not state.stalls)  # their pilots go on improving
    for user, step in enumerate(users.steps):
        found |= users.weights[user] == 1 or (step < last and state.capacity_ratios[user] > _bar(step, least))
    return found


@inlined
def _bar(step: int, least: float) -> float:
    """The capacity ratio that is worth this step's list."""
    if step == len(LISTS) - 1:
        return WORTH_THE_WIDEST_LIST
    return least if LISTS[step] <= MEDIUM_LIST else WORTH_WIDE_LISTS


@linked
def next_list_sizes(state: JointState) -> Indices:
    """Move each candidate along the schedule. Gives its list for this round, or 0 for none."""
    steps, capacity_ratios, stalls = state.candidates.steps, state.capacity_ratios, state.stalls
    sizes, least, last = np.zeros(len(steps), np.int64), least_capacity_ratio(state), _steps(state)
    for user in range(len(steps)):
        # While others are being cancelled, waiting is cheaper than a wide list.
        step = min(max(steps[user], min(stalls, 1)), stalls + 1, last - 1)
        if steps[user] < last and capacity_ratios[user] > _bar(step, least):
            sizes[user], steps[user] = LISTS[step], max(steps[user], step + 1)
            if capacity_ratios[user] > BEYOND_WIDE_LISTS:
                sizes[user] = min(sizes[user], MEDIUM_LIST)
    for user in range(len(sizes)):
        if sizes[user] > MEDIUM_LIST and _wide_and_ahead(sizes, capacity_ratios, user) >= MOST_WIDE_LISTS:
            sizes[user] = MEDIUM_LIST
    return sizes


@inlined
def _wide_and_ahead(sizes: Indices, capacity_ratios: Reals, user: int) -> int:
    count = 0
    for other in range(len(sizes)):
        count += (sizes[other] > MEDIUM_LIST) & (capacity_ratios[other] > capacity_ratios[user])
    return count


@linked
def due_for_split(state: JointState) -> Indices:
    """The candidates that keep failing though their SINR is ample: each may be two users."""
    return _due(state, AMPLE if state.stalls and state.effort >= 0.5 else UNREACHABLE)


def due_for_other_places(state: JointState) -> Indices:
    """The candidates that keep failing, and may have been found at the wrong pilots or offsets."""
    return _due(state, WORTH_WIDE_LISTS if state.rounds else UNREACHABLE)


@linked
def _due(state: JointState, least_ratio: float) -> Indices:
    users = state.candidates
    due, count = np.empty(len(users), np.int64), 0
    for user, step in enumerate(users.steps):
        if step in SPLIT_STEPS and step <= state.stalls + 1:
            due[count] = user
            count += state.capacity_ratios[user] > least_ratio and users.weights[user] < 1
    return due[:count]
