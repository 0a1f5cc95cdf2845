"""The blocks between a radio's samples and the slot framer, and the one that simulates such a radio."""

from blocks.frontend.chain import FrontEnd, front_end
from blocks.frontend.impair import Impair
from blocks.frontend.level import LevelAntennas
from blocks.frontend.packets import SlotSymbols
from blocks.frontend.subspace import ProjectAntennas
from blocks.frontend.synchronize import Synchronize

__all__ = [
    "FrontEnd",
    "Impair",
    "LevelAntennas",
    "ProjectAntennas",
    "SlotSymbols",
    "Synchronize",
    "front_end",
]
