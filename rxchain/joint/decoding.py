"""The decoder's step: known pilot bits, lists that widen on failure, and a second look at doubtful words."""

from typing import Any, NamedTuple

import numpy as np

from rxchain import polar
from rxchain.joint import schedule, verification
from rxchain.joint.constants import (
    AMPLE,
    CRC_WORTH,
    EASY_SHARE,
    FEW,
    MEDIUM_LIST,
    PASSES_CHECK,
    PASSES_LAST_CHECK,
    RIVAL_LEAD,
    SHORT_LIST,
    UNREACHABLE,
    WIDE_COST,
    WORTH_A_CHECK,
    WORTH_NO_LIST,
    WORTH_WIDE_LISTS,
)
from rxchain.joint.detection import likeliest_rows
from rxchain.joint.model import SignalModel
from rxchain.joint.state import JointState
from txsim import encoder
from txsim._support.arrays import Bits, Flags, Indices, Reals
from txsim._support.compiled import kernel


class _Words(NamedTuple):
    """The decoder's output for some of the candidates."""

    owners: Indices
    bodies: Bits
    codewords: Bits
    passed: Flags
    margins: Reals

    def select(self, chosen: Flags) -> "_Words":
        indices = chosen.nonzero()[0]
        return (
            self if len(indices) == len(chosen) else _Words._make(column.take(indices, 0) for column in self)
        )


class DecodingRound:
    """Decodes the candidates' LLRs, and updates their words and their soft-cancellation weights."""

    def __init__(self, model: SignalModel, state: JointState, widest_list: int) -> None:
        waveform = self.waveform = model.waveform
        self.model, self.state, self.widest_list = model, state, widest_list
        self.users = state.candidates
        self.free_bits = waveform.payload_bits - waveform.pilot_bits
        self.open = np.ones(len(self.users), bool)
        self.best_margins = np.full(len(self.users), -UNREACHABLE, np.float32)
        self.best_merits, self.turns = self.best_margins.copy(), np.ones(len(self.users), np.complex64)
        self.easy = False

    def run(self) -> None:
        state, capacity_ratios = self.state, self.state.capacity_ratios
        checked = self.users.weights == 1
        if state.rounds and len(doubtful := checked.nonzero()[0]):
            self._check(doubtful)
        sizes = schedule.next_list_sizes(state)
        self.open &= sizes > 0
        state.list_sizes = np.zeros(len(sizes), np.int64)
        self._attempt(capacity_ratios > WORTH_NO_LIST, 1)
        self.easy = not state.stalls and int(np.count_nonzero(self.users.verified)) > EASY_SHARE * len(sizes)
        state.easy |= self.easy and not state.rounds
        self._attempt(self.open, SHORT_LIST)
        # A word that passed at the wrong carrier has a better rival at the right one.
        self._attempt_hypotheses(
            self.open | ((self.users.weights == 1) & ~self.users.verified) | checked, SHORT_LIST
        )
        if not np.count_nonzero(self.open):
            return
        if state.stalls and self.waveform.encode_pilot_bits:
            self._attempt_without_pilots((sizes == MEDIUM_LIST) & (capacity_ratios > AMPLE))
        for size in sorted(set(sizes[self.open].tolist()) - {0, SHORT_LIST}):
            self._attempt(sizes == size, size)
            self._attempt_hypotheses(self.open & (sizes == size), min(size, 4 * MEDIUM_LIST), WIDE_COST)
        if self.easy and np.count_nonzero(self.open) <= FEW:
            for size in (MEDIUM_LIST, 4 * MEDIUM_LIST):
                self._attempt(capacity_ratios > WORTH_WIDE_LISTS, size)
        for owner, llrs in zip(state.split_owners, state.split_llrs, strict=False):
            if self.open[owner]:
                self._attempt_split(owner, llrs)

    def _attempt(self, wanted: Flags, size: int) -> None:
        owners = (wanted & self.open).nonzero()[0]
        if not len(owners):
            return
        self.state.list_sizes[owners] = min(size, self.widest_list)
        self._weigh(self._decode(owners, size), size)

    def _attempt_hypotheses(self, wanted: Flags, size: int, most_cost: float = UNREACHABLE) -> None:
        """Give each owner the pilots and offsets under which a word fits best, and take that word."""
        if (hypotheses := self.state.hypotheses) is None:
            return
        hypotheses = hypotheses[wanted[hypotheses.owners] & (hypotheses.costs < most_cost)]
        if not len(hypotheses):
            return
        users, owners = self.users, hypotheses.owners
        words = self._decode(owners, size, llrs=hypotheses.llrs, rows=hypotheses.rows)
        merits = (words.margins + CRC_WORTH * words.passed - hypotheses.costs).astype(np.float32)
        best = self.best_merits.copy()
        np.maximum.at(best, owners, merits)
        wins = (merits == best[owners]) & (merits > self.best_merits[owners])
        won, owners = hypotheses[wins], owners[wins]
        users.steps[owners[(users.rows[owners] != won.rows).any(axis=1)]] = 1
        users.channels[owners] *= (won.turns / self.turns[owners])[:, None]
        users.rows[owners], users.offsets[owners], self.state.llrs[owners] = won.rows, won.offsets, won.llrs
        users.verified[owners], self.open[owners], self.turns[owners] = False, True, won.turns
        if len(owners):
            self._weigh(words.select(wins), size)
        self.best_merits[owners] = merits[wins]

    def _weigh(self, words: _Words, size: int) -> None:
        """Admit the words that pass, and keep the others as tentative decisions."""
        owners = words.owners
        plausible = verification.outdo_rivals(owners, words.margins, self.best_margins)
        self.best_merits[owners] = np.maximum(
            self.best_merits[owners], words.margins + CRC_WORTH * words.passed
        )
        certain_above = verification.needs_no_check(size, self.easy, self.state.rounds == 0)
        if self._admit(words, plausible, certain_above) < len(owners) and size > 1:
            self._decide(words.select(self.open[owners]))

    def _attempt_without_pilots(self, wanted: Flags) -> None:
        """The pilots may have been paired wrongly, and known bits that are wrong rule the true word out."""
        owners = (wanted & self.open).nonzero()[0]
        if len(owners):
            words = self._decode(owners, SHORT_LIST, pilots_known=False)
            self._admit(words, words.margins > WORTH_A_CHECK)

    def _attempt_split(self, owner: np.integer, llrs: Reals) -> None:
        words = self._decode(np.full(len(llrs), owner), SHORT_LIST, llrs=llrs)
        merits = words.margins + CRC_WORTH * words.passed
        if merits.max() > self.best_margins[owner]:
            best = words.select(np.arange(len(merits)) == merits.argmax())
            self._decide(best)
            self._admit(best, best.passed)

    def _check(self, owners: Indices) -> None:
        """Decode again with the channel that each doubtful word implies. A true word comes back stronger."""
        users, last_check = self.users, self.state.last_checked
        own = verification.margins_of(self.state.llrs[owners], users.codewords[owners], self.free_bits)
        words = self._decode(owners, MEDIUM_LIST if last_check or self.state.stalls else SHORT_LIST)
        beaten = words.margins > own + np.where(words.passed, 0, RIVAL_LEAD)
        holds = ~beaten & (own > (PASSES_LAST_CHECK if last_check else PASSES_CHECK))
        self.best_margins[owners], users.margins[owners] = words.margins, own
        users.verified[owners], self.open[owners] = holds, ~holds
        self.best_merits[owners] = own + RIVAL_LEAD * holds
        users.weights[owners] = np.where(holds, 1, verification.soft_weights(self.waveform, own))
        if last_check and self.waveform.encode_pilot_bits:
            words = self._decode(owners, SHORT_LIST, pilots_known=False)
            self._admit(words, words.margins + self.waveform.pilot_bits * np.log(2) > own + 0.01)

    def _decode(
        self,
        owners: Indices,
        size: int,
        pilots_known: bool = True,
        llrs: Reals | None = None,
        rows: Indices | None = None,
    ) -> _Words:
        waveform, state = self.waveform, self.state
        llrs = state.llrs.take(owners, 0) if llrs is None else llrs
        known = None
        if pilots_known and waveform.encode_pilot_bits:
            known = encoder.pilot_bits(waveform, self.users.rows.take(owners, 0) if rows is None else rows)
        decoded = polar.decode(waveform.code, llrs, min(size, self.widest_list), known)
        state.decodes, state.busy = state.decodes + len(owners), True
        free_bits = self.free_bits if pilots_known else waveform.payload_bits
        return _Words(owners, *decoded, verification.margins_of(llrs, decoded.codewords, free_bits))

    def _decide(self, words: _Words) -> None:
        self.users.codewords[words.owners], self.users.margins[words.owners] = words.codewords, words.margins
        self.users.weights[words.owners] = verification.soft_weights(self.waveform, words.margins)

    def _admit(self, words: _Words, plausible: Flags, certain_above: float = UNREACHABLE) -> int:
        """Take the plausible words that pass their CRCs, and count them. Doubtful ones are checked later."""
        users, words = self.users, words._replace(passed=plausible & words.passed)
        if not self.waveform.encode_pilot_bits:
            words = self._with_pilot_bits(words.select(words.passed))
        owners, ratios = words.owners, self.state.capacity_ratios
        self.state.misfit |= verification.fall_short(
            words.passed, words.margins, ratios[owners], self.free_bits
        )
        table = users.messages, users.codewords, users.margins, users.rows, users.weights, users.verified
        return _enter(tuple(words), table, self.open, self.waveform.bits_per_pilot, certain_above)

    def _with_pilot_bits(self, words: _Words) -> _Words:
        """WOPBE: the words that pass the second CRC, with whole messages for bodies."""
        waveform, rows = self.waveform, self.users.rows[words.owners]
        messages, fit = encoder.wopbe_messages(waveform, rows, words.bodies)
        if not fit.all():
            # The word may be right and its pilots wrong.
            unfit = self.users[words.owners[~fit]]
            unfit.codewords = words.codewords[~fit]
            rows[~fit] = likeliest_rows(self.model, self.state, unfit)
            messages, fit = encoder.wopbe_messages(waveform, rows, words.bodies)
        return words._replace(bodies=messages).select(fit)


@kernel
def _enter(
    decoded: tuple[Any, ...],
    table: tuple[Any, ...],
    still_open: Flags,
    bits_per_pilot: int,
    certain_above: float,
) -> int:
    """Write the words that passed into their owners' columns. A message's first bits give its rows."""
    owners, bodies, words, passed, word_margins = decoded
    messages, codewords, margins, rows, weights, verified = table
    count = 0
    for word in range(len(owners)):
        if not passed[word]:
            continue
        owner, count = owners[word], count + 1
        for bit in range(bodies.shape[1]):
            messages[owner, bit] = bodies[word, bit]
        for bit in range(words.shape[1]):
            codewords[owner, bit] = words[word, bit]
        for stage in range(rows.shape[1]):
            rows[owner, stage] = 0
            for bit in range(stage * bits_per_pilot, (stage + 1) * bits_per_pilot):
                rows[owner, stage] = 2 * rows[owner, stage] + bodies[word, bit]
        margins[owner], verified[owner] = word_margins[word], word_margins[word] > certain_above
        weights[owner], still_open[owner] = 1, False
    return count
