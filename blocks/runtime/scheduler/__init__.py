"""Decides which thread or process calls each block, and when."""

__all__: list[str] = []
