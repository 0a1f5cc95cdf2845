"""What the front end gives the framer."""

from dataclasses import dataclass

from blocks.packets import Samples
from txsim.window import SlotWindow


@dataclass(kw_only=True)
class SlotSymbols(Samples):
    """One slot of one sub-frame, as symbols or as a window. `start` counts symbols from frame 0."""

    sample: int  # index in the file or stream at which the slot starts
    fresh: bool = False  # the timing is new, so a jump in `start` is no loss
    window: SlotWindow | None = None  # the form of `samples`, if the users have their own offsets
