"""Runnable flowgraphs, the command line, sweeps and reports."""
