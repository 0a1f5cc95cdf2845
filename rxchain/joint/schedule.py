"""Where decoding effort goes: short lists first, and wider ones only for users worth them."""

import numpy as np

from rxchain.joint.algebra import row_powers
from rxchain.joint.state import JointState
from txsim.arrays import Flags, Indices, Reals
from txsim.waveform import Waveform

SHORT_LIST, MEDIUM_LIST = 8, 32
# A failing user goes along these, one step a round. Each guess improves its channel, so a size may repeat.
_LISTS = (SHORT_LIST, MEDIUM_LIST, MEDIUM_LIST, 128, 128, 512, 1024)
_SPLIT_STEPS = (1, 3)
FEW = 8  # stragglers, for whom wider lists cost less than another round
_MOST_WIDE_LISTS = 16  # in one round
_CLEANER = 0.95  # a fall of interference to this share starts a user's schedule again

# Levels of `promise`.
_HOPELESS = 0.5
WORTH_WIDE_LISTS = 0.7
AMPLE = 1.05  # a user that fails here has another fault than noise
WORTH_NO_LIST = 1.25


def promise(waveform: Waveform, sinrs: Reals) -> Reals:
    """The capacity of the data part at each SINR, over the bits that it has to carry."""
    return np.log2(1 + sinrs) * (waveform.data_length / (waveform.payload_bits - waveform.pilot_bits))


def least_promise(state: JointState) -> float:
    """Below this a candidate is not tried. Beside easy users, so weak a one is nearly always noise."""
    return WORTH_WIDE_LISTS if state.easy else _HOPELESS


def could_be_decoded(waveform: Waveform, state: JointState, powers: Reals) -> Flags:
    """Whether users of these powers would have any hope, alone in the slot and with their channel known."""
    return promise(waveform, powers * (state.received.shape[1] / state.noise_power)) > least_promise(state)


def update_promises(waveform: Waveform, state: JointState, sinrs: Reals) -> None:
    """Rate the candidates by the combiner's SINRs, and restart those whose interference has fallen."""
    users, powers = state.candidates, row_powers(state.refined) + np.float32(1e-35)
    interference = powers / sinrs
    np.copyto(users.unguessed_powers, powers, where=users.trust == 0)
    state.promises = promise(waveform, users.unguessed_powers / interference)
    cleaner = interference < _CLEANER * users.interference
    users.steps[cleaner] = 0
    np.copyto(users.interference, interference, where=cleaner)


def next_list_sizes(state: JointState) -> Indices:
    """Move each candidate along the schedule. Gives its list for this round, or 0 for none."""
    users, promises = state.candidates, state.promises
    last = max(2, round(len(_LISTS) * state.effort))
    worth = (users.steps < last) & (promises > least_promise(state))
    if not state.stalls and not users.steps.any():
        users.steps += worth
        return SHORT_LIST * worth
    # While others are being cancelled, waiting is cheaper than a wide list.
    steps = np.clip(users.steps, min(state.stalls, 1), min(state.stalls + 1, last - 1))
    sizes = np.array(_LISTS)[steps]
    worth &= (sizes <= MEDIUM_LIST) | (promises > WORTH_WIDE_LISTS)
    wide = np.flatnonzero(worth & (sizes > MEDIUM_LIST))
    sizes[wide[np.argsort(-promises[wide])[_MOST_WIDE_LISTS:]]] = MEDIUM_LIST
    np.maximum(users.steps, (steps + 1) * worth, out=users.steps)
    return sizes * worth


def due_for_split(state: JointState) -> Indices:
    """The candidates that keep failing though their SINR is ample: each may be two users."""
    users = state.candidates
    if not state.stalls or state.effort < 0.5:
        return users.steps[:0]
    due = (users.steps[:, None] == _SPLIT_STEPS).any(axis=1) & (users.steps <= state.stalls + 1)
    return np.flatnonzero(due & (state.promises > AMPLE) & (users.trust < 1))
