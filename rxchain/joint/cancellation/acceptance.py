"""Moving users between the candidates and the accepted."""

import numpy as np

from rxchain.joint.constants import MOST_LEAKED
from rxchain.joint.model import SignalModel
from rxchain.joint.regression import Fit
from rxchain.joint.state import Accepted, JointState, as_accepted, new_candidates
from rxchain.linalg.algebra import indices, total
from txsim._support.arrays import Bits, Flags
from txsim._support.compiled import inlined, linked


@linked
def take_verified(model: SignalModel, state: JointState) -> Accepted:
    """Remove the verified from the candidates, and give those whose word is new.

    Of the candidates that stay, those with a tentative decision come first.
    """
    users, accepted = state.candidates, state.accepted.messages
    verified, messages, weights = users.verified, users.messages, users.weights
    chosen, rest, new, left = np.empty(len(users), np.int64), np.empty(len(users), np.int64), 0, 0
    if not total(verified):
        return as_accepted(users[chosen[:0]])
    names, known = np.empty(len(accepted) + len(users), np.int64), len(accepted)
    for user in range(known):
        names[user] = _name(accepted, user, model.pilot_bits)
    for user in indices(verified):
        name, seen = _name(messages, user, model.pilot_bits), False
        for other in range(known + new):
            seen |= names[other] == name
        if not seen:
            chosen[new], names[known + new], new = user, name, new + 1
        state.misfit |= seen
    for decided in (True, False):
        for user in range(len(users)):
            if not verified[user] and (weights[user] > 0) == decided:
                rest[left], left = user, left + 1
    state.candidates = users[rest[:left]]
    return as_accepted(users[chosen[:new]])


@inlined
def _name(messages: Bits, user: int, first_bit: int) -> int:
    """A 64-bit hash of what follows the pilot bits: a word is the same, also behind the wrong pilots."""
    name = 0
    for first in range(first_bit, messages.shape[1], 32):
        word = 0
        for bit in range(first, min(first + 32, messages.shape[1])):
            word = 2 * word + messages[user, bit]
        name = (name ^ name >> 29 ^ word) * 0x2545F4914F6CDD1D + 1
    return name


@linked
def reopen(model: SignalModel, state: JointState, doubtful: Flags) -> bool:
    """Turn some accepted users back into candidates, to be decoded again. Says whether there were any."""
    if not total(doubtful):
        return False
    users, sure = state.accepted[indices(doubtful)], np.empty(len(doubtful), np.bool_)
    reopened = new_candidates(model, state.antennas, users.groups, users.rows, users.powers)
    reopened.codewords, reopened.messages, reopened.offsets = users.codewords, users.messages, users.offsets
    state.misfit |= total(users.fell_short) > 0
    for user, power in enumerate(users.powers):
        reopened.weights[user], reopened.pilot_powers[user] = 1, power
    for user in range(len(sure)):
        sure[user] = not doubtful[user]
    state.accepted, state.candidates = state.accepted[indices(sure)], reopened + state.candidates
    return True


@linked
def unknown_power(state: JointState) -> float:
    """What the noise and the candidates put into the data part."""
    return state.noise_power + total(state.candidates.powers)


@linked
def may_cancel_alone(state: JointState, new: Accepted) -> bool:
    """Whether the earlier users can be left out of the new ones' fit. What that would leak is counted.

    The earlier users' fit took up the share `leverage` of the new users' data. Only a refit frees it.
    """
    state.leaked_power += state.leverage * total(new.powers)
    return state.leverage > 0 and state.leaked_power < MOST_LEAKED * unknown_power(state)


@linked
def take_fit(state: JointState, users: Accepted, result: Fit) -> None:
    """From a fit of these users, and then the candidates."""
    count = len(users)
    users.channels, state.candidates.channels = result.channels[:count], result.channels[count:]
    users.powers, users.errors = result.powers[:count], result.errors[:count]
