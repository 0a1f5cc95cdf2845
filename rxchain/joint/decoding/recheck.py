"""The last check of doubtful words that have been cancelled: they are decoded again, from the residual."""

import numpy as np

from rxchain.joint.cancellation.despread import data_residual
from rxchain.joint.combining import restore_decisions
from rxchain.joint.constants import (
    MEDIUM_LIST,
    NEEDS_LAST_CHECK_BELOW,
    NEEDS_MEDIUM_CHECK_BELOW,
    PASSES_LAST_CHECK,
    RIVAL_LEAD,
    SHORT_LIST,
    TIE,
    UNREACHABLE,
)
from rxchain.joint.decoding.verification import margin_of
from rxchain.joint.decoding.words import Code, decode_words
from rxchain.joint.model import SignalModel, combined_bits
from rxchain.joint.state import JointState
from rxchain.linalg.algebra import indices, ones
from txsim._support.arrays import Flags
from txsim._support.compiled import linked


@linked
def still_doubtful(model: SignalModel, state: JointState, code: Code, due: Flags) -> Flags:
    """Those of these accepted users who do not come back when they are decoded again, as they stand.

    That spares the fits which it takes to make them candidates. It weighs the antennas as if the noise were
    white, so it may doubt a true word, which then becomes a candidate after all.
    """
    if not model.orthogonal:
        return due
    owners, doubtful = indices(due), np.zeros(len(due), np.bool_)
    users, count = state.accepted[owners], len(owners)
    channels, codewords, own = users.channels, users.codewords, users.margins
    llrs, no_variances = combined_bits(channels, data_residual(model, state)), np.zeros(count, np.float32)
    precision = 1 / (1 - state.leverage)
    restore_decisions(
        llrs, channels, codewords, ones(count), no_variances, channels, users.errors, 1.0, precision
    )
    for user, owner in enumerate(owners):
        own[user] = state.accepted.margins[owner] = margin_of(llrs[user], codewords[user], code.free_bits)
        doubtful[owner], state.accepted.provisional[owner] = own[user] <= PASSES_LAST_CHECK, False
    # A strong word's rival would be stronger still, and need no list. A weak word's pilots may be wrong too.
    wanted = np.empty(count, np.bool_)
    for least, most, size, pilots_known in (
        (NEEDS_LAST_CHECK_BELOW, UNREACHABLE, 1, True),
        (NEEDS_MEDIUM_CHECK_BELOW, NEEDS_LAST_CHECK_BELOW, SHORT_LIST, True),
        (PASSES_LAST_CHECK, NEEDS_MEDIUM_CHECK_BELOW, MEDIUM_LIST, True),
        (PASSES_LAST_CHECK, NEEDS_LAST_CHECK_BELOW if code.known_bits else 0.0, SHORT_LIST, False),
    ):
        for user, owner in enumerate(owners):
            wanted[user] = not doubtful[owner] and least < own[user] <= most
        chosen = indices(wanted)
        rivals = decode_words(state, code, llrs, users.rows, chosen, size, pilots_known)
        for word, user in enumerate(chosen):
            lead = rivals.margins[word] - own[user] + (0 if pilots_known else code.known_bits * np.log(2))
            doubtful[owners[user]] = lead > (TIE if rivals.passed[word] else RIVAL_LEAD)
    return doubtful
