"""Fading as a sum of paths, and the class that a fading model of your own extends."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from txsim._support.arrays import Complexes, Reals

MAX_DELAY = 128  # symbols


@dataclass(frozen=True)
class Paths:
    """User k arrives at antenna m as Σ_p gains[k, p, m]·e^(j2π·dopplers[k, p]·t)·x_k(t − delays[k, p]).

    `delays` are in symbols, from 0 to 128, and add to the user's own timing offset. `dopplers` are in parts
    of the symbol rate. Each may be anything that broadcasts to (users, paths).
    """

    gains: Complexes  # (users, paths, antennas)
    delays: Reals | float = 0.0
    dopplers: Reals | float = 0.0


class Fading(ABC):
    """A fading model. Write yours as a frozen dataclass with defaults, and sweeps can vary its fields."""

    @abstractmethod
    def draw(self, users: int, antennas: int, random: np.random.Generator) -> Paths:
        """The paths of one sub-frame. Take all random numbers from `random`, so that seeds hold.

        The gains are used as they are. For Eb/N0 to be as stated, Σ_p |gain|² must have a mean of 1.
        """
