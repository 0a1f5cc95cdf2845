"""How pilot collisions thin out as users are cancelled (Theorem 2)."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln, xlogy

from txsim._support.arrays import Indices, Reals
from txsim.waveform import Waveform


def collision_counts(waveform: Waveform, slot_users: int) -> Reals:
    """N (slot_users, sizes): N[k, i − 1] pilots of a stage have i users once k users are cancelled."""
    return np.array([counts[0] for counts in _recursion(waveform, np.array([slot_users]))])


def collision_probabilities(waveform: Waveform, loads: Indices) -> Reals:
    """P_col (loads, most users): that a user shares its pilot once k of a slot's users are cancelled."""
    alone = np.array([counts[:, 0].copy() for counts in _recursion(waveform, loads)]).T
    left = np.maximum(loads[:, None] - np.arange(alone.shape[1]), 1)
    return np.clip(1 - alone / left, 0, 1)


def _recursion(waveform: Waveform, loads: Indices) -> Iterator[Reals]:
    """Yield N (loads, sizes) before each cancellation. A load's row means nothing once its users are gone."""
    stages, mean = waveform.pilot_stages, loads[:, None] / waveform.pilot_length
    sizes = np.arange(1, math.ceil(mean.max() + 8 * math.sqrt(mean.max()) + 8))
    counts = waveform.pilot_length * np.exp(xlogy(sizes, mean) - mean - gammaln(sizes + 1))
    for cancelled in range(loads.max()):
        yield counts
        left = loads[:, None] - cancelled
        # A cancelled user was alone in the stage that decoded it, and is a random one in each other stage.
        other_stage = (left > 1) * (stages - 1) / (stages * np.maximum(left, 1))  # κ
        shrinking = other_stage * sizes * counts
        counts = counts - shrinking
        counts[:, :-1] += shrinking[:, 1:]
        counts[:, 0] -= 1 / stages
