"""Blocks, and the flowgraph that joins them over ZeroMQ.

Recordings are opened by `blocks.formats`, and GNU Radio is reached through `blocks.gnuradio`.
"""

from typing import TYPE_CHECKING

from txsim.lazy import lazy_exports

if TYPE_CHECKING:
    from blocks.captures import AnnotationSink, CaptureSource, SigmfSink
    from blocks.framer import SlotFramer
    from blocks.frontend import Impair, front_end
    from blocks.loop import Canceller, ChannelEstimator, Combiner, PilotDetector, PolarDecoder, connect_loop
    from blocks.messages import Collector, JsonLinesSink, TruthSink
    from blocks.packets import DecodedSlot, Samples, Slot
    from blocks.runtime import (
        Block,
        BlockError,
        Flowgraph,
        Output,
        Packet,
        Report,
        RunOptions,
        Sink,
        Source,
        Throttle,
    )
    from blocks.scoring import Scorer, TruthScorer
    from blocks.simulation import FadingChannel, Sent, Users

__all__ = [
    "AnnotationSink",
    "Block",
    "BlockError",
    "Canceller",
    "CaptureSource",
    "ChannelEstimator",
    "Collector",
    "Combiner",
    "DecodedSlot",
    "FadingChannel",
    "Flowgraph",
    "Impair",
    "JsonLinesSink",
    "Output",
    "Packet",
    "PilotDetector",
    "PolarDecoder",
    "Report",
    "RunOptions",
    "Samples",
    "Scorer",
    "Sent",
    "SigmfSink",
    "Sink",
    "Slot",
    "SlotFramer",
    "Source",
    "Throttle",
    "TruthScorer",
    "TruthSink",
    "Users",
    "connect_loop",
    "front_end",
]

__getattr__ = lazy_exports(
    __name__,
    captures=["AnnotationSink", "CaptureSource", "SigmfSink"],
    framer=["SlotFramer"],
    frontend=["Impair", "front_end"],
    loop=["Canceller", "ChannelEstimator", "Combiner", "PilotDetector", "PolarDecoder", "connect_loop"],
    messages=["Collector", "JsonLinesSink", "TruthSink"],
    packets=["DecodedSlot", "Samples", "Slot"],
    runtime=[
        "Block",
        "BlockError",
        "Flowgraph",
        "Output",
        "Packet",
        "Report",
        "RunOptions",
        "Sink",
        "Source",
        "Throttle",
    ],
    scoring=["Scorer", "TruthScorer"],
    simulation=["FadingChannel", "Sent", "Users"],
)
