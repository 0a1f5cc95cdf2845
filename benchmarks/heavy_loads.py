"""Why the paper's receiver levels off under heavy grouped loads: PUPE with one thing changed at a time.

Some changes are told the truth, which no real receiver is. Run `python -m benchmarks.heavy_loads`.
"""

import argparse
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from flowgraphs.sweeps.experiment import Experiment
from rxchain.layout import deinterleave
from rxchain.paper import PaperReceiver, steps
from rxchain.paper.receiver import PaperState
from txsim._support.arrays import Bits, Indices
from txsim.encoder import pilot_rows
from txsim.presets import PRESETS
from txsim.scoring import Score
from txsim.simulation import split_slots
from txsim.users import Transmission
from txsim.waveform import Link
from txsim.whitening import messages_of, payloads_of

CASES = [("short", 800, 6), ("long-msug", 900, 6)]  # preset, users, groups
CHANGES = {
    "none": "nothing",
    "false": "false messages removed (told)",
    "collisions": "no two users share all pilots",
    "threshold": "threshold follows the residual",
    "mmse": "MMSE for MRC",
    "strong": "stuck strong users cancelled (told)",
}


@dataclass(frozen=True, kw_only=True)
class Altered(PaperReceiver):
    """The paper's receiver for one slot, with one change."""

    change: str
    in_turn: bool  # leave each group after J rounds, and not once it stalls
    true_messages: Bits
    true_groups: Indices

    def detect(self, state: PaperState) -> None:
        if self.change != "threshold":
            return super().detect(state)
        pilots = self._despread(state, state.stage)
        noise_power = min(self._noise_power(state.group), float(np.mean(np.abs(state.residual) ** 2)))
        rows = steps.detect_pilots(pilots, noise_power, self.false_alarm_rate)
        state.rows, state.channels = (
            np.repeat(rows[:, None], self.waveform.pilot_stages, axis=1),
            pilots[rows],
        )
        return None

    def combine(self, state: PaperState) -> None:
        if self.change != "mmse" or not len(state.rows):
            return super().combine(state)
        waveform, group = self.waveform, state.group
        data = deinterleave(waveform, state.residual, group, waveform.data_start, waveform.slot_length)
        state.llrs = steps.mmse_llrs(data, state.channels, self._data_power(group), self._noise_power(group))
        return None

    def _valid_messages(self, state: PaperState) -> Bits:
        messages = super()._valid_messages(state)
        return messages[_among(messages, self.true_messages)] if self.change == "false" else messages

    def _advance(self, state: PaperState, found: bool) -> None:
        group = state.group
        super()._advance(state, found)
        if self.in_turn:
            state.group = (group - (state.stage == 0)) % self.waveform.groups

    def payloads(self, state: PaperState) -> set[str]:
        """Decode to the end. Users that are cancelled for the receiver still count as missed."""
        given: set[str] = set()
        while True:
            while not state.finished:
                for step in (self.detect, self.estimate, self.combine, self.decode, self.cancel):
                    step(state)
            stuck = ~_among(self.true_messages, state.messages)
            if self.change != "strong" or not stuck.any():
                return set(self.result(state).payloads) - given
            state.group = int(self.true_groups[stuck].max())
            strongest = self.true_messages[stuck & (self.true_groups == state.group)]
            given.update(payloads_of(self.waveform, strongest))
            self._subtract(state, strongest)
            state.finished, state.idle_rounds, state.stage = False, 0, 0


def _among(messages: Bits, others: Bits) -> np.ndarray:
    known = {message.tobytes() for message in others}
    return np.array([message.tobytes() in known for message in messages], bool)


def without_full_collisions(sent: Transmission) -> Transmission:
    """New payloads for the users that share slot, group and every pilot with another."""
    waveform, random = sent.waveform, np.random.default_rng(sent.frame)
    messages = messages_of(waveform, sent.payloads).copy()
    while True:
        places = [
            tuple(row) for row in np.column_stack([sent.slots, sent.groups, pilot_rows(waveform, messages)])
        ]
        counts = Counter(places)
        if not (shared := [user for user, place in enumerate(places) if counts[place] > 1]):
            return replace(sent, payloads=payloads_of(waveform, messages))
        messages[shared] = random.integers(2, size=messages[shared].shape)


def pupe(experiment: Experiment, frames: int, change: str, in_turn: bool) -> float:
    waveform, link, score = (
        experiment.sent_waveform(),
        Link(users=experiment.users, ebn0_db=experiment.ebn0_db),
        Score(),
    )
    for frame in range(frames):
        sent = experiment.population().transmit(waveform, frame)
        if change == "collisions":
            sent = without_full_collisions(sent)
        messages, decoded = messages_of(waveform, sent.payloads), set[str]()
        for slot, received in enumerate(split_slots(waveform, experiment.channel().receive(sent))):
            here = sent.slots == slot
            receiver = Altered(
                waveform,
                link,
                change=change,
                in_turn=in_turn,
                true_messages=messages[here],
                true_groups=sent.groups[here],
            )
            decoded |= receiver.payloads(receiver.begin(received))
        score.add_frame(sent.payloads, decoded)
    return score.pupe


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=10)
    parser.add_argument("--ebn0", type=float, default=5.0)
    options = parser.parse_args()
    threadpool_limits(1)
    for name, users, groups in CASES:
        preset = PRESETS[name]
        experiment = Experiment(
            waveform=preset.waveform,
            receiver="paper",
            users=users,
            antennas=preset.antennas,
            ebn0_db=options.ebn0,
            groups=groups,
        )
        print(f"\n{f'{name}, {users} users, {groups} groups':38}{'until it stalls':>16}{'in turn':>10}")
        for change, label in CHANGES.items():
            staying, in_turn = (
                pupe(experiment, options.frames, change, in_turn) for in_turn in (False, True)
            )
            print(f"{label:38}{staying:16.3f}{in_turn:10.3f}", flush=True)


if __name__ == "__main__":
    main()
