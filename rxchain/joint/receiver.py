"""The joint receiver's five steps."""

from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from rxchain import tones
from rxchain.joint import combining, estimation, progress
from rxchain.joint.cancellation import acceptance, canceller
from rxchain.joint.constants import DYNAMIC_RANGE, FEW
from rxchain.joint.decoding import decoder, misfit, schedule
from rxchain.joint.decoding.recheck import still_doubtful
from rxchain.joint.decoding.words import Code, code_of
from rxchain.joint.detection import detector
from rxchain.joint.detection.noise import noise_floor, quiet_rows
from rxchain.joint.model import SignalModel, combined_bits, signal_model
from rxchain.joint.offsets import paths
from rxchain.joint.state import JointState, as_accepted, new_candidates
from rxchain.linalg.algebra import indices, ones, total
from rxchain.linalg.products import product
from rxchain.receiver import Receiver, SlotResult
from rxchain.results import ResultRows, result_rows
from txsim._support.arrays import Complexes, Flags
from txsim._support.compiled import linked, load_linked
from txsim._support.second_compiler import second_compiler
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
        model = self.model(state)
        detector.detect(model, state)
        if paths.has_new_strong_users(model, state) and self._remove_residue(model, state):
            detector.detect(self.model(state), state)

    def estimate(self, state: JointState) -> None:
        estimation.estimate(self.model(state), state)

    def combine(self, state: JointState) -> None:
        combining.combine(self.model(state), state)

    def decode(self, state: JointState) -> None:
        decoder.decode(self.model(state), state, self._code)

    def cancel(self, state: JointState) -> None:
        model = self.model(state)
        verdict = progress.review_round(model, state)
        if verdict == progress.GIVE_UP:
            self._give_up(model, state)
        elif verdict == progress.GO_ON or not self._restart_without_tones(model, state):
            found = canceller.accept_verified(model, state)
            if progress.close_round(model, state, self._code, found):
                canceller.cancel(model, state)

    def result(self, state: JointState) -> SlotResult:
        model = self.model(state)
        if misfit.is_suspect(model, state):
            return self._result(state, *_rows_without(model, state, misfit.misfits(model, state, self._code)))
        return self._result(state, _rows(model, state))

    def warm_up(self) -> None:
        with second_compiler(__name__):
            super().warm_up()
            # No trial slot is sure to reach every kernel, or to choose from each table.
            load_linked("rxchain")
        state = deepcopy(self.begin(np.zeros((self.waveform.slot_length, 2), np.complex64)))
        state.accepted, state.candidates = (
            state.accepted + state.accepted[:],
            state.candidates + state.candidates[:],
        )

    def model(self, state: JointState) -> SignalModel:
        """The signal model of a slot."""
        if state.window is None:
            return self._synchronous_model
        return signal_model(self.waveform, state.window, state.row_weights)

    @cached_property
    def _synchronous_model(self) -> SignalModel:
        return signal_model(self.waveform)

    @cached_property
    def _code(self) -> Code:
        return code_of(self.waveform, self.list_size)

    def _begin(self, received: Complexes, window: SlotWindow | None, effort: float) -> JointState:
        received, total_power = self._checked(received, window)
        weights = paths.gap_weights(received)
        window = window if weights is None else window or paths.WINDOW_WITH_GAP
        model = self._synchronous_model if window is None else signal_model(self.waveform, window, weights)
        if tones.holds_strong_tone(model.symbol_spaced(received[model.data_part])):
            received = tones.remove_tones(received, model.split)
        return self._first_state(model, received, effort, total_power / DYNAMIC_RANGE + 1e-30)

    def _first_state(
        self, model: SignalModel, samples: Complexes, effort: float, least_noise_power: float
    ) -> JointState:
        state, received = JointState.__new__(JointState), model.to_parts(samples)
        _initialise(model, state, received, effort, least_noise_power, *quiet_rows(samples.shape[1]))
        if not model.orthogonal:
            state.window, state.row_weights = model.window if model.has_offsets else None, model.row_weights
            # No row is free of users, so this is an upper bound, or under interleaving a rough value.
            noise_power = model.power(state.pilots) if model.split else 0.1 * model.power(received)
            state.noise_power = max(noise_power, least_noise_power)
        return state

    def _remove_residue(self, model: SignalModel, state: JointState) -> bool:
        """Look for the strong users' further paths. Says whether the slot changed."""
        users, chosen = state.accepted, paths.strong_users(model, state)
        state.paths_sought = int(np.count_nonzero(chosen))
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
        canceller.replace_slot(model, state, cleaned)
        return True

    def _give_up(self, model: SignalModel, state: JointState) -> None:
        """Finish with the words at hand. They need not be cancelled, unless some are yet to be checked."""
        state.finished = True
        if state.accepted.provisional.any() or state.candidates.provisional.any():
            canceller.accept_verified(model, state)
            doubtful = still_doubtful(model, state, self._code, state.accepted.provisional)
            state.accepted = state.accepted[~doubtful]
        else:
            state.accepted += acceptance.take_verified(model, state)

    def _restart_without_tones(self, model: SignalModel, state: JointState) -> bool:
        """Look for tones too weak for the quick test. Says whether there were any."""
        users, state.tones_sought = state.candidates, True
        # If only a few candidates fail and a tone is to blame, it comes from their directions.
        if model.orthogonal and len(users) <= FEW and not progress.has_tone_word(state):
            streams = combined_bits(users.channels, canceller.data_residual(model, state))
            if not tones.any_holds_tone(streams.view(np.complex64)):
                return False
        samples = model.to_samples(state.received)
        cleaned = tones.remove_tones(samples, model.split)
        if cleaned is samples:
            return False
        first = self._first_state(model, cleaned, state.effort, state.least_noise_power)
        kept = {name: getattr(state, name) for name in ("rounds", "decodes", "out_of_time")}
        for name, value in (vars(first) | kept | {"tones_sought": True}).items():
            setattr(state, name, value)
        return True


@linked
def _initialise(
    model: SignalModel,
    state: JointState,
    received: Complexes,
    effort: float,
    least_noise_power: float,
    quiet_limit: float,
    quiet_mean: float,
) -> None:
    """Fill a blank state. Its constructor would take as long as a round of a light slot."""
    state.received, state.antennas, state.effort, state.begun = received, received.shape[1], effort, True
    state.least_noise_power, state.quiet_limit, state.quiet_mean = least_noise_power, quiet_limit, quiet_mean
    rows, groups = np.empty((0, model.pilot_stages), np.int64), np.empty(0, np.int64)
    state.candidates = new_candidates(model, state.antennas, groups, rows, ones(0))
    state.accepted, state.searched_power = as_accepted(state.candidates), 1e38
    state.pilots, state.row_noise = received[: model.split], ones(model.pilot_rows)
    if model.orthogonal:
        noise_power = noise_floor(state.pilots, state.row_noise, quiet_limit, quiet_mean)
        state.noise_power = max(noise_power, least_noise_power)


@linked
def _rows(model: SignalModel, state: JointState) -> ResultRows:
    return _rows_without(model, state, np.zeros(len(state.accepted), np.bool_))[0]


@linked
def _rows_without(model: SignalModel, state: JointState, refused: Flags) -> tuple[ResultRows, int]:
    """The words that are given out, and the count of those refused."""
    users, least, count = state.accepted, schedule.least_power(model, state), 0
    kept = np.empty(len(users), np.bool_)
    for user, power in enumerate(users.powers):
        # A word that was fitted to what others had left fades once they are cancelled properly.
        kept[user], count = power > least and not refused[user], count + (power > least and refused[user])
    users = users if total(kept) == len(users) else users[indices(kept)]
    rows = result_rows(
        users.messages,
        users.channels,
        users.offsets,
        users.groups,
        state.noise_power,
        model.pilot_bits,
        model.whitened,
    )
    return rows, count
