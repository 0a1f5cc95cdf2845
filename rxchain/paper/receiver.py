"""Algorithm 1 for all five schemes: one pilot stage of one group in each round."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rxchain import polar
from rxchain.layout import deinterleave, descramble, send_times
from rxchain.linalg.hadamard import despread
from rxchain.paper import steps
from rxchain.receiver import Receiver, SlotResult
from rxchain.results import result_rows
from rxchain.state import SlotState, empty
from txsim import encoder
from txsim._support.arrays import Bits, Complexes, Flags, Indices, Reals
from txsim._support.errors import InputError
from txsim.waveform import Link, Waveform

_MAX_IISD_PASSES = 6  # the paper gives no bound, and the count of CRC passes can oscillate


@dataclass(kw_only=True)
class PaperState(SlotState):
    """A slot between two steps of the paper's receiver."""

    begun: bool = True
    group: int
    stage: int = 0
    idle_rounds: int = 0

    # The D messages accepted so far.
    messages: Bits  # (D, payload_bits)
    message_groups: Indices  # (D,)
    fitted_channels: Complexes  # (D, M), at unit data power
    residual: Complexes  # Y′ (L, M)

    # The K pilots detected in this round.
    rows: Indices = empty()  # (K, J); only this round's stage is known at first
    channels: Complexes = empty()  # ĥ (K, M)
    llrs: Reals = empty()  # (K, N)
    bodies: Bits = empty()  # (K, body_bits)
    codewords: Bits = empty()  # (K, N)
    passed: Flags = empty()  # (K,)

    iisd_passes: int = 0  # above 0 while WOPBE works on the same pilots again
    iisd_count: int = -1  # CRC passes in IISD's last pass


@dataclass(frozen=True)
class PaperReceiver(Receiver[PaperState]):
    """The faithful baseline. It must be told the noise power and the users' power, through `link`."""

    name: ClassVar[str] = "paper"
    waveform: Waveform
    link: Link
    list_size: int = 64
    false_alarm_rate: float = 0.1  # γ

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.false_alarm_rate < 1:
            raise InputError(f"the false-alarm rate must be between 0 and 1, not {self.false_alarm_rate}")

    def begin(self, received: Complexes, effort: float = 1.0) -> PaperState:
        received = descramble(self.waveform, self._checked(received)[0])
        return PaperState(
            received=received,
            effort=effort,
            group=self.waveform.groups - 1,
            messages=np.empty((0, self.waveform.payload_bits), np.uint8),
            message_groups=np.empty(0, np.int64),
            fitted_channels=np.empty((0, received.shape[1]), np.complex64),
            residual=received,
        )

    def detect(self, state: PaperState) -> None:
        if state.iisd_passes:
            return
        pilots = self._despread(state, state.stage)
        rows = steps.detect_pilots(pilots, self._noise_power(state.group), self.false_alarm_rate)
        state.rows = np.repeat(rows[:, None], self.waveform.pilot_stages, axis=1)
        state.channels = pilots[rows]

    def estimate(self, state: PaperState) -> None:
        waveform, power = self.waveform, self._data_power(state.group)
        if not state.iisd_passes:
            state.channels = (
                state.channels / (waveform.pilot_length * waveform.pilot_power_ratio * power) ** 0.5
            )
            return
        # IISD step 4: fit the whole of each tentative signal.
        signals = encoder.modulate(
            waveform, state.rows, state.codewords, np.full(len(state.rows), state.group)
        )
        state.channels = steps.fit_channels(
            state.residual, power**0.5 * signals, self._noise_power(state.group)
        )

    def combine(self, state: PaperState) -> None:
        waveform = self.waveform
        if not len(state.rows):
            state.llrs = np.empty((0, waveform.code.length), np.float32)
            return
        data = deinterleave(waveform, state.residual, state.group, waveform.data_start, waveform.slot_length)
        combiner = steps.maximum_ratio_llrs if waveform.encode_pilot_bits else steps.mmse_llrs
        state.llrs = combiner(
            data, state.channels, self._data_power(state.group), self._noise_power(state.group)
        )

    def decode(self, state: PaperState) -> None:
        decoded = polar.decode(self.waveform.code, state.llrs, round(self.list_size**state.effort))
        state.bodies, state.codewords, state.passed = decoded.bodies, decoded.codewords, decoded.passed
        state.decodes += len(state.llrs)
        state.llrs = state.llrs[:0]

    def cancel(self, state: PaperState) -> None:
        state.rounds += 1
        if not self.waveform.encode_pilot_bits and len(state.rows):
            self._find_other_pilots(state)
            if self._iisd_goes_on(state):
                return
        found = self._subtract(state, self._valid_messages(state))
        self._advance(state, found)

    def result(self, state: PaperState) -> SlotResult:
        messages, channels = (
            np.array(state.messages, np.uint8),
            np.array(state.fitted_channels, np.complex64, order="C"),
        )
        offsets, groups = np.zeros((len(messages), 2), np.float32), np.array(state.message_groups, np.int64)
        form = self.link.noise_power, self.waveform.pilot_bits, self.waveform.whiten
        return self._result(state, result_rows(messages, channels, offsets, groups, *form))

    def _data_power(self, group: int) -> float:
        return self.waveform.data_powers(self.link.ebn0_db, self.link.noise_power)[group]

    def _noise_power(self, group: int) -> float:
        """δ_g: the noise, and the weaker groups taken for noise."""
        waveform = self.waveform
        users_in_group = self.link.users / (waveform.slots * waveform.groups)
        weaker = sum(waveform.data_powers(self.link.ebn0_db, self.link.noise_power)[:group])
        return self.link.noise_power + waveform.slot_energy / waveform.slot_length * users_in_group * weaker

    def _despread(self, state: PaperState, stage: int) -> Complexes:
        length = self.waveform.pilot_length
        segment = deinterleave(
            self.waveform, state.residual, state.group, stage * length, (stage + 1) * length
        )
        return despread(segment, length)

    def _find_other_pilots(self, state: PaperState) -> None:
        """IISD steps 2 and 3: refit on this stage's pilot and the codeword, then match the other stages."""
        waveform, length = self.waveform, self.waveform.pilot_length
        signals = encoder.modulate(
            waveform, state.rows, state.codewords, np.full(len(state.rows), state.group)
        )
        others = [stage for stage in range(waveform.pilot_stages) if stage != state.stage]
        for stage in others:
            signals[:, send_times(waveform)[state.group, stage * length : (stage + 1) * length]] = 0
        amplitude = self._data_power(state.group) ** 0.5
        channels = steps.fit_channels(state.residual, amplitude * signals, self._noise_power(state.group))
        state.rows = state.rows.copy()
        for stage in others:
            state.rows[:, stage] = steps.most_similar_rows(self._despread(state, stage), channels)

    def _iisd_goes_on(self, state: PaperState) -> bool:
        count = int(state.passed.sum())
        goes_on = count != state.iisd_count and state.iisd_passes + 1 < _MAX_IISD_PASSES
        state.iisd_passes, state.iisd_count = (state.iisd_passes + 1, count) if goes_on else (0, -1)
        return goes_on

    def _valid_messages(self, state: PaperState) -> Bits:
        """The words that pass the CRC and belong to the pilot that they were decoded from."""
        waveform, rows, bodies = self.waveform, state.rows[state.passed], state.bodies[state.passed]
        if waveform.encode_pilot_bits:
            return bodies[encoder.pilot_rows(waveform, bodies)[:, state.stage] == rows[:, state.stage]]
        messages, fit = encoder.wopbe_messages(waveform, rows, bodies)
        return messages[fit]

    def _subtract(self, state: PaperState, messages: Bits) -> bool:
        """Least-squares cancellation of all messages so far. Says whether any of `messages` was new."""
        seen = {message.tobytes() for message in state.messages}
        new = [message for message in messages if message.tobytes() not in seen]
        if not new:
            return False
        state.messages = np.vstack([state.messages, *new])
        state.message_groups = np.append(state.message_groups, [state.group] * len(new))
        plain = replace(self.waveform, scramble=False)  # as the slot is by now
        signals = encoder.encode(plain, state.messages, state.message_groups)
        state.fitted_channels = steps.fit_channels(state.received, signals)
        state.residual = state.received - signals.T @ state.fitted_channels
        return True

    def _advance(self, state: PaperState, found: bool) -> None:
        """Go to the next stage, and to the next weaker group once every stage of this one has failed."""
        stages, groups = self.waveform.pilot_stages, self.waveform.groups
        state.idle_rounds = 0 if found else state.idle_rounds + 1
        state.stage = (state.stage + 1) % stages
        if state.idle_rounds and state.idle_rounds % stages == 0:
            state.group = (state.group - 1) % groups
        # As many messages as samples fit anything, and leave no residual.
        state.finished = (
            state.idle_rounds == stages * groups or len(state.messages) >= self.waveform.slot_length
        )
