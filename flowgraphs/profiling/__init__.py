"""Measures a flowgraph: where its time goes, its latency under paced input, and the highest rate it holds."""

from flowgraphs.profiling.measure import Profile, profile_graph
from flowgraphs.profiling.search import Trial, highest_rate, run_for

__all__ = ["Profile", "Trial", "highest_rate", "profile_graph", "run_for"]
