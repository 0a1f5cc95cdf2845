"""Capture files and wire formats."""
