"""Runs a graph of blocks over ZeroMQ."""

from typing import TYPE_CHECKING

from txsim._support.lazy import lazy_exports

if TYPE_CHECKING:
    from blocks.runtime.block import Block, Output, Packet, Port, Sink, Source
    from blocks.runtime.errors import BlockError
    from blocks.runtime.graph import Flowgraph
    from blocks.runtime.keys import generate_keys
    from blocks.runtime.options import LAYOUTS, RunOptions
    from blocks.runtime.remote import serve
    from blocks.runtime.report import BlockReport, Report
    from blocks.runtime.throttle import Throttle

__all__, __getattr__ = lazy_exports(__name__)
