"""A round's attempts at decoding: which lists are tried for whom, and what their words are worth."""

from dataclasses import dataclass

import numpy as np

from rxchain.joint.constants import (
    AMPLE,
    CRC_WORTH,
    EASY_SHARE,
    FEW,
    IN_ONE_PASS,
    LEAST_WEIGHT,
    MANY,
    MEDIUM_LIST,
    PASSES_CHECK,
    PASSES_LAST_CHECK,
    PASSES_LAST_CHECK_IF_EASY,
    PROVISIONAL_ABOVE,
    RIVAL_LEAD,
    SHORT_LIST,
    TIE,
    UNREACHABLE,
    WORTH_A_CHECK,
    WORTH_NO_LIST,
    WORTH_WIDE_LISTS,
)
from rxchain.joint.decoding import schedule
from rxchain.joint.decoding.verification import falls_short, margin_of, needs_no_check, soft_weight
from rxchain.joint.decoding.words import Code, Words, best_variant, decode_words
from rxchain.joint.model import SignalModel
from rxchain.joint.state import JointState
from rxchain.linalg.algebra import indices, total
from rxchain.polar import MAX_LIST_SIZE
from txsim._support.arrays import Bits, Flags, Indices, Reals
from txsim._support.compiled import inlined, linked
from txsim._support.records import Record, record


@record
@dataclass(kw_only=True)
class Attempts(Record):
    """What the attempts of one round share. Each array has a row for each candidate."""

    state: JointState
    code: Code
    has_offsets: bool  # everyone then gets a short list, against which other hypotheses are weighed
    provisional_above: float  # the margin at which a doubtful word is cancelled now, and checked later
    least_weight: float  # of a tentative decision that is kept
    earlier_decodes: int
    easy: bool  # most were decoded with no list
    sizes: Indices  # the list that the schedule gives, or 0
    bodies: Bits  # of the words that passed
    open: Flags  # still to be decoded in this round
    entered: Flags  # has a new word that passed
    best_margins: Reals  # of this round's words
    best_merits: Reals  # the same, with the worth of a CRC


@linked
def begin_round(model: SignalModel, state: JointState, code: Code) -> Attempts:
    """Move the candidates along the schedule, and open them all."""
    count, body_bits = len(state.candidates), code.blind.body_bits
    if len(state.llrs) != count or state.llrs.shape[1] != model.code_bits:
        raise ValueError("llrs must have a row for each candidate, and a column for each code bit")
    state.list_sizes = np.zeros(count, np.int64)
    is_open, margins, merits = (
        np.empty(count, np.bool_),
        np.empty(count, np.float32),
        np.empty(count, np.float32),
    )
    for user in range(count):
        is_open[user], margins[user], merits[user] = True, -UNREACHABLE, -UNREACHABLE
    # A crowd that has stalled gives many false words, and cancelling those keeps it stalled.
    checks_later = model.orthogonal and not state.last_checked and not (state.stalls and count > MANY)
    return Attempts(
        state=state,
        code=code,
        has_offsets=model.has_offsets,
        provisional_above=PROVISIONAL_ABOVE if checks_later else UNREACHABLE,
        least_weight=LEAST_WEIGHT if model.orthogonal and not state.stalls and count > MANY else 0.0,
        earlier_decodes=state.decodes,
        easy=False,
        sizes=schedule.next_list_sizes(state),
        bodies=state.candidates.messages if code.known_bits else np.zeros((count, body_bits), np.uint8),
        open=is_open,
        entered=np.zeros(count, np.bool_),
        best_margins=margins,
        best_merits=merits,
    )


@linked
def end_round(model: SignalModel, this: Attempts) -> None:
    """Say whether another round is worthwhile, and let go of the LLRs."""
    state = this.state
    state.busy = state.decodes > this.earlier_decodes and schedule.has_more(model, state)
    state.easy |= this.easy and not state.rounds
    state.llrs, state.split_llrs = np.empty((0, 0), np.float32), np.empty((0, 0, 0), np.float32)


@linked
def try_short_lists(this: Attempts) -> None:
    """Check the last round's doubtful words, and try no list, then a short one."""
    state, users = this.state, this.state.candidates
    doubtful = np.empty(len(users), np.bool_)
    for user in range(len(users)):
        doubtful[user] = users.weights[user] == 1
    _check(this, indices(doubtful))
    for user in range(len(users)):
        this.open[user] &= this.sizes[user] > 0
    # A few codewords take as long as one, so trying them with no list saves no decoding. In an easy slot it
    # does save the last check, which a word that needed no list is spared.
    many = total(this.open) > IN_ONE_PASS
    if many or not state.rounds or (state.easy and not state.stalls):
        _attempt(this, 1, WORTH_NO_LIST, False)
    this.easy = not state.stalls and total(users.verified) > EASY_SHARE * len(users)
    _attempt(this, SHORT_LIST, 0.0, not (many or this.has_offsets))


@linked
def try_wide_lists(this: Attempts) -> None:
    """The lists that the schedule gives. The stragglers of an easy round get a medium one at once."""
    state, size = this.state, MEDIUM_LIST
    while size <= MAX_LIST_SIZE:
        _attempt(this, size, 0.0, True)
        size *= 2
    if state.stalls and this.code.known_bits:
        # The pilots may have been paired wrongly, and known bits that are wrong rule the true word out.
        owners = _select(this, MEDIUM_LIST, AMPLE, True)
        words = decode_words(state, this.code, state.llrs, state.candidates.rows, owners, SHORT_LIST, False)
        for word in range(len(owners)):
            words.passed[word] &= words.margins[word] > WORTH_A_CHECK
        enter(this, owners, words, UNREACHABLE, UNREACHABLE, False)
    if this.easy and total(this.open) <= FEW:
        _attempt(this, MEDIUM_LIST, WORTH_WIDE_LISTS, False)


@linked
def try_splits(this: Attempts) -> None:
    """For each candidate that may be two users, the best word among its variants."""
    state = this.state
    for index in range(len(state.split_llrs)):
        owners = state.split_owners[index : index + 1]
        if this.open[owners[0]]:
            word = best_variant(state, this.code, state.split_llrs[index], state.candidates.rows[owners[0]])
            if word.margins[0] + CRC_WORTH * word.passed[0] > this.best_margins[owners[0]]:
                enter(this, owners, word, UNREACHABLE, UNREACHABLE, True)


@linked
def _attempt(this: Attempts, size: int, least_ratio: float, scheduled: bool) -> None:
    state, owners = this.state, _select(this, size, least_ratio, scheduled)
    if len(owners):
        for owner in owners:
            state.list_sizes[owner] = min(size, this.code.widest_list)
        words = decode_words(state, this.code, state.llrs, state.candidates.rows, owners, size, True)
        weigh(this, owners, words, size)


@linked
def _select(this: Attempts, size: int, least_ratio: float, scheduled: bool) -> Indices:
    """The open candidates above a capacity ratio: all, or those who are `scheduled` for this list."""
    is_open, sizes, capacity_ratios = this.open, this.sizes, this.state.capacity_ratios
    wanted = np.empty(len(is_open), np.bool_)
    for user in range(len(wanted)):
        due = sizes[user] == size or not scheduled
        wanted[user] = is_open[user] and due and capacity_ratios[user] > least_ratio
    return indices(wanted)


@linked
def weigh(this: Attempts, owners: Indices, words: Words, size: int) -> None:
    """Enter the words that pass and outdo their rivals, and keep the others as tentative decisions."""
    best_margins, best_merits = this.best_margins, this.best_merits
    for word, owner in enumerate(owners):
        margin, best = words.margins[word], best_margins[owner]
        best_margins[owner] = max(best, margin)
        best_merits[owner] = max(best_merits[owner], margin + CRC_WORTH * words.passed[word])
        words.passed[word] &= margin > max(best - RIVAL_LEAD, WORTH_A_CHECK)
    certain_above = needs_no_check(size, this.easy, not this.state.rounds)
    enter(this, owners, words, min(certain_above, this.provisional_above), certain_above, size > 1)


@linked
def enter(
    this: Attempts, owners: Indices, words: Words, enough_above: float, certain_above: float, decides: bool
) -> None:
    """Write the words that passed into their owners' columns, and if it `decides`, the others too.

    A word's margin says whether it is certain, enough to be cancelled provisionally, or to be checked first.
    """
    users, code = this.state.candidates, this.code
    bodies, codewords, rows, step = this.bodies, users.codewords, users.rows, code.bits_per_pilot
    for word, owner in enumerate(owners):
        if not (words.passed[word] or decides):
            continue
        margin = users.margins[owner] = words.margins[word]
        for bit in range(codewords.shape[1]):
            codewords[owner, bit] = words.codewords[word, bit]
        if not words.passed[word]:
            weight = soft_weight(float(margin), code.free_bits, codewords.shape[1])
            users.weights[owner] = weight if weight >= this.least_weight else 0
            continue
        for bit in range(bodies.shape[1]):
            bodies[owner, bit] = words.bodies[word, bit]
        for stage in range(rows.shape[1] if code.known_bits else 0):  # a message's first bits give its rows
            rows[owner, stage] = 0
            for bit in range(stage * step, (stage + 1) * step):
                rows[owner, stage] = 2 * rows[owner, stage] + bodies[owner, bit]
        users.verified[owner] = margin > enough_above
        users.provisional[owner] = enough_above < margin <= certain_above
        users.weights[owner], this.open[owner], this.entered[owner] = 1, False, True
        if users.verified[owner] or this.has_offsets:
            _note_shortfall(this, owner)


@inlined
def _note_shortfall(this: Attempts, owner: int) -> None:
    state, users = this.state, this.state.candidates
    users.fell_short[owner] |= falls_short(
        users.margins[owner], state.capacity_ratios[owner], this.code.free_bits
    )
    state.misfit |= users.fell_short[owner] and this.has_offsets


@linked
def _check(this: Attempts, owners: Indices) -> None:
    """Decode again with the channel that each doubtful word implies. A true word comes back stronger."""
    if not len(owners):
        return
    state, users, code = this.state, this.state.candidates, this.code
    size = MEDIUM_LIST if state.last_checked or state.stalls else SHORT_LIST
    last_bar = PASSES_LAST_CHECK_IF_EASY if state.easy and not this.has_offsets else PASSES_LAST_CHECK
    rivals, own = decode_words(state, code, state.llrs, users.rows, owners, size, True), users.margins
    for word, owner in enumerate(owners):
        own[owner] = margin_of(state.llrs[owner], users.codewords[owner], code.free_bits)
        beaten = rivals.margins[word] > own[owner] + (TIE if rivals.passed[word] else RIVAL_LEAD)
        holds = not beaten and own[owner] > (last_bar if state.last_checked else PASSES_CHECK)
        users.verified[owner], users.provisional[owner], this.open[owner] = holds, False, not holds
        this.best_margins[owner] = rivals.margins[word]
        this.best_merits[owner] = own[owner] + RIVAL_LEAD * holds
        if holds:
            _note_shortfall(this, owner)
        else:
            users.weights[owner] = soft_weight(float(own[owner]), code.free_bits, users.codewords.shape[1])
    if state.last_checked and code.known_bits:
        rivals = decode_words(state, code, state.llrs, users.rows, owners, SHORT_LIST, False)
        for word, owner in enumerate(owners):
            rivals.passed[word] &= rivals.margins[word] + code.known_bits * np.log(2) > own[owner] + TIE
        enter(this, owners, rivals, UNREACHABLE, UNREACHABLE, False)
