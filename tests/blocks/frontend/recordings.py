"""Simulated recordings, and the front end, framer and receiver called on them with no runtime."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from blocks import SlotFramer
from blocks.frontend import Impair, front_end
from blocks.packets import Samples
from rxchain import JointReceiver
from txsim import PRESETS, Channel, ChannelModel, Population, Waveform, simulate_frame, simulate_recording

LONG = PRESETS["long"].waveform


@dataclass
class Recording:
    waveform: Waveform
    pulse: dict
    packets: list
    sent: dict  # payload: (frame, slot)

    @property
    def samples(self):
        return np.vstack([packet.samples for packet in self.packets])


@dataclass
class Reception:
    slots: list  # as the front end gave them
    messages: list  # (payload, position)
    counters: dict

    def false(self, recording):
        return {payload for payload, _ in self.messages} - recording.sent.keys()

    def missed(self, recording):
        return recording.sent.keys() - {payload for payload, _ in self.messages}


def record(impairments, waveform=LONG, *, users=15, antennas=8, ebn0_db=0, frames=3, seed=0, model=None):
    """`users` is a number, or a list with one for each frame."""
    channel = Channel(antennas=antennas, ebn0_db=ebn0_db, model=model or ChannelModel(), noisy=False)
    sent, inputs = {}, []
    for frame, count in enumerate(users if isinstance(users, list) else [users] * frames):
        truth, symbols = simulate_frame(waveform, Population(count), channel, frame=frame, seed=seed)
        sent |= {payload: (frame, slot) for payload, slot in zip(truth.payloads, truth.slots, strict=True)}
        inputs.append(Samples(start=frame * waveform.frame_length, samples=symbols))
    pulse = {"samples_per_symbol": impairments.samples_per_symbol, "rolloff": impairments.rolloff}
    return Recording(waveform, pulse, through(Impair(impairments, seed=seed), inputs), sent)


def record_devices(impairments, offsets, waveform=LONG, *, users=12, antennas=8, ebn0_db=2, frames=2):
    """Users with their own offsets. Here `sent` gives each payload's carrier and timing offset."""
    model = ChannelModel(user_carrier_offset=offsets.carrier, user_timing_offset=offsets.timing)
    frames = [Population(users).transmit(waveform, frame, 0) for frame in range(frames)]
    runs = simulate_recording(
        frames, Channel(antennas=antennas, ebn0_db=ebn0_db, model=model), impairments, 0
    )
    sent = {}
    for frame in (each.with_offsets(offsets, 0) for each in frames):
        sent |= dict(zip(frame.payloads, np.c_[frame.carrier_offsets, frame.timing_offsets], strict=True))
    pulse = {"samples_per_symbol": impairments.samples_per_symbol}
    return Recording(waveform, pulse, [Samples(start=start, samples=run) for start, run in runs], sent)


def through(block, packets):
    return [*(out for packet in packets for out in block.work(packet)), *block.flush()]


def receive(recording, receiver=None, decode=True, **options):
    receiver = receiver or JointReceiver(recording.waveform, list_size=32)
    blocks, slots = front_end(receiver, **recording.pulse, **options).blocks, recording.packets
    counters = Counter()
    for block in blocks:
        slots = through(block, slots)
        counters.update(block.counters())
    messages = [
        (payload, slot.position)
        for slot in through(SlotFramer(recording.waveform), slots)
        if decode and not slot.dropped
        for payload in receiver.decode_slot(slot.state.received, window=slot.state.window).payloads
    ]
    return Reception(slots, messages, counters)
