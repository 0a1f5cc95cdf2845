"""Starts, tunes and supervises child processes."""

__all__: list[str] = []
