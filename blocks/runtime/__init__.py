"""Runs a graph of blocks over ZeroMQ."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from blocks.runtime.block import Block, Output, Packet, Port, Sink, Source
from blocks.runtime.errors import BlockError
from blocks.runtime.options import LAYOUTS, RunOptions
from blocks.runtime.report import BlockReport, Report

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
_MODULES = {"Flowgraph": "graph", "Throttle": "throttle", "generate_keys": "keys", "serve": "remote"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
