"""Blocks that talk to GNU Radio's ZeroMQ blocks."""

from blocks.gnuradio.sinks import GnuRadioSink, MessageSocketSink
from blocks.gnuradio.source import GnuRadioSource

__all__ = ["GnuRadioSink", "GnuRadioSource", "MessageSocketSink"]
