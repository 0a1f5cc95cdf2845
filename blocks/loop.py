"""The five blocks of the cancellation loop, for every scheme and both receivers.

They keep no state, since a slot's travels in its packet; so they can be replicated, and a slot retried.
"""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any

from blocks.packets import DecodedSlot, Slot
from blocks.runtime.block import Block, Output, Port
from rxchain.receiver import Receiver, UnusableSlotError

if TYPE_CHECKING:
    from blocks.runtime import Flowgraph


@cache
def _warm_up(receiver: Receiver[Any]) -> None:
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
    """Subtracts the accepted messages, then sends the slot round again or gives out its messages."""

    residual = Output(Slot)
    messages = Output(DecodedSlot)

    def work(self, slot: Slot) -> Slot | DecodedSlot:
        if slot.dropped:
            return DecodedSlot(position=slot.position, dropped=slot.dropped)
        self.receiver.cancel(slot.state)
        if not slot.state.finished:
            return slot
        result = self.receiver.result(slot.state)
        return DecodedSlot(
            position=slot.position,
            payloads=result.payloads,
            snr_db=result.snr_db.tolist(),
            rounds=result.rounds,
            decodes=result.decodes,
            carrier_offsets=result.carrier_offsets.tolist(),
            timing_offsets=result.timing_offsets.tolist(),
            refused=result.refused,
        )


def connect_loop(graph: Flowgraph, upstream: Block | Port, receiver: Receiver[Any]) -> Port:
    """Wire the five blocks and their feedback edge behind `upstream`; returns the port of decoded slots."""
    detector, canceller = PilotDetector(receiver), Canceller(receiver)
    steps = ChannelEstimator(receiver), Combiner(receiver), PolarDecoder(receiver)
    graph.connect(upstream, detector, *steps, canceller)
    graph.connect(canceller.residual, detector)
    return canceller.messages
