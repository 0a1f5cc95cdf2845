"""Where decoding effort goes: short lists first, and wider ones only for users worth them."""

import math

import numpy as np

from rxchain.joint.state import JointState
from rxchain.linalg.algebra import row_powers
from txsim._support.arrays import Indices, Reals
from txsim._support.compiled import kernel
from txsim.waveform import Waveform

SHORT_LIST, MEDIUM_LIST = 8, 32
# A failing user goes along these, one step a round. Each guess improves its channel, so a size may repeat.
_LISTS = (SHORT_LIST, MEDIUM_LIST, MEDIUM_LIST, 128, 128, 512, 1024)
_SPLIT_STEPS = (1, 3)
FEW = 8  # stragglers, for whom wider lists cost less than another round
_MOST_WIDE_LISTS = 16  # in one round
_MOST_GIVEN_UP = 0.05  # of a slot's users, at the least effort
_CLEANER = 0.95  # a fall of interference to this share starts a user's schedule again

# Levels of promise: the capacity of the data part at a user's SINR, over the bits that it has to carry.
_HOPELESS = 0.5
WORTH_WIDE_LISTS = 0.7
AMPLE = 1.05  # a user that fails here has another fault than noise
WORTH_NO_LIST = 1.25


def _symbols_per_bit(waveform: Waveform) -> float:
    return waveform.data_length / (waveform.payload_bits - waveform.pilot_bits)


def least_promise(state: JointState) -> float:
    """Below this a candidate is not tried. Beside easy users, so weak a one is nearly always noise."""
    return WORTH_WIDE_LISTS if state.easy else _HOPELESS


def least_power(waveform: Waveform, state: JointState) -> float:
    """A weaker user has no hope, even alone in the slot and with its channel known."""
    sinr = math.exp2(least_promise(state) / _symbols_per_bit(waveform)) - 1
    return sinr * state.noise_power / state.antennas


def update_promises(waveform: Waveform, state: JointState, sinrs: Reals) -> None:
    """Rate the candidates by the combiner's SINRs, and restart those whose interference has fallen."""
    users = state.candidates
    history = users.trust, users.unguessed_powers, users.interference, users.steps
    state.promises = _rate(row_powers(state.refined), sinrs, *history, _symbols_per_bit(waveform))


@kernel
def _rate(
    powers: Reals,
    sinrs: Reals,
    trust: Reals,
    unguessed_powers: Reals,
    earlier_interference: Reals,
    steps: Indices,
    symbols_per_bit: float,
) -> Reals:
    promises = np.empty(len(powers), np.float32)
    for user in range(len(powers)):
        power = powers[user] + 1e-35
        interference = power / sinrs[user]
        if trust[user] == 0:
            unguessed_powers[user] = power
        promises[user] = np.log2(1 + unguessed_powers[user] / interference) * symbols_per_bit
        if interference < _CLEANER * earlier_interference[user]:
            steps[user], earlier_interference[user] = 0, interference
    return promises


def next_list_sizes(state: JointState) -> Indices:
    """Move each candidate along the schedule. Gives its list for this round, or 0 for none."""
    last = max(2, round(len(_LISTS) * state.effort))
    sizes = _take_steps(state.candidates.steps, state.promises, least_promise(state), state.stalls, last)
    if state.stalls > 1 and len(wide := np.flatnonzero(sizes > MEDIUM_LIST)) > _MOST_WIDE_LISTS:
        sizes[wide[np.argsort(-state.promises[wide])[_MOST_WIDE_LISTS:]]] = MEDIUM_LIST
    return sizes


@kernel
def _take_steps(steps: Indices, promises: Reals, least: float, stalls: int, last: int) -> Indices:
    sizes = np.zeros(len(steps), np.int64)
    for user in range(len(steps)):
        # While others are being cancelled, waiting is cheaper than a wide list.
        step = min(max(steps[user], min(stalls, 1)), stalls + 1, last - 1)
        bar = least if _LISTS[step] <= MEDIUM_LIST else WORTH_WIDE_LISTS
        if steps[user] < last and promises[user] > bar:
            sizes[user], steps[user] = _LISTS[step], max(steps[user], step + 1)
    return sizes


def is_good_enough(state: JointState) -> bool:
    """Under overload: so few candidates are left that they are not worth cancelling the rest for."""
    if state.effort == 1:
        return False
    users = state.candidates
    left = len(users) - int(np.count_nonzero(users.verified))
    return left < (1 - state.effort) * _MOST_GIVEN_UP * (len(state.accepted) + len(users))


def due_for_split(state: JointState) -> Indices:
    """The candidates that keep failing though their SINR is ample: each may be two users."""
    users = state.candidates
    if not state.stalls or state.effort < 0.5:
        return users.steps[:0]
    due = (users.steps[:, None] == _SPLIT_STEPS).any(axis=1) & (users.steps <= state.stalls + 1)
    return np.flatnonzero(due & (state.promises > AMPLE) & (users.trust < 1))
