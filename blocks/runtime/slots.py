"""What the runtime needs to know about slots. To most of it, one packet is like another."""

from collections.abc import Iterable

from blocks.runtime.block import Block
from txsim.waveform import Waveform

# Why the runtime drops a slot.
OVERLOAD = "overload"
POISON = "poison"
INTERRUPTED = "interrupted"


def waveform_of(blocks: Iterable[Block]) -> Waveform | None:
    """The waveform that a loop's receiver is set up for."""
    found = (getattr(getattr(block, "receiver", None), "waveform", None) for block in blocks)
    return next(filter(None, found), None)
