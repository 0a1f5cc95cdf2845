"""The loop's blocks, called by hand."""

from dataclasses import replace

import numpy as np

from blocks.loop import Canceller, ChannelEstimator, Combiner, PilotDetector, PolarDecoder
from blocks.packets import Slot, SlotPosition
from rxchain import JointReceiver, SlotState
from txsim import PRESETS, Channel, Population, simulate_frame

RECEIVER = JointReceiver(replace(PRESETS["short"].waveform, slots=1))
POSITION = SlotPosition(frame=7, slot=0, sample=1344)


def go_round(samples):
    packet = Slot(position=POSITION, state=SlotState(received=samples))
    while isinstance(packet, Slot):
        for kind in (PilotDetector, ChannelEstimator, Combiner, PolarDecoder, Canceller):
            packet = kind(RECEIVER).work(packet)  # a new block each time, as none may keep state
    return packet


def test_a_slot_goes_round_until_its_messages_come_out():
    sent, samples = simulate_frame(RECEIVER.waveform, Population(20), Channel(antennas=100, ebn0_db=-11))
    decoded = go_round(samples)
    assert (decoded.position, decoded.payloads, decoded.dropped) == (POSITION, sorted(sent.payloads), "")
    assert decoded.rounds >= 2


def test_an_unusable_slot_comes_out_as_dropped():
    decoded = go_round(np.full((192, 3), 1e30, np.complex64))
    assert decoded.payloads == []
    assert "too large" in decoded.dropped
