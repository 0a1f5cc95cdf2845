"""The blocks between a radio's samples and the slot framer."""

from blocks.frontend.packets import SlotSymbols

__all__ = ["SlotSymbols"]
