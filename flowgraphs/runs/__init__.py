"""The graphs that the commands run, built from settings."""

from flowgraphs.runs.graphs import Stream, received, recorded, replayed, simulated
from flowgraphs.runs.settings import Scenario, Timing

__all__ = ["Scenario", "Stream", "Timing", "received", "recorded", "replayed", "simulated"]
