"""How far a slot has come, and what the end of a round calls for."""

import numpy as np

from rxchain.joint.constants import (
    FEW,
    MOST_GIVEN_UP,
    MOST_IDLE_ROUNDS,
    NEEDS_LAST_CHECK_BELOW,
    PROGRESS,
    ROUNDS_OF_AN_EASY_SLOT,
)
from rxchain.joint.model import SignalModel
from rxchain.joint.state import JointState
from rxchain.linalg.algebra import total
from rxchain.tones import any_tone_like
from txsim._support.arrays import Flags
from txsim._support.compiled import linked


@linked
def should_give_up(model: SignalModel, state: JointState) -> bool:
    """Under overload: time is up, or so few candidates are left that they are not worth another round."""
    users = state.candidates
    left = len(users) - total(users.verified)
    is_good_enough = left < (1 - state.effort) * MOST_GIVEN_UP * (len(state.accepted) + len(users))
    # The first search over offsets misses several users, who are not among the candidates yet.
    is_good_enough &= not (model.has_offsets and state.rounds == 1)
    return (state.out_of_time or is_good_enough) and not has_tone_word(state)


@linked
def has_tone_word(state: JointState) -> bool:
    """Whether a verified word may be a tone that passed for a user."""
    return any_tone_like(state.candidates.codewords, state.candidates.verified)


@linked
def suspects_tone(model: SignalModel, state: JointState) -> bool:
    """Once for each slot. A tone too weak for the first test passes for a user, or stalls the decoder."""
    users = state.candidates
    if state.tones_sought or not len(users):
        return False
    if total(users.verified):
        return has_tone_word(state)
    return not (model.orthogonal and len(users) <= FEW and len(state.accepted) and state.stalls < 2)


@linked
def count_round(state: JointState, found: int) -> None:
    """After a round that gave so many new messages."""
    state.stalls = 0 if found > PROGRESS * len(state.candidates) else state.stalls + 1
    state.idle_rounds = 0 if found else state.idle_rounds + 1
    state.busy = found > 0 or (state.busy and state.idle_rounds < MOST_IDLE_ROUNDS)


@linked
def due_for_last_check(state: JointState) -> Flags:
    """A slot that took many rounds has tried many words, and each was a chance for a false one."""
    users, was_hard = state.accepted, state.rounds > ROUNDS_OF_AN_EASY_SLOT
    due = np.empty(len(users), np.bool_)
    for user in range(len(due)):
        due[user] = users.provisional[user] or (was_hard and users.margins[user] < NEEDS_LAST_CHECK_BELOW)
    return due
