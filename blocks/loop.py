"""The five blocks of the cancellation loop, for every scheme and both receivers.

They keep no state, since a slot's travels in its packet; so they can be replicated, and a slot retried.
"""

import time
from functools import cache
from typing import Any

import numpy as np

from blocks.packets import DecodedSlot, Slot
from blocks.runtime.block import Block, Output, Port
from blocks.runtime.graph import Flowgraph
from rxchain.receiver import Receiver, UnusableSlotError
from txsim._support.arrays import Complexes, Reals
from txsim._support.user_classes import blaming


@cache
def _warm_up(receiver: Receiver[Any]) -> None:
    with blaming(type(receiver)):  # all five steps run here, whichever block asks first
        receiver.warm_up()


class LoopBlock(Block):
    """One of a receiver's steps. A dropped slot passes through untouched."""

    accepts = (Slot,)

    def __init__(self, receiver: Receiver[Any]) -> None:
        self.receiver = receiver

    def warm_up(self) -> None:
        _warm_up(self.receiver)


class PilotDetector(LoopBlock):
    """Finds the active pilots in a new slot, or in the residual that the canceller feeds back."""

    output = Output(Slot)

    def work(self, slot: Slot) -> Slot:
        if not slot.dropped and not slot.state.begun:
            try:
                slot.state = self.receiver.start(slot.state)
            except UnusableSlotError as error:
                slot.dropped = str(error)
        if not slot.dropped:
            self.receiver.detect(slot.state)
        return slot


class ChannelEstimator(LoopBlock):
    """Estimates the channel behind each detected pilot."""

    output = Output(Slot)

    def work(self, slot: Slot) -> Slot:
        if not slot.dropped:
            self.receiver.estimate(slot.state)
        return slot


class Combiner(LoopBlock):
    """Combines the antennas into each user's log-likelihood ratios."""

    output = Output(Slot)

    def work(self, slot: Slot) -> Slot:
        if not slot.dropped:
            self.receiver.combine(slot.state)
        return slot


class PolarDecoder(LoopBlock):
    """Runs the CRC-aided list decoder on each user's log-likelihood ratios."""

    output = Output(Slot)

    def work(self, slot: Slot) -> Slot:
        if not slot.dropped:
            self.receiver.decode(slot.state)
        return slot


class Canceller(LoopBlock):
    """Subtracts the accepted messages, then sends the slot round again or gives out its messages.

    A slot past its deadline gives out what it has. The easy messages come in the first rounds.
    With `estimates`, each decoded slot also carries its messages' `channels`.
    """

    residual = Output(Slot)
    messages = Output(DecodedSlot)
    estimates = False

    def __init__(self, receiver: Receiver[Any], *, estimates: bool = False) -> None:
        super().__init__(receiver)
        self.estimates = estimates

    def work(self, slot: Slot) -> Slot | DecodedSlot:
        if slot.dropped:
            return slot.undecoded(slot.dropped)
        slot.state.out_of_time = out_of_time = time.monotonic() >= slot.deadline
        self.receiver.cancel(slot.state)
        if not (slot.state.finished or out_of_time):
            return slot
        result = self.receiver.result(slot.state)
        snr_db, channels = result.snr_db, result.channels
        if slot.basis is not None:  # give both in the antennas' own terms
            channels = result.channels @ slot.basis
            snr_db = snr_db + _power_db(channels) - _power_db(result.channels)
        return DecodedSlot(
            position=slot.position,
            payloads=result.payloads,
            snr_db=snr_db.tolist(),
            rounds=result.rounds,
            decodes=result.decodes,
            carrier_offsets=result.carrier_offsets.tolist(),
            timing_offsets=result.timing_offsets.tolist(),
            refused=result.refused,
            cut_short=out_of_time,
            channels=channels if self.estimates else None,
        )


def _power_db(channels: Complexes) -> Reals:
    """Of each row, as a mean over its antennas."""
    return 10 * np.log10(np.vecdot(channels, channels).real / channels.shape[1] + 1e-30)


def connect_loop(
    graph: Flowgraph, upstream: Block | Port, receiver: Receiver[Any], *, estimates: bool = False
) -> Port:
    """Wire the five blocks and their feedback edge behind `upstream`; returns the port of decoded slots."""
    detector, canceller = PilotDetector(receiver), Canceller(receiver, estimates=estimates)
    steps = ChannelEstimator(receiver), Combiner(receiver), PolarDecoder(receiver)
    graph.connect(upstream, detector, *steps, canceller)
    graph.connect(canceller.residual, detector)
    return canceller.messages
