"""The decoder's step: known pilot bits, lists that widen on failure, and a second look at doubtful words."""

from typing import Any, NamedTuple

import numpy as np

from rxchain import polar
from rxchain.joint import schedule, verification
from rxchain.joint.detection import likeliest_rows
from rxchain.joint.schedule import MEDIUM_LIST, SHORT_LIST
from rxchain.joint.state import JointState
from txsim import encoder
from txsim._support.arrays import Bits, Flags, Indices, Reals
from txsim._support.compiled import kernel
from txsim.waveform import Waveform

_EASY_SHARE = 0.6  # of a round's candidates, decoded with no list
_CRC_WORTH = 8.0  # nats, about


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
    """Decodes the candidates' LLRs, and updates their words and the trust in them."""

    def __init__(self, waveform: Waveform, state: JointState, widest_list: int) -> None:
        self.waveform, self.state, self.widest_list = waveform, state, widest_list
        self.users = state.candidates
        self.free_bits = waveform.payload_bits - waveform.pilot_bits
        self.open = np.ones(len(self.users), bool)
        self.best_margins = np.full(len(self.users), -verification.UNREACHABLE, np.float32)
        self.easy = False

    def run(self) -> None:
        state, promises = self.state, self.state.promises
        if state.rounds and len(doubtful := (self.users.trust == 1).nonzero()[0]):
            self._audit(doubtful)
        sizes = schedule.next_list_sizes(state)
        self.open &= sizes > 0
        self._attempt(promises > schedule.WORTH_NO_LIST, 1)
        self.easy = not state.stalls and int(np.count_nonzero(self.users.verified)) > _EASY_SHARE * len(sizes)
        state.easy |= self.easy and not state.rounds
        self._attempt(self.open, SHORT_LIST)
        if not np.count_nonzero(self.open):
            return
        if state.stalls and self.waveform.encode_pilot_bits:
            self._attempt_without_pilots((sizes == MEDIUM_LIST) & (promises > schedule.AMPLE))
        for size in sorted(set(sizes[self.open].tolist()) - {SHORT_LIST}):
            self._attempt(sizes == size, size)
        if self.easy and np.count_nonzero(self.open) <= schedule.FEW:
            for size in (MEDIUM_LIST, 4 * MEDIUM_LIST):
                self._attempt(promises > schedule.WORTH_WIDE_LISTS, size)
        for owner, llrs in zip(state.split_owners, state.split_llrs, strict=False):
            if self.open[owner]:
                self._attempt_split(owner, llrs)

    def _attempt(self, wanted: Flags, size: int) -> None:
        owners = (wanted & self.open).nonzero()[0]
        if not len(owners):
            return
        words = self._decode(owners, size)
        plausible = verification.outdo_rivals(owners, words.margins, self.best_margins)
        certain_above = verification.needs_no_audit(size, self.easy, self.state.rounds == 0)
        if self._admit(words, plausible, certain_above) < len(owners) and size > 1:
            self._guess(words.select(self.open[owners]))

    def _attempt_without_pilots(self, wanted: Flags) -> None:
        """The pilots may have been paired wrongly, and known bits that are wrong rule the true word out."""
        owners = (wanted & self.open).nonzero()[0]
        if len(owners):
            words = self._decode(owners, SHORT_LIST, pilots_known=False)
            self._admit(words, words.margins > verification.WORTH_AN_AUDIT)

    def _attempt_split(self, owner: np.integer, llrs: Reals) -> None:
        words = self._decode(np.full(len(llrs), owner), SHORT_LIST, llrs=llrs)
        merits = words.margins + _CRC_WORTH * words.passed
        if merits.max() > self.best_margins[owner]:
            best = words.select(np.arange(len(merits)) == merits.argmax())
            self._guess(best)
            self._admit(best, best.passed)

    def _audit(self, owners: Indices) -> None:
        """Decode again with the channel that each doubtful word implies. A true word comes back stronger."""
        users, reviewing = self.users, self.state.reviewed
        own = verification.margins_of(self.state.llrs[owners], users.codewords[owners], self.free_bits)
        words = self._decode(owners, MEDIUM_LIST if reviewing or self.state.stalls else SHORT_LIST)
        beaten = words.margins > own + np.where(words.passed, 0, verification.RIVAL_LEAD)
        holds = ~beaten & (own > (verification.PASSES_REVIEW if reviewing else verification.PASSES_AUDIT))
        self.best_margins[owners], users.margins[owners] = words.margins, own
        users.verified[owners], self.open[owners] = holds, ~holds
        users.trust[owners] = np.where(holds, 1, verification.trust_in_guesses(self.waveform, own))
        if reviewing and self.waveform.encode_pilot_bits:
            words = self._decode(owners, SHORT_LIST, pilots_known=False)
            self._admit(words, words.margins + self.waveform.pilot_bits * np.log(2) > own + 0.01)

    def _decode(
        self, owners: Indices, size: int, pilots_known: bool = True, llrs: Reals | None = None
    ) -> _Words:
        waveform, state = self.waveform, self.state
        llrs = state.llrs.take(owners, 0) if llrs is None else llrs
        known = None
        if pilots_known and waveform.encode_pilot_bits:
            known = encoder.pilot_bits(waveform, self.users.rows.take(owners, 0))
        decoded = polar.decode(waveform.code, llrs, min(size, self.widest_list), known)
        state.decodes, state.busy = state.decodes + len(owners), True
        free_bits = self.free_bits if pilots_known else waveform.payload_bits
        return _Words(owners, *decoded, verification.margins_of(llrs, decoded.codewords, free_bits))

    def _guess(self, words: _Words) -> None:
        self.users.codewords[words.owners] = words.codewords
        self.users.trust[words.owners] = verification.trust_in_guesses(self.waveform, words.margins)

    def _admit(self, words: _Words, plausible: Flags, certain_above: float = verification.UNREACHABLE) -> int:
        """Take the plausible words that pass their CRCs, and count them. The uncertain get an audit."""
        users, words = self.users, words._replace(passed=plausible & words.passed)
        if not self.waveform.encode_pilot_bits:
            words = self._with_pilot_bits(words.select(words.passed))
        table = users.messages, users.codewords, users.margins, users.rows, users.trust, users.verified
        return _enter(tuple(words), table, self.open, self.waveform.bits_per_pilot, certain_above)

    def _with_pilot_bits(self, words: _Words) -> _Words:
        """WOPBE: the words that pass the second CRC, with whole messages for bodies."""
        waveform, rows = self.waveform, self.users.rows[words.owners]
        messages, fit = encoder.wopbe_messages(waveform, rows, words.bodies)
        if not fit.all():
            # The word may be right and its pilots wrong.
            groups = self.users.groups[words.owners[~fit]]
            rows[~fit] = likeliest_rows(waveform, self.state, groups, rows[~fit], words.codewords[~fit])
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
    messages, codewords, margins, rows, trust, verified = table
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
        trust[owner], still_open[owner] = 1, False
    return count
