"""Receiver mathematics, as functions on arrays."""
