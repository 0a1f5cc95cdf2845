"""What travels with a slot. Blocks that only pass slots on import this, and none of the kernels."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from txsim._support.arrays import Complexes
from txsim.window import SlotWindow

_NOTHING = np.empty(0, np.uint8)


def empty() -> Any:
    """The default of a state's array that a later step fills."""
    return field(default_factory=lambda: _NOTHING)


@dataclass(kw_only=True)
class SlotState:
    """All that is known of one slot so far. Each receiver adds its own fields."""

    received: Complexes  # Y (slot_length, repeats·antennas), complex64; never written to
    window: SlotWindow | None = None  # the form of `received`, if it is not one row for each symbol
    begun: bool = False  # a receiver has made this state, from the bare one that a framer gives
    effort: float = 1.0  # from 0 to 1; an overloaded live stream lowers it
    rounds: int = 0
    decodes: int = 0
    out_of_time: bool = False  # set before the last `cancel` that an overloaded live stream can afford
    finished: bool = False
