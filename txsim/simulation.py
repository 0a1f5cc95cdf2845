"""Users and a channel together, with no flowgraph."""

import numpy as np

from txsim._support.arrays import Complexes
from txsim.channel.propagation import Channel
from txsim.users import Population, Transmission
from txsim.waveform import Waveform


def simulate_frame(
    waveform: Waveform, population: Population, channel: Channel, frame: int = 0, seed: int = 0
) -> tuple[Transmission, Complexes]:
    """The truth of one frame of the stream that `seed` names, and its samples (frame_length, antennas)."""
    transmission = population.transmit(waveform, frame, seed)
    return transmission, channel.receive(transmission, seed)


def split_slots(waveform: Waveform, samples: Complexes) -> Complexes:
    """A frame as the receiver takes it: (slots, slot_length, repeats·antennas), sub-frame by sub-frame."""
    parts = samples.reshape(waveform.repeats, waveform.slots, waveform.slot_length, -1)
    return np.ascontiguousarray(parts.transpose(1, 2, 0, 3)).reshape(waveform.slots, waveform.slot_length, -1)
