"""Runs a receiver on one slot, and notes what each round saw. Nothing here knows what was sent."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rxchain import JointReceiver, PaperReceiver, Receiver, SlotResult, SlotState
from rxchain.joint.model import signal_model
from rxchain.joint.state import JointState
from rxchain.paper.receiver import PaperState
from txsim._support.arrays import Complexes, Reals
from txsim._support.errors import InputError
from txsim.encoder import wopbe_messages
from txsim.whitening import payloads_of
from txsim.window import SlotWindow


@dataclass(frozen=True, kw_only=True)
class Attempt:
    """One candidate in one round."""

    round: int  # from 1
    group: int
    pilots: tuple[int | None, ...]  # the row of each stage, where the receiver knows it
    offsets: tuple[float, float]  # the carrier and the timing
    sinr: float  # as the receiver expected it
    list_size: int  # 0 if the decoder was not run
    llrs: Reals
    payload: str | None  # of a word that passed its CRC


class Round(NamedTuple):
    """A slot after one round of the loop. Round 0 is the slot as it came."""

    candidates: int
    decodes: int
    accepted: int  # so far
    residual_db: float  # the power without the accepted users, over the noise's


class Trace(NamedTuple):
    result: SlotResult
    rounds: list[Round]
    attempts: list[Attempt]
    withheld: set[str]  # payloads that were accepted to the end, and then left out of the result


def trace_slot(receiver: Receiver[Any], received: Complexes, window: SlotWindow | None = None) -> Trace:
    """The same loop as `decode_slot`."""
    state = receiver.start(SlotState(received=received, window=window))
    reader = _reader(receiver, state)
    attempts, rounds = [], [(0, 0, 0, reader.residual_power())]
    while not state.finished:
        decodes = state.decodes
        for step in (receiver.detect, receiver.estimate, receiver.combine):
            step(state)
        tried = reader.finish_round(len(rounds))
        attempts += tried
        rounds.append((len(tried), state.decodes - decodes, len(reader.accepted()), reader.residual_power()))
    result, noise_power = receiver.result(state), reader.noise_power()
    return Trace(
        result,
        [Round(*each[:3], float(10 * np.log10(each[3] / noise_power + 1e-12))) for each in rounds],
        attempts,
        set(reader.accepted()) - set(result.payloads),
    )


@dataclass
class _JointReader:
    receiver: JointReceiver
    state: JointState

    def finish_round(self, number: int) -> list[Attempt]:
        """Decode and cancel. Each step overwrites some of what the last one left."""
        llrs = self.state.llrs
        self.receiver.decode(self.state)
        attempts = list(self._attempts(number, llrs))
        self.receiver.cancel(self.state)
        return attempts

    def accepted(self) -> list[str]:
        return payloads_of(self.receiver.waveform, self.state.accepted.messages)

    def noise_power(self) -> float:
        return self.state.noise_power

    def residual_power(self) -> float:
        users, residual = self.state.accepted, self.receiver.model(self.state).to_samples(self.state.received)
        if len(users):
            signals = signal_model(self.receiver.waveform, self.state.window).signals(users)
            residual = residual - signals.T @ users.channels
        return float(np.mean(np.abs(residual) ** 2))

    def _attempts(self, number: int, llrs: Reals) -> Iterator[Attempt]:
        waveform, state, users = self.receiver.waveform, self.state, self.state.candidates
        bits_per_symbol = (waveform.payload_bits - waveform.pilot_bits) / waveform.data_length
        for user, payload in enumerate(payloads_of(waveform, users.messages)):
            carrier, timing = users.offsets[user].tolist()
            yield Attempt(
                round=number,
                group=int(users.groups[user]),
                pilots=tuple(users.rows[user].tolist()),
                offsets=(carrier, timing),
                sinr=2 ** (float(state.capacity_ratios[user]) * bits_per_symbol) - 1,
                # A receiver with a decoder of its own need not say which lists it used.
                list_size=int(state.list_sizes[user]) if len(state.list_sizes) == len(users) else 0,
                llrs=llrs[user].copy(),
                payload=payload if users.weights[user] == 1 or users.verified[user] else None,
            )


@dataclass
class _PaperReader:
    receiver: PaperReceiver
    state: PaperState

    def finish_round(self, number: int) -> list[Attempt]:
        waveform, state = self.receiver.waveform, self.state
        llrs, stage, group = state.llrs, state.stage, state.group
        self.receiver.decode(state)
        self.receiver.cancel(state)
        messages, passed = state.bodies, state.passed
        if not waveform.encode_pilot_bits:
            messages, fit = wopbe_messages(waveform, state.rows, state.bodies)
            passed = passed & fit
        # These ratios are to scale, so at an SINR of s their mean square is 4·s·(1 + s).
        sinrs = (np.sqrt(1 + np.mean(llrs**2, axis=1)) - 1) / 2
        return [
            Attempt(
                round=number,
                group=group,
                pilots=tuple(
                    row if each == stage else None for each, row in enumerate(state.rows[user].tolist())
                ),
                offsets=(0.0, 0.0),
                sinr=float(sinrs[user]),
                list_size=self.receiver.list_size,
                llrs=llrs[user],
                payload=payload if passed[user] else None,
            )
            for user, payload in enumerate(payloads_of(waveform, messages))
        ]

    def accepted(self) -> list[str]:
        return payloads_of(self.receiver.waveform, self.state.messages)

    def noise_power(self) -> float:
        return self.receiver.link.noise_power

    def residual_power(self) -> float:
        return float(np.mean(np.abs(self.state.residual) ** 2))


def _reader(receiver: Receiver[Any], state: Any) -> _JointReader | _PaperReader:
    if isinstance(receiver, JointReceiver):
        return _JointReader(receiver, state)
    if isinstance(receiver, PaperReceiver):
        return _PaperReader(receiver, state)
    raise InputError(
        f"the state of {receiver.name} cannot be explained: derive it from JointReceiver or PaperReceiver"
    )
