"""Runs a graph of blocks over ZeroMQ."""

from typing import TYPE_CHECKING

from blocks.runtime.block import Block, Output, Packet, Port, Sink, Source
from blocks.runtime.errors import BlockError
from blocks.runtime.options import LAYOUTS, RunOptions
from blocks.runtime.report import BlockReport, Report
from txsim.lazy import lazy_exports

if TYPE_CHECKING:
    from blocks.runtime.graph import Flowgraph
    from blocks.runtime.keys import generate_keys
    from blocks.runtime.remote import serve
    from blocks.runtime.throttle import Throttle

__all__ = [
    "LAYOUTS",
    "Block",
    "BlockError",
    "BlockReport",
    "Flowgraph",
    "Output",
    "Packet",
    "Port",
    "Report",
    "RunOptions",
    "Sink",
    "Source",
    "Throttle",
    "generate_keys",
    "serve",
]

# Loaded on first use: they need the receiver's packets, which in turn need `Packet` from here.
__getattr__ = lazy_exports(
    __name__, graph=["Flowgraph"], keys=["generate_keys"], remote=["serve"], throttle=["Throttle"]
)
