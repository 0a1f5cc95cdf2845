"""The joint receiver's five steps."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rxchain.hadamard import despread
from rxchain.joint import cancellation, combining, decoding, detection, estimation, verification
from rxchain.joint.algebra import power
from rxchain.joint.noise import noise_floor
from rxchain.joint.regression import sparse_length
from rxchain.joint.state import Accepted, Candidates, JointState, Users
from rxchain.joint.tones import remove_tones
from rxchain.receiver import Receiver, SlotResult
from txsim.arrays import Complexes
from txsim.waveform import Waveform

_DYNAMIC_RANGE = 1e5  # of a slot's power over the least noise power that is assumed
_MOST_ROUNDS = 150
_ROUNDS_OF_AN_EASY_SLOT = 5
_MANY = 0.1  # new messages for each candidate left


@dataclass(frozen=True)
class JointReceiver(Receiver[JointState]):
    """A blind receiver: it needs neither the noise power, nor the users' powers, nor their number.

    `list_size` is the widest list, which only users that failed on all the shorter ones get.
    """

    name: ClassVar[str] = "joint"
    waveform: Waveform
    list_size: int = 1024

    def begin(self, received: Complexes, effort: float = 1.0) -> JointState:
        waveform, split = self.waveform, sparse_length(self.waveform)
        received = self._checked(received)
        least_noise_power = power(received) / _DYNAMIC_RANGE + 1e-30
        received = remove_tones(received, split)
        sparse = despread(received[:split], waveform.pilot_length)
        row_noise = np.ones(waveform.data_start, np.float32)
        rows = np.empty((0, waveform.pilot_stages), np.int64)
        nobody = Candidates.of_pilots(waveform, received.shape[1], rows[:, 0], rows, np.empty(0, np.float32))
        columns = {name: getattr(nobody, name) for name in Users.__dataclass_fields__}
        return JointState(
            received=np.concatenate([sparse, received[split:]]),
            effort=effort,
            accepted=Accepted(**columns, correlations=nobody.channels),
            candidates=nobody,
            noise_power=noise_floor(sparse, row_noise, least_noise_power) if split else least_noise_power,
            least_noise_power=least_noise_power,
            sparse=sparse,
            row_noise=row_noise,
        )

    def detect(self, state: JointState) -> None:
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
            decoding.DecodingRound(self.waveform, state, self.list_size).run()
            state.llrs, state.split_llrs = state.llrs[:0], state.split_llrs[:0]

    def cancel(self, state: JointState) -> None:
        state.rounds += 1
        found = cancellation.accept_verified(self.waveform, state)
        if found:
            cancellation.cancel(self.waveform, state)
        state.stalls = 0 if found > _MANY * len(state.candidates) else state.stalls + 1
        if not state.busy and not state.reviewed and state.rounds > _ROUNDS_OF_AN_EASY_SLOT:
            state.reviewed = True
            state.busy = cancellation.reopen(
                self.waveform, state, state.accepted.margins < verification.NEEDS_REVIEW_BELOW
            )
        state.finished = not state.busy or state.rounds >= _MOST_ROUNDS

    def result(self, state: JointState) -> SlotResult:
        return self._result(state, state.accepted.messages, state.accepted.channels, state.noise_power)
