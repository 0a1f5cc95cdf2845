"""From a radio's samples to a clean stream for the synchroniser."""

from rxchain.sync.conditioning.equalisation import Leveller

__all__ = ["Leveller"]
