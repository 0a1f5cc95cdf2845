"""Capture files in the forms that radios' tools write."""

from blocks.formats.capture import Capture, CaptureOptions, Gap
from blocks.formats.clock import SampleClock
from blocks.formats.opening import open_capture
from blocks.formats.sigmf.writer import SigmfWriter, sigmf_paths, write_sigmf
from blocks.formats.signal_metadata import SignalMetadata

__all__ = [
    "Capture",
    "CaptureOptions",
    "Gap",
    "SampleClock",
    "SigmfWriter",
    "SignalMetadata",
    "open_capture",
    "sigmf_paths",
    "write_sigmf",
]
