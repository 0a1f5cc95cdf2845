"""The graphs that the commands run, built from settings."""

from flowgraphs.runs.graphs import Stream, received, replayed
from flowgraphs.runs.settings import Timing
from flowgraphs.runs.simulation import Scenario, recorded, simulated

__all__ = ["Scenario", "Stream", "Timing", "received", "recorded", "replayed", "simulated"]
