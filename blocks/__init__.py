"""Blocks, and the flowgraph that joins them over ZeroMQ."""
