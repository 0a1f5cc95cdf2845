"""Receivers derived from ours, with the signatures of release 1.0.0 among them."""

from dataclasses import dataclass

import pytest

from rxchain import JointReceiver
from rxchain.joint.state import JointState
from rxchain.receiver import decode_rows
from txsim import PRESETS, Channel, ChannelModel, Population, simulate_slots

LONG = PRESETS["long"].waveform


@dataclass(kw_only=True)
class CountingState(JointState):
    detections: int = 0


class Counting(JointReceiver):
    def detect(self, state):
        state.detections += 1
        super().detect(state)


class OwnBegin(Counting):
    def begin(self, received, effort=1.0):
        return CountingState(**vars(super().begin(received, effort)))


class OwnStart(Counting):
    def start(self, slot):
        return CountingState(**vars(super().start(slot)))


class OwnLoop(JointReceiver):
    def decode_slot(self, received, effort=1.0):
        return super().decode_slot(received, effort)


@pytest.mark.parametrize(("kind", "timing"), [(OwnBegin, 0.02), (OwnLoop, 0.02), (OwnStart, 4)])
def test_an_overridden_method_also_serves_users_with_offsets(kind, timing):
    receiver = kind(LONG)
    receiver.warm_up()
    channel = Channel(antennas=8, ebn0_db=4, model=ChannelModel(user_timing_offset=timing))
    sent, slots, window = simulate_slots(LONG, Population(6), channel, frame=0, seed=1)
    decoded = [payload for slot in slots for payload in decode_rows(receiver, slot, window).payloads]
    assert window is not None and sorted(decoded) == sorted(sent.payloads)
