"""The decoder's step: known pilot bits, lists that widen on failure, and a second look at doubtful words."""

import numpy as np

from rxchain.joint.constants import CRC_WORTH, LEAST_WEIGHT, MEDIUM_LIST, SHORT_LIST, WIDE_COST
from rxchain.joint.decoding import attempts
from rxchain.joint.decoding.words import Code, Words, decode_words
from rxchain.joint.detection.detector import likeliest_rows
from rxchain.joint.model import SignalModel
from rxchain.joint.state import Hypotheses, JointState
from txsim import encoder
from txsim._support.compiled import linked


def decode(model: SignalModel, state: JointState, code: Code) -> None:
    """Decode the candidates' LLRs, and update their words and their soft-cancellation weights."""
    if (state.hypotheses is None and code.known_bits) or not len(state.candidates):
        _decode_as_they_are(model, state, code)
    else:
        _RevisingRound(model, state, code).run()


@linked
def _decode_as_they_are(model: SignalModel, state: JointState, code: Code) -> None:
    state.busy = False
    if len(state.candidates):
        this = attempts.begin_round(model, state, code)
        attempts.try_short_lists(this)
        attempts.try_wide_lists(this)
        attempts.try_splits(this)
        attempts.end_round(model, this)


class _RevisingRound:
    """A round in which a word may also change its candidate's pilots or offsets."""

    def __init__(self, model: SignalModel, state: JointState, code: Code) -> None:
        self.model, self.state, self.code, self.users = model, state, code, state.candidates
        self.this = attempts.begin_round(model, state, code)
        # What each candidate's channel has been multiplied by so far.
        self.turns = np.ones(len(self.users), np.complex64)

    def run(self) -> None:
        this, users, hypotheses = self.this, self.users, self.state.hypotheses
        checked, self.state.hypotheses = users.weights == 1, None
        attempts.try_short_lists(this)
        self._complete_messages()
        if hypotheses is not None:
            # A word that passed at the wrong carrier has a better rival at the right one.
            wanted = this.open | ((users.weights == 1) & ~users.verified) | checked
            self._try(hypotheses[wanted[hypotheses.owners]], SHORT_LIST)
        attempts.try_wide_lists(this)
        self._complete_messages()
        if hypotheses is not None:
            sizes = (np.minimum(this.sizes, 4 * MEDIUM_LIST) * this.open)[hypotheses.owners]
            sizes[hypotheses.costs >= WIDE_COST] = 0
            for size in sorted(set(sizes.tolist()) - {0, SHORT_LIST}):
                self._try(hypotheses[sizes == size], size)
        attempts.try_splits(this)
        self._complete_messages()
        attempts.end_round(self.model, this)

    def _try(self, hypotheses: Hypotheses, size: int) -> None:
        """Give each owner the pilots and offsets under which a word fits best, and take that word."""
        if not len(hypotheses):
            return
        users, this, owners = self.users, self.this, hypotheses.owners
        llrs, rows = hypotheses.llrs, hypotheses.rows
        words = decode_words(self.state, self.code, llrs, rows, np.arange(len(llrs)), size, True)
        merits = (words.margins + CRC_WORTH * words.passed - hypotheses.costs).astype(np.float32)
        best = this.best_merits.copy()
        np.maximum.at(best, owners, merits)
        wins = ((merits == best[owners]) & (merits > this.best_merits[owners])).nonzero()[0]
        if not len(wins):
            return
        won, owners = hypotheses[wins], owners[wins]
        users.steps[owners[(users.rows[owners] != won.rows).any(axis=1)]] = 1
        users.channels[owners] *= (won.turns / self.turns[owners])[:, None]
        users.rows[owners], users.offsets[owners], self.state.llrs[owners] = won.rows, won.offsets, won.llrs
        users.verified[owners], this.open[owners], self.turns[owners] = False, True, won.turns
        attempts.weigh(this, owners, Words._make(column.take(wins, 0) for column in words), size)
        this.best_merits[owners] = merits[wins]
        self._complete_messages()

    def _complete_messages(self) -> None:
        """WOPBE: add the pilot bits to new words. One that fails the second CRC is open again."""
        if self.code.known_bits or not len(owners := self.this.entered.nonzero()[0]):
            return
        waveform, users, bodies = self.model.waveform, self.users, self.this.bodies[owners]
        rows = users.rows[owners]
        messages, fit = encoder.wopbe_messages(waveform, rows, bodies)
        if not fit.all():
            # The word may be right and its pilots wrong.
            rows[~fit] = likeliest_rows(self.model, self.state, users[owners[~fit]])
            messages, fit = encoder.wopbe_messages(waveform, rows, bodies)
        users.messages[owners], users.rows[owners[fit]] = messages, rows[fit]
        unfit, self.this.entered[owners] = owners[~fit], False
        users.verified[unfit], users.weights[unfit], self.this.open[unfit] = False, LEAST_WEIGHT, True
