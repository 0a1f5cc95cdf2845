"""A round's attempts at decoding: which lists are tried for whom, and what their words are worth."""

from typing import NamedTuple

import numpy as np
from numba import types

from rxchain.joint.combining import restore_decisions
from rxchain.joint.constants import (
    AMPLE,
    CRC_WORTH,
    EASY_SHARE,
    FEW,
    IN_ONE_PASS,
    MEDIUM_LIST,
    NEEDS_LAST_CHECK_BELOW,
    NEEDS_MEDIUM_CHECK_BELOW,
    PASSES_CHECK,
    PASSES_LAST_CHECK,
    RIVAL_LEAD,
    SHORT_LIST,
    UNREACHABLE,
    WORTH_A_CHECK,
    WORTH_NO_LIST,
    WORTH_WIDE_LISTS,
)
from rxchain.joint.decoding.verification import falls_short, margin_of, needs_no_check, soft_weight
from rxchain.joint.model import combined_bits
from rxchain.joint.regression import ROWS
from rxchain.linalg.products import REALS
from rxchain.polar import MAX_LIST_SIZE
from rxchain.polar.batch import BITS, FLAGS, LLRS, decode_batch
from rxchain.polar.plan import INDICES, PLAN, Plan
from txsim._support.arrays import Bits, Complexes, Flags, Indices, Reals
from txsim._support.compiled import kernel, linked

DECODES, MISFIT, EASY = range(3)  # the entries of `Columns.counts`
_TIE = 0.01  # nats: one word's margin, but for rounding


class Code(NamedTuple):
    """What the decoder has to know of a waveform."""

    given_pilots: Plan  # with the pilot bits known, where the code holds them
    blind: Plan
    known_bits: int
    bits_per_pilot: int
    free_bits: int  # that a word adds to its pilots
    widest_list: int


class Situation(NamedTuple):
    """How far the slot has come."""

    first_round: bool
    stalled: bool
    last_check: bool
    has_offsets: bool  # everyone then gets a short list, against which other hypotheses are weighed
    provisional_above: float  # the margin at which a doubtful word is cancelled now, and checked later
    least_weight: float  # of a tentative decision that is kept


class Columns(NamedTuple):
    """What a round reads and writes, for each candidate. Most are columns of `Candidates`."""

    llrs: Reals
    capacity_ratios: Reals
    sizes: Indices  # the list that the schedule gives, or 0
    rows: Indices
    bodies: Bits  # of the words that passed
    codewords: Bits
    margins: Reals
    weights: Reals
    verified: Flags
    provisional: Flags
    open: Flags  # still to be decoded in this round
    entered: Flags  # has a new word that passed
    best_margins: Reals  # of this round's words
    best_merits: Reals  # the same, with the worth of a CRC
    list_sizes: Indices  # the widest tried
    counts: Indices


class Words(NamedTuple):
    """The decoder's output."""

    bodies: Bits
    codewords: Bits
    passed: Flags
    margins: Reals


_INTEGER, _REAL, _FLAG = types.int64, types.float64, types.boolean
_CODE = types.NamedTuple((PLAN, PLAN, *[_INTEGER] * 4), Code)
_SITUATION = types.NamedTuple((*[_FLAG] * 4, _REAL, _REAL), Situation)
_COLUMNS = types.NamedTuple(
    (
        REALS.copy(ndim=2),
        REALS,
        INDICES,
        ROWS,
        BITS,
        BITS,
        REALS,
        REALS,
        *[FLAGS] * 4,
        REALS,
        REALS,
        INDICES,
        INDICES,
    ),
    Columns,
)
_WORDS = types.NamedTuple((BITS, BITS, FLAGS, REALS), Words)
_ROUND = _COLUMNS, _CODE, _SITUATION


@kernel
def try_short_lists(users: Columns, code: Code, situation: Situation) -> bool:
    """Check the last round's doubtful words, and try no list, then a short one. Says whether any is open."""
    count, doubtful = len(users.sizes), np.empty(len(users.sizes), np.bool_)
    for user in range(count):
        users.open[user], doubtful[user] = True, users.weights[user] == 1
        users.best_margins[user] = users.best_merits[user] = -UNREACHABLE
    _check(users, code, situation, _indices(doubtful))
    for user in range(count):
        users.open[user] &= users.sizes[user] > 0
    # A few codewords take as long as one, so for them a shorter list first saves nothing.
    many = len(_indices(users.open)) > IN_ONE_PASS
    if many or situation.first_round:
        _attempt(users, code, situation, 1, WORTH_NO_LIST, False)
    users.counts[EASY] = not situation.stalled and len(_indices(users.verified)) > EASY_SHARE * count
    _attempt(users, code, situation, SHORT_LIST, 0.0, not (many or situation.has_offsets))
    return len(_indices(users.open)) > 0


@kernel
def try_wide_lists(users: Columns, code: Code, situation: Situation) -> None:
    """The lists that the schedule gives. The stragglers of an easy round get theirs at once."""
    size = MEDIUM_LIST
    while size <= MAX_LIST_SIZE:
        _attempt(users, code, situation, size, 0.0, True)
        size *= 2
    if situation.stalled and code.known_bits:
        # The pilots may have been paired wrongly, and known bits that are wrong rule the true word out.
        owners = _select(users, MEDIUM_LIST, AMPLE, True)
        words = decode_words(users.llrs, users.rows, owners, code, SHORT_LIST, False, users.counts)
        for word in range(len(owners)):
            words.passed[word] &= words.margins[word] > WORTH_A_CHECK
        enter(users, code, situation, owners, words, UNREACHABLE, UNREACHABLE, False)
    if users.counts[EASY] and len(_indices(users.open)) <= FEW:
        _attempt(users, code, situation, MEDIUM_LIST, WORTH_WIDE_LISTS, False)
        _attempt(users, code, situation, 4 * MEDIUM_LIST, WORTH_WIDE_LISTS, False)


@linked(types.none(*_ROUND, _INTEGER, _REAL, _FLAG))
def _attempt(
    users: Columns, code: Code, situation: Situation, size: int, least_ratio: float, scheduled: bool
) -> None:
    owners = _select(users, size, least_ratio, scheduled)
    if len(owners):
        for owner in owners:
            users.list_sizes[owner] = min(size, code.widest_list)
        words = decode_words(users.llrs, users.rows, owners, code, size, True, users.counts)
        weigh(users, code, situation, owners, words, size)


@linked(INDICES(_COLUMNS, _INTEGER, _REAL, _FLAG))
def _select(users: Columns, size: int, least_ratio: float, scheduled: bool) -> Indices:
    """The open candidates above a capacity ratio: all, or those who are `scheduled` for this list."""
    wanted = np.empty(len(users.open), np.bool_)
    for user in range(len(wanted)):
        due = users.sizes[user] == size or not scheduled
        wanted[user] = users.open[user] and due and users.capacity_ratios[user] > least_ratio
    return _indices(wanted)


@linked(INDICES(FLAGS))
def _indices(flags: Flags) -> Indices:
    indices, count = np.empty(len(flags), np.int64), 0
    for index in range(len(flags)):
        indices[count], count = index, count + flags[index]
    return indices[:count]


@linked(_WORDS(LLRS, ROWS, INDICES, _CODE, _INTEGER, _FLAG, INDICES))
def decode_words(
    llrs: Reals, rows: Indices, chosen: Indices, code: Code, size: int, pilots_known: bool, counts: Indices
) -> Words:
    """Decode the chosen rows of the LLRs, and add to the count of decodes."""
    known, step = np.empty((len(chosen), code.known_bits * pilots_known), np.uint8), code.bits_per_pilot
    for word, index in enumerate(chosen):
        for stage in range(rows.shape[1] if known.shape[1] else 0):
            for bit in range(step):
                known[word, stage * step + bit] = rows[index, stage] >> (step - 1 - bit) & 1
    plan = code.given_pilots if pilots_known else code.blind
    bodies, codewords, passed = decode_batch(llrs, chosen, known, min(size, code.widest_list), plan)
    margins, free_bits = np.empty(len(chosen), np.float32), code.free_bits + code.known_bits - known.shape[1]
    for word, index in enumerate(chosen):
        margins[word] = margin_of(llrs[index], codewords[word], free_bits)
    counts[DECODES] += len(chosen)
    return Words(bodies, codewords, passed, margins)


@linked(types.none(*_ROUND, INDICES, _WORDS, _INTEGER))
def weigh(users: Columns, code: Code, situation: Situation, owners: Indices, words: Words, size: int) -> None:
    """Enter the words that pass and outdo their rivals, and keep the others as tentative decisions."""
    for word, owner in enumerate(owners):
        margin, best = words.margins[word], users.best_margins[owner]
        users.best_margins[owner] = max(best, margin)
        users.best_merits[owner] = max(users.best_merits[owner], margin + CRC_WORTH * words.passed[word])
        words.passed[word] &= margin > max(best - RIVAL_LEAD, WORTH_A_CHECK)
    certain_above = needs_no_check(size, users.counts[EASY] > 0, situation.first_round)
    enough_above = min(certain_above, situation.provisional_above)
    enter(users, code, situation, owners, words, enough_above, certain_above, size > 1)


@linked(types.none(*_ROUND, INDICES, _WORDS, _REAL, _REAL, _FLAG))
def enter(
    users: Columns,
    code: Code,
    situation: Situation,
    owners: Indices,
    words: Words,
    enough_above: float,
    certain_above: float,
    decides: bool,
) -> None:
    """Write the words that passed into their owners' columns, and if it `decides`, the others too.

    A word's margin says whether it is certain, enough to be cancelled provisionally, or to be checked first.
    """
    bodies, codewords, rows, step = users.bodies, users.codewords, users.rows, code.bits_per_pilot
    for word, owner in enumerate(owners):
        if not (words.passed[word] or decides):
            continue
        margin = users.margins[owner] = words.margins[word]
        for bit in range(codewords.shape[1]):
            codewords[owner, bit] = words.codewords[word, bit]
        if not words.passed[word]:
            weight = soft_weight(float(margin), code.free_bits, codewords.shape[1])
            users.weights[owner] = weight if weight >= situation.least_weight else 0
            continue
        for bit in range(bodies.shape[1]):
            bodies[owner, bit] = words.bodies[word, bit]
        for stage in range(rows.shape[1] if code.known_bits else 0):  # a message's first bits give its rows
            rows[owner, stage] = 0
            for bit in range(stage * step, (stage + 1) * step):
                rows[owner, stage] = 2 * rows[owner, stage] + bodies[owner, bit]
        users.verified[owner], users.provisional[owner] = (
            margin > enough_above,
            enough_above < margin <= certain_above,
        )
        users.weights[owner], users.open[owner], users.entered[owner] = 1, False, True
        if users.verified[owner] or situation.has_offsets:
            users.counts[MISFIT] |= falls_short(margin, users.capacity_ratios[owner], code.free_bits)


@linked(types.none(*_ROUND, INDICES))
def _check(users: Columns, code: Code, situation: Situation, owners: Indices) -> None:
    """Decode again with the channel that each doubtful word implies. A true word comes back stronger."""
    if not len(owners):
        return
    size = MEDIUM_LIST if situation.last_check or situation.stalled else SHORT_LIST
    rivals, own = decode_words(users.llrs, users.rows, owners, code, size, True, users.counts), users.margins
    for word, owner in enumerate(owners):
        own[owner] = margin_of(users.llrs[owner], users.codewords[owner], code.free_bits)
        beaten = rivals.margins[word] > own[owner] + (_TIE if rivals.passed[word] else RIVAL_LEAD)
        holds = not beaten and own[owner] > (PASSES_LAST_CHECK if situation.last_check else PASSES_CHECK)
        users.verified[owner], users.provisional[owner], users.open[owner] = holds, False, not holds
        users.best_margins[owner], users.best_merits[owner] = (
            rivals.margins[word],
            own[owner] + RIVAL_LEAD * holds,
        )
        if holds:
            users.counts[MISFIT] |= falls_short(own[owner], users.capacity_ratios[owner], code.free_bits)
        else:
            users.weights[owner] = soft_weight(float(own[owner]), code.free_bits, users.codewords.shape[1])
    if situation.last_check and code.known_bits:
        rivals = decode_words(users.llrs, users.rows, owners, code, SHORT_LIST, False, users.counts)
        for word, owner in enumerate(owners):
            rivals.passed[word] &= rivals.margins[word] + code.known_bits * np.log(2) > own[owner] + _TIE
        enter(users, code, situation, owners, rivals, UNREACHABLE, UNREACHABLE, False)


@kernel
def check_in_place(
    data: Complexes,
    leverage: float,
    channels: Complexes,
    errors: Reals,
    rows: Indices,
    codewords: Bits,
    code: Code,
    counts: Indices,
) -> tuple[Flags, Reals]:
    """Which of some cancelled words are in doubt when decoded again from the residual, and their margins."""
    count = len(channels)
    llrs, ones, own = combined_bits(channels, data), np.empty(count, np.float32), np.empty(count, np.float32)
    ones.fill(1)
    no_variances, doubtful = np.zeros(count, np.float32), np.empty(count, np.bool_)
    restore_decisions(
        llrs, channels, codewords, ones, no_variances, channels, errors, 1.0, 1 / (1 - leverage)
    )
    for user in range(count):
        own[user] = margin_of(llrs[user], codewords[user], code.free_bits)
        doubtful[user] = own[user] <= PASSES_LAST_CHECK
    # A strong word's rival would be stronger still, and need no list. A weak word's pilots may be wrong too.
    wanted = np.empty(count, np.bool_)
    for least, most, size, pilots_known in (
        (NEEDS_LAST_CHECK_BELOW, UNREACHABLE, 1, True),
        (NEEDS_MEDIUM_CHECK_BELOW, NEEDS_LAST_CHECK_BELOW, SHORT_LIST, True),
        (PASSES_LAST_CHECK, NEEDS_MEDIUM_CHECK_BELOW, MEDIUM_LIST, True),
        (PASSES_LAST_CHECK, NEEDS_LAST_CHECK_BELOW if code.known_bits else 0.0, SHORT_LIST, False),
    ):
        for user in range(count):
            wanted[user] = not doubtful[user] and least < own[user] <= most
        chosen = _indices(wanted)
        rivals = decode_words(llrs, rows, chosen, code, size, pilots_known, counts)
        for word, user in enumerate(chosen):
            lead = rivals.margins[word] - own[user] + (0 if pilots_known else code.known_bits * np.log(2))
            doubtful[user] = lead > (_TIE if rivals.passed[word] else RIVAL_LEAD)
    return doubtful, own
