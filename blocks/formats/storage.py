"""The old place of `Storage`."""

from blocks.formats.reading.storage import Storage

__all__ = ["Storage"]
