"""The decoder's step: known pilot bits, lists that widen on failure, and a second look at doubtful words."""

from functools import lru_cache

import numpy as np

from rxchain.joint.cancellation import data_residual
from rxchain.joint.constants import (
    CRC_WORTH,
    LEAST_WEIGHT,
    MANY,
    MEDIUM_LIST,
    PROVISIONAL_ABOVE,
    SHORT_LIST,
    UNREACHABLE,
    WIDE_COST,
)
from rxchain.joint.decoding import attempts, schedule
from rxchain.joint.decoding.attempts import DECODES, EASY, MISFIT, Code, Columns, Situation, Words
from rxchain.joint.detection.detector import likeliest_rows
from rxchain.joint.model import SignalModel
from rxchain.joint.state import Hypotheses, JointState
from rxchain.polar.plan import plan
from txsim import encoder
from txsim._support.arrays import Complexes, Flags, Indices, Reals
from txsim.waveform import Waveform


class DecodingRound:
    """Decodes the candidates' LLRs, and updates their words and their soft-cancellation weights."""

    def __init__(self, model: SignalModel, state: JointState, widest_list: int) -> None:
        waveform, users, count = model.waveform, state.candidates, len(state.candidates.rows)
        self.model, self.state, self.code = model, state, _code(waveform, widest_list)
        bodies = (
            users.messages if self.code.known_bits else np.zeros((count, waveform.code.body_bits), np.uint8)
        )
        state.list_sizes = np.zeros(count, np.int64)
        self.columns = Columns(
            np.ascontiguousarray(state.llrs, np.float32),  # a combiner of the user's may give others
            state.capacity_ratios,
            schedule.next_list_sizes(state),
            users.rows,
            bodies,
            users.codewords,
            users.margins,
            users.weights,
            users.verified,
            users.provisional,
            open=np.zeros(count, bool),
            entered=np.zeros(count, bool),
            best_margins=np.zeros(count, np.float32),
            best_merits=np.zeros(count, np.float32),
            list_sizes=state.list_sizes,
            counts=np.zeros(3, np.int64),
        )
        self.situation = Situation(
            first_round=not state.rounds,
            stalled=state.stalls > 0,
            last_check=state.last_checked,
            has_offsets=model.has_offsets,
            provisional_above=PROVISIONAL_ABOVE
            if model.orthogonal and not state.last_checked
            else UNREACHABLE,
            least_weight=LEAST_WEIGHT if model.orthogonal and not state.stalls and count > MANY else 0.0,
        )
        self.round = self.columns, self.code, self.situation

    def run(self) -> None:
        state, columns = self.state, self.columns
        if state.hypotheses is not None:
            self._run_with(state.hypotheses)
        elif attempts.try_short_lists(*self.round) | self._complete_messages():
            attempts.try_wide_lists(*self.round)
        self._complete_messages()
        for index, owner in enumerate(state.split_owners.tolist()):
            if columns.open[owner]:
                self._attempt_split(owner, state.split_llrs[index])
        counts = columns.counts.tolist()
        state.decodes, state.busy = (
            state.decodes + counts[DECODES],
            counts[DECODES] > 0 and schedule.has_more(self.model, state),
        )
        state.misfit |= counts[MISFIT] > 0
        state.easy |= counts[EASY] > 0 and not state.rounds

    def _run_with(self, hypotheses: Hypotheses) -> None:
        columns, checked = self.columns, self.columns.weights == 1
        turns = np.ones(len(checked), np.complex64)
        attempts.try_short_lists(*self.round)
        self._complete_messages()
        # A word that passed at the wrong carrier has a better rival at the right one.
        wanted = columns.open | ((columns.weights == 1) & ~columns.verified) | checked
        self._attempt_hypotheses(hypotheses[wanted[hypotheses.owners]], SHORT_LIST, turns)
        attempts.try_wide_lists(*self.round)
        self._complete_messages()
        sizes = (np.minimum(columns.sizes, 4 * MEDIUM_LIST) * columns.open)[hypotheses.owners]
        sizes[hypotheses.costs >= WIDE_COST] = 0
        for size in sorted(set(sizes.tolist()) - {0, SHORT_LIST}):
            self._attempt_hypotheses(hypotheses[sizes == size], size, turns)

    def _attempt_hypotheses(self, hypotheses: Hypotheses, size: int, turns: Complexes) -> None:
        """Give each owner the pilots and offsets under which a word fits best, and take that word.

        `turns` holds what each owner's channel has been multiplied by so far in this round.
        """
        if not len(hypotheses):
            return
        users, columns, owners = self.state.candidates, self.columns, hypotheses.owners
        words = self._decode(hypotheses.llrs, hypotheses.rows, size)
        merits = (words.margins + CRC_WORTH * words.passed - hypotheses.costs).astype(np.float32)
        best = columns.best_merits.copy()
        np.maximum.at(best, owners, merits)
        wins = ((merits == best[owners]) & (merits > columns.best_merits[owners])).nonzero()[0]
        won, owners = hypotheses[wins], owners[wins]
        users.steps[owners[(users.rows[owners] != won.rows).any(axis=1)]] = 1
        users.channels[owners] *= (won.turns / turns[owners])[:, None]
        users.rows[owners], users.offsets[owners], columns.llrs[owners] = won.rows, won.offsets, won.llrs
        users.verified[owners], columns.open[owners], turns[owners] = False, True, won.turns
        attempts.weigh(*self.round, owners, _select(words, wins), size)
        columns.best_merits[owners] = merits[wins]
        self._complete_messages()

    def _attempt_split(self, owner: int, llrs: Reals) -> None:
        owners = np.full(len(llrs), owner)
        words = self._decode(llrs, self.columns.rows[owners], SHORT_LIST)
        merits = words.margins + CRC_WORTH * words.passed
        if merits.max() > self.columns.best_margins[owner]:
            best = _select(words, np.array([merits.argmax()]))
            attempts.enter(*self.round, owners[:1], best, UNREACHABLE, UNREACHABLE, True)
            self._complete_messages()

    def _decode(self, llrs: Reals, rows: Indices, size: int) -> Words:
        return attempts.decode_words(
            llrs, rows, np.arange(len(llrs)), self.code, size, True, self.columns.counts
        )

    def _complete_messages(self) -> bool:
        """WOPBE: add the pilot bits to new words. Says whether any fails the second CRC, and is open."""
        if self.code.known_bits or not len(owners := self.columns.entered.nonzero()[0]):
            return False
        waveform, users, bodies = self.model.waveform, self.state.candidates, self.columns.bodies[owners]
        rows = users.rows[owners]
        messages, fit = encoder.wopbe_messages(waveform, rows, bodies)
        if not fit.all():
            # The word may be right and its pilots wrong.
            rows[~fit] = likeliest_rows(self.model, self.state, users[owners[~fit]])
            messages, fit = encoder.wopbe_messages(waveform, rows, bodies)
        users.messages[owners], users.rows[owners[fit]], self.columns.entered[owners] = (
            messages,
            rows[fit],
            False,
        )
        unfit = owners[~fit]
        users.verified[unfit], self.columns.open[unfit] = False, True
        users.weights[unfit] = LEAST_WEIGHT
        return len(unfit) > 0


def still_doubtful(model: SignalModel, state: JointState, due: Flags, widest_list: int) -> Flags:
    """Those of these accepted users who do not come back when they are decoded again, as they stand.

    That spares the fits which it takes to make them candidates. It weighs the antennas as if the noise were
    white, so it may doubt a true word, which then becomes a candidate after all.
    """
    if not model.orthogonal:
        return due
    users, owners, counts = state.accepted, due.nonzero()[0], np.zeros(3, np.int64)
    channels, codewords = users.channels.take(owners, 0), users.codewords.take(owners, 0)
    code, data = _code(model.waveform, widest_list), data_residual(model, state)
    doubtful = np.zeros(len(due), bool)
    doubtful[owners], users.margins[owners] = attempts.check_in_place(
        data,
        state.leverage,
        channels,
        users.errors.take(owners),
        users.rows.take(owners, 0),
        codewords,
        code,
        counts,
    )
    users.provisional[owners], state.decodes = False, state.decodes + int(counts[DECODES])
    return doubtful


def _select(words: Words, chosen: Indices) -> Words:
    return Words._make(column.take(chosen, 0) for column in words)


@lru_cache(maxsize=8)
def _code(waveform: Waveform, widest_list: int) -> Code:
    known_bits = waveform.pilot_bits if waveform.encode_pilot_bits else 0
    plans = plan(waveform.code, known_bits), plan(waveform.code, 0)
    free_bits = waveform.payload_bits - waveform.pilot_bits
    return Code(*plans, known_bits, waveform.bits_per_pilot, free_bits, int(widest_list))
