"""Random numbers for any frame on its own, so that a stream can be made in any order, or shared out."""

from enum import IntEnum

import numpy as np

from txsim._support.errors import InputError


class Draw(IntEnum):
    """Each kind of draw has its own stream, so that changing one setting leaves the others as they were."""

    USERS = 1
    COUNT = 2
    FADING = 3
    NOISE = 4
    POWERS = 5
    LINE_OF_SIGHT = 6
    CARRIERS = 7
    DELAYS = 8
    JAMMER = 9
    BURSTS = 10


def generator(seed: int, draw: Draw, frame: int = 0) -> np.random.Generator:
    """The random numbers of one kind for one frame."""
    if seed < 0:
        raise InputError(f"the seed must be 0 or more, not {seed}")
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(draw.value, frame)))
