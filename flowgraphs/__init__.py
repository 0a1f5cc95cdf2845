"""Runnable flowgraphs, the command line, sweeps and reports."""

__all__: list[str] = []  # the scripts here are to run and to copy, not to import
