"""The old home of `rxchain.sync.conditioning.Leveller`."""

from rxchain.sync.conditioning import Leveller

__all__ = ["Leveller"]
