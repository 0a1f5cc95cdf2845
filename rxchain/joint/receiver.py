"""The joint receiver's five steps."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from rxchain import tones
from rxchain.joint import cancellation, combining, estimation
from rxchain.joint.constants import (
    DYNAMIC_RANGE,
    FEW,
    MOST_IDLE_ROUNDS,
    MOST_ROUNDS,
    NEEDS_LAST_CHECK_BELOW,
    PROGRESS,
    ROUNDS_OF_AN_EASY_SLOT,
)
from rxchain.joint.decoding import misfit, schedule
from rxchain.joint.decoding.decoder import DecodingRound, still_doubtful
from rxchain.joint.detection import detector
from rxchain.joint.detection.noise import noise_floor
from rxchain.joint.model import CARRIER, TIMING, SignalModel, signal_model
from rxchain.joint.offsets import paths
from rxchain.joint.state import Accepted, Candidates, JointState
from rxchain.linalg.products import product
from rxchain.receiver import Receiver, SlotResult
from txsim._support.arrays import Complexes
from txsim.waveform import Waveform
from txsim.window import SlotWindow


@dataclass(frozen=True)
class JointReceiver(Receiver[JointState]):
    """A blind receiver: it needs neither the noise power, nor the users' powers, nor their number.

    `list_size` is the widest list, which only users that failed on all the shorter ones get.
    """

    name: ClassVar[str] = "joint"
    blind_to_antennas: ClassVar[bool] = True
    waveform: Waveform
    list_size: int = 1024

    def begin(self, received: Complexes, effort: float = 1.0) -> JointState:
        return self._begin(received, None, effort)

    def begin_window(self, received: Complexes, window: SlotWindow, effort: float = 1.0) -> JointState:
        if not window.offsets:
            return self.begin(window.symbols(received), effort)
        return self._begin(received, window, effort)

    def detect(self, state: JointState) -> None:
        detector.detect(self.model(state), state)
        if len(state.candidates.rows) and len(state.accepted.rows) and self._remove_residue(state):
            detector.detect(self.model(state), state)

    def estimate(self, state: JointState) -> None:
        if len(state.candidates.rows):
            estimation.estimate(self.model(state), state)

    def combine(self, state: JointState) -> None:
        if len(state.candidates.rows):
            combining.combine(self.model(state), state)

    def decode(self, state: JointState) -> None:
        state.busy = False
        if len(state.candidates.rows):
            DecodingRound(self.model(state), state, self.list_size).run()
            state.llrs, state.split_llrs, state.hypotheses = state.llrs[:0], state.split_llrs[:0], None

    def cancel(self, state: JointState) -> None:
        model = self.model(state)
        state.rounds += 1
        users = state.candidates
        tone_word = len(users.rows) > 0 and tones.any_tone_like(users.codewords, users.verified)
        if (state.out_of_time or schedule.is_good_enough(state)) and not tone_word:
            self._give_up(model, state)
            return
        if self._restart_without_tones(model, state, tone_word):
            return
        found = cancellation.accept_verified(model, state)
        state.stalls = 0 if found > PROGRESS * len(state.candidates.rows) else state.stalls + 1
        state.idle_rounds = 0 if found else state.idle_rounds + 1
        state.busy = found > 0 or (state.busy and state.idle_rounds < MOST_IDLE_ROUNDS)
        if state.stalls and state.busy and len(state.candidates.rows):
            cancellation.refit_if_leaky(model, state)
        if not state.busy and not state.last_checked:
            self._last_check(model, state)
        state.finished = not state.busy or state.rounds >= MOST_ROUNDS

    def result(self, state: JointState) -> SlotResult:
        # A word that was fitted to what others had left fades once they are cancelled properly.
        users = state.accepted
        real = users.powers > schedule.least_power(self.waveform, state)
        refused = real & misfit.misfits(self.model(state), state)
        users = users if np.count_nonzero(real & ~refused) == len(users) else users[real & ~refused]
        return self._result(
            state,
            users.messages,
            users.channels,
            state.noise_power,
            int(np.count_nonzero(refused)),
            carrier_offsets=users.offsets[:, CARRIER],
            timing_offsets=users.offsets[:, TIMING],
            groups=users.groups,
        )

    def warm_up(self) -> None:
        super().warm_up()
        # The last check's kernel is for words that no trial slot is sure to give.
        state = self.begin(np.zeros((self.waveform.slot_length, 2), np.complex64))
        still_doubtful(self.model(state), state, state.accepted.provisional, self.list_size)

    def model(self, state: JointState) -> SignalModel:
        """The signal model of a slot."""
        if state.window is None:
            return self._synchronous_model
        return signal_model(self.waveform, state.window, state.row_weights)

    @cached_property
    def _synchronous_model(self) -> SignalModel:
        return signal_model(self.waveform)

    def _begin(self, received: Complexes, window: SlotWindow | None, effort: float) -> JointState:
        received, total_power = self._checked(received, window)
        weights = paths.gap_weights(received)
        window = window if weights is None else window or paths.WINDOW_WITH_GAP
        model = signal_model(self.waveform, window, weights)
        if tones.holds_strong_tone(model.symbol_spaced(received[model.data_part])):
            received = tones.remove_tones(received, model.split)
        return self._first_state(model, received, effort, total_power / DYNAMIC_RANGE + 1e-30)

    def _first_state(
        self, model: SignalModel, samples: Complexes, effort: float, least_noise_power: float
    ) -> JointState:
        row_noise = np.ones(self.waveform.data_start, np.float32)
        received, nobody = model.to_parts(samples), Candidates.nobody(self.waveform, samples.shape[1])
        pilots = received[model.pilot_part]
        if model.orthogonal:
            noise_power = noise_floor(pilots, row_noise, least_noise_power)
        else:  # no row is free of users, so this is an upper bound, or under interleaving a rough value
            noise_power = max(
                model.power(pilots) if model.split else 0.1 * model.power(received), least_noise_power
            )
        return JointState(
            received=received,
            window=model.window if model.has_offsets else None,
            row_weights=model.row_weights,
            effort=effort,
            accepted=Accepted.among(nobody, nobody.groups),
            candidates=nobody,
            noise_power=noise_power,
            least_noise_power=least_noise_power,
            pilots=pilots,
            row_noise=row_noise,
        )

    def _remove_residue(self, state: JointState) -> bool:
        """Once for each new strong user, look for further paths. Says whether the slot changed."""
        model, users = self.model(state), state.accepted
        chosen = paths.strong_users(self.waveform, state) | (state.misfit and model.has_offsets)
        if (count := int(np.count_nonzero(chosen))) <= state.paths_sought:
            return False
        state.paths_sought = count
        samples = model.to_samples(state.received)
        cleaned, weights = paths.without_further_paths(model, samples, users, chosen), None
        if model.has_offsets:
            fitted = product(model.signals(users), users.channels, transpose="left")
            weights = paths.row_weights(model, cleaned - model.to_samples(fitted))
        if cleaned is samples and weights is None:
            return False
        state.samples = samples if state.samples is None else state.samples
        state.candidates = state.candidates[state.candidates.weights > 0]
        model = model if weights is None else signal_model(self.waveform, state.window, weights)
        cancellation.replace_slot(model, state, cleaned)
        return True

    def _last_check(self, model: SignalModel, state: JointState) -> None:
        """Decode the doubtful words again, now that little interferes, and reopen those that fail."""
        due = state.accepted.provisional
        # A slot that took many rounds has tried many words, and each was a chance for a false one.
        if state.rounds > ROUNDS_OF_AN_EASY_SLOT:
            due = due | (state.accepted.margins < NEEDS_LAST_CHECK_BELOW)
        if np.count_nonzero(due):
            state.last_checked, state.idle_rounds = True, 0
            state.busy = cancellation.reopen(model, state, still_doubtful(model, state, due, self.list_size))

    def _give_up(self, model: SignalModel, state: JointState) -> None:
        """Finish with the words at hand. They need not be cancelled, unless some are yet to be checked."""
        users, state.finished = state.candidates, True
        if state.accepted.provisional.any() or users.provisional.any():
            cancellation.accept_verified(model, state)
            due = state.accepted.provisional
            state.accepted = state.accepted[~still_doubtful(model, state, due, self.list_size)]
        elif new := cancellation.take_verified(self.waveform, state):
            state.accepted += new

    def _restart_without_tones(self, model: SignalModel, state: JointState, tone_word: bool) -> bool:
        """Once for each slot, if there is cause, look for tones too weak for the quick test."""
        users = state.candidates
        # A tone either passes for a user, or stalls the decoder.
        if state.tones_sought or not len(users.rows) or (np.count_nonzero(users.verified) and not tone_word):
            return False
        # If only a few candidates fail and a tone is to blame, it comes from their directions.
        few = model.orthogonal and len(users.rows) <= FEW and not tone_word
        if few and len(state.accepted.rows) and state.stalls < 2:
            return False
        state.tones_sought = True
        if few:
            streams = model.llrs(
                users.channels, cancellation.data_residual(model, state), users.groups, users.offsets
            )
            if not _holds_tone(streams.view(np.complex64)):
                return False
        samples = model.to_samples(state.received)
        cleaned = tones.remove_tones(samples, model.split)
        if cleaned is samples:
            return False
        first = self._first_state(model, cleaned, state.effort, state.least_noise_power)
        kept = {name: getattr(state, name) for name in ("rounds", "decodes", "out_of_time")}
        vars(state).update(vars(first), **kept, tones_sought=True)
        return True


def _holds_tone(streams: Complexes) -> bool:
    """Whether any stream (K, n) has a spectral line that noise reaches less than once in a thousand."""
    spectra = np.abs(np.fft.fft(streams, 2 * streams.shape[1])).astype(np.float64) ** 2
    return bool((spectra.max(axis=1) > (np.log(spectra.shape[1]) + 7) * spectra.mean(axis=1)).any())
