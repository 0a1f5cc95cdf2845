"""Runs a graph of blocks over ZeroMQ."""
