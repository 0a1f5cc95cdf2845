"""Moves packets between threads, processes and machines."""

__all__: list[str] = []
