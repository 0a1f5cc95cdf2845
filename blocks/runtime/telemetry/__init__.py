"""Measures a run, and adds the measurements up."""

__all__: list[str] = []
