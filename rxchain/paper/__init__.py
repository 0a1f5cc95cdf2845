"""The receiver of Ahmadi, Kazemi and Duman, as their Algorithm 1 states it."""

from rxchain.paper.receiver import PaperReceiver

__all__ = ["PaperReceiver"]
