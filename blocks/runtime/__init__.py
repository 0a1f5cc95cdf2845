"""Runs a graph of blocks over ZeroMQ.

It knows no receiver or waveform. `Throttle` and `serve` do, so they are only named here.
"""

from typing import TYPE_CHECKING

from txsim._support.lazy import lazy_exports

if TYPE_CHECKING:
    from blocks.runtime.block import Block, Output, Packet, Port, Sink, Source
    from blocks.runtime.errors import BlockError
    from blocks.runtime.graph import Flowgraph
    from blocks.runtime.options import LAYOUTS, RunOptions
    from blocks.runtime.report import BlockReport, Report
    from blocks.runtime.transport.keys import generate_keys
    from blocks.throttle import Throttle
    from blocks.worker import serve

__all__, __getattr__ = lazy_exports(__name__)
