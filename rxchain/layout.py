"""Where the parts of a signal lie in a slot."""

from functools import cache

import numpy as np

from txsim.arrays import Complexes, Indices
from txsim.encoder import interleavers
from txsim.waveform import Waveform


@cache
def send_times(waveform: Waveform) -> Indices:
    """π⁻¹ (groups, slot_length): the time at which each group sends each symbol of its signal."""
    return np.argsort(interleavers(waveform), axis=1)


def deinterleave(waveform: Waveform, samples: Complexes, group: int, start: int, stop: int) -> Complexes:
    """The rows of samples (slot_length, ...) that hold symbols `start` to `stop` of a group's signals."""
    if waveform.groups == 1:
        return samples[start:stop]
    return samples[send_times(waveform)[group, start:stop]]
