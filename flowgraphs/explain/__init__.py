"""What the receiver did with one slot, and why it missed whom it missed."""

from flowgraphs.explain.explanation import Explanation, explain_slot

__all__ = ["Explanation", "explain_slot"]
