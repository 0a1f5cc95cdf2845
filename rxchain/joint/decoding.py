"""The decoder's step: known pilot bits, lists that widen on failure, and a second look at doubtful words."""

import numpy as np

from rxchain import polar
from rxchain.joint import schedule
from rxchain.joint.schedule import T
from rxchain.joint.detection import pilots_by_group
from rxchain.joint.regression import dense_signals
from rxchain.joint.state import JointState
from rxchain.joint.verification import margins
from txsim import encoder
from txsim.arrays import Bits, Flags, Indices, Reals
from txsim.waveform import Waveform


class Round:
    """One round of decoding, which updates the candidates' words and trust."""

    def __init__(self, waveform: Waveform, state: JointState, widest: int) -> None:
        self.waveform, self.state, self.users, self.widest = waveform, state, state.candidates, widest
        self.free_bits = waveform.payload_bits - waveform.pilot_bits
        self.easy = False
        self.open = np.ones(len(self.users), bool)
        self.best_margins = np.full(len(self.users), -np.inf, np.float32)

    def run(self) -> None:
        state, users = self.state, self.users
        schedule.restart_where_cleaner(state)
        self._audit(np.flatnonzero(users.trust == 1))
        promise = schedule.promise(self.waveform, state.sinrs)
        sizes = schedule.list_sizes(self.waveform, state, self.widest)
        self._attempt((sizes > 0) & (promise > T["sc"]), 1)
        self.easy = not state.stalls and np.mean(users.verified) > 0.6
        self._attempt(sizes > 0, min(8, self.widest))
        if T["unk"] and state.stalls and self.waveform.encode_pilot_bits:
            self._attempt((sizes == 32) & (promise > 1.1), min(8, self.widest), known=False)
        for size in sorted(set(sizes[self.open & (sizes > 8)].tolist())):
            self._attempt(sizes == size, size)
        if self.easy and np.count_nonzero(self.open & (sizes > 0)) <= T["few"]:
            for size in (32, 128):
                if size <= T["l0"]: self._attempt((sizes > 0) & (promise > 0.9), min(size, self.widest))
        if len(state.split_owners):
            self._take_best_splits()

    def _decode(self, chosen: Indices, llrs: Reals, size: int, known: bool = True) -> tuple[polar.Decoded, Reals]:
        waveform = self.waveform
        prefixes = encoder.pilot_bits(waveform, self.users.rows[chosen]) if known and waveform.encode_pilot_bits else None
        decoded = polar.decode(waveform.code, llrs, size, prefixes)
        self.state.decodes += len(chosen)
        self.state.busy = True
        T["cost"] = T.get("cost", 0) + len(chosen) * max(size, 2)
        return decoded, margins(llrs, decoded.codewords, self.free_bits if known else waveform.payload_bits)

    def _trust(self, margin):
        chance = 1 - 2 ** (-self.free_bits / self.waveform.data_length)
        return np.clip(T["t0"] + T["tc"] * chance + T["tm"] * margin, 0.2, 0.97)

    def _attempt(self, wanted: Flags, size: int, known: bool = True) -> None:
        users, chosen = self.users, np.flatnonzero(wanted & self.open)
        if not len(chosen):
            return
        decoded, margin = self._decode(chosen, self.state.llrs[chosen], size, known)
        users.margins[chosen] = margin
        plausible = decoded.passed & (margin > np.maximum(self.best_margins[chosen] - T["rival"], T["admit"]))
        if known:
            self.best_margins[chosen] = np.maximum(self.best_margins[chosen], margin)
            if size > 1 and (self.state.stalls or T["first"] <= self.state.rounds):
                users.codewords[chosen], users.trust[chosen] = decoded.codewords, self._trust(margin)
        self._admit(chosen, decoded, plausible, margin > (np.inf if not known else T["base"] + T["slope"] * np.log2(size) if size == 1 or self.easy else T["sure"] if size <= 8 else np.inf))
        if "log" in T: T["log"].update({decoded.codewords[i].tobytes(): [size, known, self.state.rounds, round(float(margin[i])), round(float(self.state.sinrs[chosen[i]]),2)] for i in np.flatnonzero(plausible)})

    def _admit(self, chosen: Indices, decoded: polar.Decoded, plausible: Flags, certain: Flags) -> None:
        waveform, users = self.waveform, self.users
        if waveform.encode_pilot_bits:
            messages = decoded.bodies
        else:
            messages, plausible = self._with_pilot_bits(chosen, decoded, plausible)
        found = chosen[plausible]
        users.messages[found], users.codewords[found] = messages[plausible], decoded.codewords[plausible]
        users.rows[found] = encoder.pilot_rows(waveform, messages[plausible])
        users.trust[found], users.verified[found], self.open[found] = 1, certain[plausible], False

    def _with_pilot_bits(self, chosen: Indices, decoded: polar.Decoded, plausible: Flags) -> tuple[Bits, Flags]:
        """WOPBE: whole messages, and which of them pass the second CRC."""
        waveform, rows = self.waveform, self.users.rows[chosen]
        messages, fits = encoder.wopbe_messages(waveform, rows, decoded.bodies)
        if not (plausible & ~fits).any():
            return messages, plausible
        # The word is right and its pilots are not: its own channel picks better ones.
        pilots = pilots_by_group(waveform, self.state)
        for index in np.flatnonzero(plausible & ~fits):
            group = self.users.groups[chosen[index], None]
            signals = dense_signals(waveform, group, rows[index, None], decoded.codewords[index, None])
            own = pilots[group[0]]
            likeness = (own.conj() @ (signals[0].conj() @ self.state.dense)).real / (np.linalg.norm(own, axis=1) + 1e-30)
            rows[index] = likeness.reshape(waveform.pilot_stages, -1).argmax(axis=1)
        messages, fits = encoder.wopbe_messages(waveform, rows, decoded.bodies)
        return messages, plausible & fits

    def _audit(self, doubtful: Indices) -> None:
        """Decode again with the channel that each doubtful word implies. A true word comes back stronger."""
        if not len(doubtful):
            return
        users, llrs = self.users, self.state.llrs[doubtful]
        own = margins(llrs, users.codewords[doubtful], self.free_bits)
        decoded, margin = self._decode(doubtful, llrs, min(T["audit"], self.widest))
        beaten = margin > own + np.where(decoded.passed, 0.01, T["rival"])
        self.best_margins[doubtful], users.margins[doubtful] = margin, own
        if self.state.reviewed and self.waveform.encode_pilot_bits:
            free, margin = self._decode(doubtful, llrs, min(8, self.widest), known=False)
            better = free.passed & (margin + self.waveform.pilot_bits * np.log(2) > own + 0.01)
            beaten |= better
            self._admit(doubtful, free, better, np.zeros(len(doubtful), bool))
            doubtful, own, beaten = doubtful[~better], own[~better], beaten[~better]
        holds = (own > (T["final2"] if self.state.reviewed else T["final"])) & ~beaten
        users.verified[doubtful], self.open[doubtful] = holds, ~holds
        if 'log' in T:
            for i, k in enumerate(doubtful): T['log'].setdefault(users.codewords[k].tobytes(), []).extend(['audit', round(float(own[i])), round(float(margin[i]))])
        users.trust[doubtful[~holds]] = self._trust(own[~holds])

    def _take_best_splits(self) -> None:
        state, users = self.state, self.users
        for owner, llrs in zip(state.split_owners, state.split_llrs, strict=True):
            if self.open[owner]:
                decoded, margin = self._decode(np.full(len(llrs), owner), llrs, min(8, self.widest))
                best = np.argmax(margin + 8 * decoded.passed)[None]
                if margin[best] + 8 * decoded.passed[best] > self.best_margins[owner]:
                    users.codewords[owner], users.trust[owner] = decoded.codewords[best], self._trust(margin[best])[0]
                    one = polar.Decoded(*(column[best] for column in decoded))
                    self._admit(owner[None], one, one.passed, np.zeros(1, bool))
