"""How far a slot has come, and what the end of a round calls for."""

import numpy as np

from rxchain.joint.cancellation.acceptance import reopen
from rxchain.joint.constants import (
    FEW,
    MOST_GIVEN_UP,
    MOST_IDLE_ROUNDS,
    MOST_IDLE_ROUNDS_WITH_OFFSETS,
    MOST_LEAKED_AT_A_STALL,
    MOST_ROUNDS,
    NEEDS_LAST_CHECK_BELOW,
    PROGRESS,
    ROUNDS_OF_AN_EASY_SLOT,
)
from rxchain.joint.decoding.recheck import still_doubtful
from rxchain.joint.decoding.words import Code
from rxchain.joint.model import SignalModel
from rxchain.joint.state import JointState
from rxchain.linalg.algebra import total
from rxchain.tones import any_tone_like
from txsim._support.arrays import Flags
from txsim._support.compiled import inlined, linked

GO_ON, GIVE_UP, SEEK_TONES = range(3)


@linked
def review_round(model: SignalModel, state: JointState) -> int:
    """Count a round that has been decoded, and say what comes next."""
    state.rounds += 1
    if (state.out_of_time or _is_good_enough(model, state)) and not has_tone_word(state):
        return GIVE_UP
    return SEEK_TONES if _suspects_tone(model, state) else GO_ON


@inlined
def _is_good_enough(model: SignalModel, state: JointState) -> bool:
    """Under overload: so few candidates are left that they are not worth cancelling the rest for."""
    # The first search over offsets misses several users, who are not among the candidates yet.
    if model.has_offsets and state.rounds == 1:
        return False
    users = state.candidates
    left = len(users) - total(users.verified)
    return left < (1 - state.effort) * MOST_GIVEN_UP * (len(state.accepted) + len(users))


@linked
def has_tone_word(state: JointState) -> bool:
    """Whether a verified word may be a tone that passed for a user."""
    return any_tone_like(state.candidates.codewords, state.candidates.verified)


@linked
def _suspects_tone(model: SignalModel, state: JointState) -> bool:
    """Once for each slot. A tone too weak for the first test passes for a user, or stalls the decoder."""
    users = state.candidates
    if state.tones_sought or not len(users):
        return False
    if total(users.verified):
        return has_tone_word(state)
    return not (model.orthogonal and len(users) <= FEW and len(state.accepted) and state.stalls < 2)


@linked
def close_round(model: SignalModel, state: JointState, code: Code, found: int) -> bool:
    """After so many new messages were cancelled. Says whether the accepted users need a new fit."""
    state.stalls = 0 if found > PROGRESS * len(state.candidates) else state.stalls + 1
    state.idle_rounds = 0 if found else state.idle_rounds + 1
    most_idle = MOST_IDLE_ROUNDS_WITH_OFFSETS if model.has_offsets else MOST_IDLE_ROUNDS
    state.busy = state.rounds < MOST_ROUNDS and (found > 0 or (state.busy and state.idle_rounds < most_idle))
    is_stalled = state.stalls > 0 and state.busy and len(state.candidates) > 0
    refit = is_stalled and state.leaked_power > MOST_LEAKED_AT_A_STALL * state.noise_power
    # Decode the doubtful words again, now that little interferes.
    due = _due_for_last_check(state)
    if total(due):
        state.last_checked, state.checked_count, state.idle_rounds = True, len(due), 0
        state.busy = refit = reopen(model, state, still_doubtful(model, state, code, due))
    state.finished = not state.busy
    return refit


@linked
def _due_for_last_check(state: JointState) -> Flags:
    """When a slot is done. One that took many rounds had many chances for a false word.

    The check may end a stall. If many more users are then cancelled, it can see more, and is made again.
    """
    users, was_hard = state.accepted, state.rounds > ROUNDS_OF_AN_EASY_SLOT
    due = np.zeros(len(users), np.bool_)
    is_checked = state.last_checked and len(users) <= state.checked_count + FEW
    for user in range(0 if state.busy or is_checked else len(due)):
        due[user] = users.provisional[user] or (was_hard and users.margins[user] < NEEDS_LAST_CHECK_BELOW)
    return due
