"""Moved to `blocks.runtime.process.tuning`."""

from blocks.runtime.process.tuning import real_time

__all__ = ["real_time"]
