"""The joint receiver's five steps."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rxchain.joint import (
    cancellation,
    combining,
    detection,
    echoes,
    estimation,
    schedule,
    tones,
    verification,
)
from rxchain.joint.decoding import DecodingRound
from rxchain.joint.noise import noise_floor
from rxchain.joint.regression import sparse_length
from rxchain.joint.state import Accepted, Candidates, JointState
from rxchain.layout import descramble
from rxchain.linalg.hadamard import despread
from rxchain.receiver import Receiver, SlotResult
from txsim._support.arrays import Complexes
from txsim.waveform import Waveform

_DYNAMIC_RANGE = 1e5  # of a slot's power over the least noise power that is assumed
_PROGRESS = 0.1  # new messages for each candidate left; fewer is a stall
_ROUNDS_OF_AN_EASY_SLOT = 5
_MOST_ROUNDS = 150


@dataclass(frozen=True)
class JointReceiver(Receiver[JointState]):
    """A blind receiver: it needs neither the noise power, nor the users' powers, nor their number.

    `list_size` is the widest list, which only users that failed on all the shorter ones get.
    """

    name: ClassVar[str] = "joint"
    waveform: Waveform
    list_size: int = 1024

    def begin(self, received: Complexes, effort: float = 1.0) -> JointState:
        received, total_power = self._checked(received)
        split = sparse_length(self.waveform)
        if tones.holds_strong_tone(received[split:]):
            received = tones.remove_tones(received, split)
        return self._first_state(
            descramble(self.waveform, received), effort, total_power / _DYNAMIC_RANGE + 1e-30
        )

    def detect(self, state: JointState) -> None:
        detection.detect(self.waveform, state)
        if len(state.candidates) and len(state.accepted) and self._remove_echoes(state):
            detection.detect(self.waveform, state)

    def estimate(self, state: JointState) -> None:
        if len(state.candidates):
            estimation.estimate(self.waveform, state)

    def combine(self, state: JointState) -> None:
        if len(state.candidates):
            combining.combine(self.waveform, state)

    def decode(self, state: JointState) -> None:
        state.busy = False
        if len(state.candidates):
            DecodingRound(self.waveform, state, self.list_size).run()
            state.llrs, state.split_llrs = state.llrs[:0], state.split_llrs[:0]

    def cancel(self, state: JointState) -> None:
        state.rounds += 1
        if schedule.is_good_enough(state) and not self._holds_tone_word(state):
            if new := cancellation.take_verified(self.waveform, state):
                state.accepted += new
            state.finished = True
            return
        if self._restart_without_tones(state):
            return
        found = cancellation.accept_verified(self.waveform, state)
        state.stalls = 0 if found > _PROGRESS * len(state.candidates) else state.stalls + 1
        # A slot that took many rounds has tried many words, and each was a chance for a false one.
        if not state.busy and not state.reviewed and state.rounds > _ROUNDS_OF_AN_EASY_SLOT:
            state.reviewed = True
            state.busy = cancellation.reopen(
                self.waveform, state, state.accepted.margins < verification.NEEDS_REVIEW_BELOW
            )
        state.finished = not state.busy or state.rounds >= _MOST_ROUNDS

    def result(self, state: JointState) -> SlotResult:
        # A word that was fitted to what others had left fades once they are cancelled properly.
        users = state.accepted
        real = users.powers > schedule.least_power(self.waveform, state)
        users = users if np.count_nonzero(real) == len(users) else users[real]
        return self._result(state, users.messages, users.channels, state.noise_power)

    def _first_state(self, received: Complexes, effort: float, least_noise_power: float) -> JointState:
        waveform, split = self.waveform, sparse_length(self.waveform)
        received, row_noise = self._despread(received), np.ones(waveform.data_start, np.float32)
        nobody = Candidates.nobody(waveform, received.shape[1])
        return JointState(
            received=received,
            effort=effort,
            accepted=Accepted.among(nobody, nobody.groups),
            candidates=nobody,
            noise_power=noise_floor(received[:split], row_noise, least_noise_power)
            if split
            else least_noise_power,
            least_noise_power=least_noise_power,
            sparse=received[:split],
            row_noise=row_noise,
        )

    def _remove_echoes(self, state: JointState) -> bool:
        """Once for each new strong user, look for echoes. Says whether there were any."""
        strong = echoes.strong_users(self.waveform, state)
        if (count := int(np.count_nonzero(strong))) <= state.echoes_sought:
            return False
        state.echoes_sought = count
        received = self._despread(state.received)
        cleaned = echoes.remove_echoes(self.waveform, received, state.accepted, strong)
        if cleaned is not received:
            state.candidates = state.candidates[state.candidates.trust > 0]
            cancellation.replace_slot(self.waveform, state, self._despread(cleaned))
        return cleaned is not received

    def _despread(self, received: Complexes) -> Complexes:
        """From a slot to its sparse and dense parts, or back."""
        return despread(received, self.waveform.pilot_length, sparse_length(self.waveform))

    def _holds_tone_word(self, state: JointState) -> bool:
        return tones.any_tone_like(state.candidates.codewords, state.candidates.verified)

    def _restart_without_tones(self, state: JointState) -> bool:
        """Once for each slot, if there is cause, look for tones too weak for the quick test."""
        users = state.candidates
        if state.tones_sought or not len(users):
            return False
        # A tone either stalls the decoder, or passes for a user.
        if np.count_nonzero(users.verified) and not self._holds_tone_word(state):
            return False
        state.tones_sought, split = True, sparse_length(self.waveform)
        received = self._despread(state.received)
        cleaned = tones.remove_tones(received, split)
        if cleaned is received:
            return False
        first = self._first_state(cleaned, state.effort, state.least_noise_power)
        vars(state).update(vars(first), rounds=state.rounds, decodes=state.decodes, tones_sought=True)
        return True
